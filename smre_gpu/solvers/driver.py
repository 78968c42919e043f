"""One loop that runs any solver, decides when to stop and says why."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Literal

import numpy as np

from smre_gpu.core.arrays import Array, Box
from smre_gpu.core.errors import InputError
from smre_gpu.solvers.error import ErrorEstimate, Values
from smre_gpu.solvers.feasibility import Feasibility, Requirement
from smre_gpu.solvers.terms import Review

StopReason = Literal["converged", "empty region", "infeasible", "max_iter", "callback"]
_BY_ITSELF = "converged", "empty region"

FIRST_STRIDE = 5
"""Iterations between checks at first. Later checks are a tenth of the run apart."""


@dataclass(frozen=True)
class Progress:
    """The state of a run at one check.

    Attributes
    ----------
    iteration : int
        How many have been made.
    error_estimate : float
        The estimated relative distance to the exact solution.
    violation : float
        The worst excess over a constraint.

    Examples
    --------
    >>> import numpy as np
    >>> import smre_gpu
    >>> counts = np.random.default_rng(0).poisson(20, (32, 32))
    >>> last = smre_gpu.denoise(counts, estimate="conservative").history[-1]
    >>> last.error_estimate <= 0.01
    True
    """

    iteration: int
    error_estimate: float
    violation: float


Callback = Callable[[Progress], object]
"""Called at each check. Returning `True` stops the run."""


class Solver(ABC):
    """An endless iteration. Subclasses define `step` and keep their estimate in `x`.

    Attributes
    ----------
    x : ndarray
        The current estimate.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import solvers as s
    >>> class Halving(s.Solver):
    ...     x = np.zeros(1)
    ...     def step(self):
    ...         self.x = (self.x + 2) / 2
    >>> s.solve(Halving()).x.round(3)
    array([2.])
    """

    x: Array
    frame: Box | None = None
    longest_stride = 50
    """The most iterations that may pass between two checks."""

    @abstractmethod
    def step(self) -> None:
        """One iteration."""

    def step_before_check(self) -> None:
        """The last iteration before a check, for a solver that treats it differently."""
        self.step()

    def watched(self) -> Array:
        """The array whose steps measure progress, where `x` can pause before the end."""
        return self.x

    def review(self, iteration: int, errors: Values, tol: float, last: bool) -> Review:
        """Measure the constraints and adapt parameters; `last` says that no iteration follows."""
        return Review(np.zeros(errors.shape), np.zeros(errors.shape, bool))

    def requirements(self) -> list[Requirement]:
        """The functions that must be finite at the answer."""
        return []

    def answer(self) -> Array:
        return self.x


@dataclass(frozen=True)
class Solution:
    """What a run found, and why it stopped.

    Attributes
    ----------
    x : ndarray
        The last iterate.
    converged : bool
        Whether it is within the tolerance.
    stop_reason : str
        `"converged"` if the estimated relative error and the violation are within the tolerance.
        `"infeasible"` if no point within 1000 times the iterate's size meets all constraints.
        `"max_iter"` or `"callback"` if the run was cut short.
    iterations : int
        How many it took.
    errors : ndarray
        The estimated relative error of each image of a batch; otherwise of length 1.
    violations : ndarray
        The same for the violation: the worst entry's distance from its constraint, over the
        largest constrained entry.
    history : sequence of Progress
        One entry for each check.
    error_estimate, violation : float
        The worst of `errors` and of `violations`.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import solvers as s
    >>> problem = s.Problem([s.Term(s.SquaredDistance(np.ones(2)))], np.zeros(2))
    >>> s.solve(s.PAPC(problem)).stop_reason
    'converged'
    """

    x: Array
    converged: bool
    stop_reason: StopReason
    iterations: int
    errors: Values
    violations: Values
    history: tuple[Progress, ...]

    @property
    def error_estimate(self) -> float:
        return float(self.errors.max())

    @property
    def violation(self) -> float:
        return float(self.violations.max())

    def of_image(self, number: int, tol: float) -> "Solution":
        """The figures of one image of a batch, without its `x`."""
        errors, violations = (a[number : number + 1] for a in (self.errors, self.violations))
        converged = self.stop_reason in _BY_ITSELF and _settled(errors, tol)
        return replace(self, x=None, converged=converged, errors=errors, violations=violations)


def _settled(errors: Values, tol: float) -> bool:
    return bool(np.all(errors <= tol))


def solve(
    solver: Solver, *, tol: float = 1e-6, max_iter: int = 100_000, callback: Callback | None = None
) -> Solution:
    """Iterate until the estimated relative error and the violation are both within `tol`.

    Constraints that no point meets end the run as `"infeasible"`. The device and the host meet
    only at checks.

    Parameters
    ----------
    solver : Solver
        Any solver, set up with its problem.
    tol : float
        The relative error and the violation that are accepted.
    max_iter : int
        The most iterations.
    callback : callable or None
        Called with a `Progress` at each check; returning `True` stops the run.

    Returns
    -------
    Solution
        What it found, and why it stopped.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu.solvers import solve
    >>> from smre_gpu.solvers import ADMM, L1Norm, Problem, SquaredDistance, Term
    >>> terms = [Term(SquaredDistance(np.array([3.0, 0.5]))), Term(L1Norm())]
    >>> solve(ADMM(Problem(terms, np.zeros(2)))).x.round(4) + 0
    array([2., 0.])
    """
    if not isinstance(solver, Solver):
        raise InputError(f"solve takes a solver such as ADMM(problem), not {type(solver).__name__}")
    if not (isinstance(max_iter, Real) and isinstance(tol, Real) and max_iter >= 1 and tol >= 0):
        raise InputError(f"need max_iter >= 1 and tol >= 0, not {max_iter} and {tol}")
    estimate = ErrorEstimate(solver.watched(), solver.frame)
    feasibility = Feasibility(solver.requirements())
    history: list[Progress] = []
    iteration, converged = 0, False
    reason: StopReason | None = None
    while reason is None:
        stride = min(max(FIRST_STRIDE, iteration // 10), solver.longest_stride)
        stride = min(stride, max_iter - iteration)
        for _ in range(stride - 1):
            solver.step()
        solver.step_before_check()
        iteration += stride
        errors = estimate.update(iteration, solver.watched())
        if not np.isfinite(errors).all():
            raise FloatingPointError(f"the iterate is not finite after {iteration} iterations")
        review = solver.review(iteration, errors, tol, iteration == max_iter)
        hopeless = False
        if feasibility:
            violation = feasibility.violation(solver.answer())
            hopeless = feasibility.is_hopeless(solver.answer(), iteration, violation, tol)
            review = replace(review, violation=np.maximum(review.violation, violation))
        history.append(Progress(iteration, float(errors.max()), float(review.violation.max())))
        stopped = callback is not None and callback(history[-1]) in (True,)
        estimate.slow_down(review.slowdown)
        if review.restarted:
            estimate.restart(solver.watched())
        if hopeless:
            reason = "infeasible"
        elif review.ends(errors, tol):
            converged = _settled(errors, tol)
            reason = (
                "converged" if converged and np.all(review.violation <= tol) else "empty region"
            )
        elif iteration == max_iter:
            reason = "max_iter"
        elif stopped:
            reason = "callback"
            review = review if feasibility else solver.review(iteration, errors, tol, True)
    return Solution(
        solver.answer(), converged, reason, iteration, errors, review.violation, tuple(history)
    )
