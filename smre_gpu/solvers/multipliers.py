"""Methods of multipliers for: minimise `f(u) + g(v)` subject to `M u + C v = d`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from smre_gpu.core.arrays import Array, Shape, inner, namespace, norm
from smre_gpu.core.errors import InputError
from smre_gpu.solvers.driver import Solver
from smre_gpu.solvers.feasibility import Requirement
from smre_gpu.solvers.functions import Function, SquaredDistance, require_positive
from smre_gpu.solvers.linear import Method, NormalEquations
from smre_gpu.solvers.operators import Identity, Operator
from smre_gpu.solvers.terms import Term


class Block(ABC):
    """One of the two functions of a `TwoBlockProblem`, with its operator.

    Subclasses set `operator` and define `minimize`.

    Attributes
    ----------
    operator : Operator
        How the block enters the constraint.

    Examples
    --------
    >>> from smre_gpu import solvers as s
    >>> isinstance(s.ProxBlock(s.L1Norm(), (2,)), s.Block)
    True
    """

    operator: Operator

    @abstractmethod
    def minimize(self, target: Array, penalty: float) -> Array:
        """The minimiser of the function plus `penalty / 2 * |operator x - target|**2`."""


class ProxBlock(Block):
    """Any function with a prox, entering the constraint as `factor * x`.

    Parameters
    ----------
    function : Function
        Any function with a proximal map.
    shape : tuple of int
        That of the arrays that it acts on.
    factor : float
        Its factor in the constraint.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import solvers as s
    >>> s.ProxBlock(s.L1Norm(), (2,)).operator.apply(np.ones(2))
    array([-1., -1.])
    """

    def __init__(self, function: Function, shape: Shape, factor: float = -1.0) -> None:
        require_positive("the size of a block's factor", abs(factor))
        self.function, self.factor = function, factor
        self.operator = Identity(shape, factor)

    def minimize(self, target: Array, penalty: float) -> Array:
        return self.function.prox(target / self.factor, 1 / (penalty * self.factor**2))


class QuadraticBlock(Block):
    """A sum of `SquaredDistance` terms, entering the constraint through any operator.

    Parameters
    ----------
    terms : sequence of Term
        Each holds a `SquaredDistance`.
    operator : Operator
        How the block enters the constraint.
    method : str
        The linear step: `"auto"`, `"fft"`, `"dct"` or `"cg"`.
    tol : float or None
        The accuracy of conjugate gradients.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import solvers as s
    >>> step = s.Term(s.SquaredDistance(np.array([0.0, 0, 4, 4])))
    >>> smooth = s.QuadraticBlock([step], s.Differences((4,)))
    >>> problem = s.TwoBlockProblem(smooth, s.ProxBlock(s.L1Norm(), (1, 4)), np.zeros((1, 4)))
    >>> s.solve(s.TwoBlockADMM(problem)).x.round(3)
    array([0.5, 0.5, 3.5, 3.5])
    """

    def __init__(
        self,
        terms: list[Term],
        operator: Operator,
        method: Method = "auto",
        tol: float | None = None,
    ) -> None:
        self.operator, self._method, self._tol = operator, method, tol
        self._parts: list[tuple[float, Operator]] = []
        self._pull: Array = 0
        for term in terms:
            if not isinstance(distance := term.function, SquaredDistance):
                raise InputError(f"a quadratic block cannot hold {type(distance).__name__}")
            own = term.operator or Identity(operator.shape)
            self._parts.append((distance.weight, own))
            if hasattr(distance.target, "shape"):
                self._pull = self._pull + distance.weight * own.adjoint(distance.target)
            elif distance.target:
                raise InputError("in a quadratic block, a target must be zero or an array")
        self._systems: dict[float, NormalEquations] = {}

    def minimize(self, target: Array, penalty: float) -> Array:
        right_side = self._pull + penalty * self.operator.adjoint(target)
        if penalty not in self._systems:
            parts = [*self._parts, (penalty, self.operator)]
            self._systems = {penalty: NormalEquations(parts, right_side, self._method, self._tol)}
        return self._systems[penalty].solve(right_side)


@dataclass(frozen=True)
class TwoBlockProblem:
    """Minimise `f(u) + g(v)` subject to `M u + C v = d`.

    Parameters
    ----------
    first : Block
        Holds `f` and `M`.
    second : Block
        Holds `g` and `C`.
    target : ndarray
        `d`. It must be an array, even of zeros, since it sets the precision and the device.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import solvers as s
    >>> near = s.ProxBlock(s.SquaredDistance(np.array([3.0, 0.5])), (2,), 1)
    >>> problem = s.TwoBlockProblem(near, s.ProxBlock(s.Bounds(1, 2), (2,)), np.zeros(2))
    >>> s.solve(s.TwoBlockADMM(problem)).x.round(3)
    array([2., 1.])
    """

    first: Block
    second: Block
    target: Array


def require_parameters(penalty: float, relaxation: float, *, up_to_two: bool = False) -> None:
    require_positive("the step or penalty", penalty)
    if not (0 < relaxation < 2 or (up_to_two and relaxation == 2)):
        raise InputError(f"relaxation must lie between 0 and 2, not {relaxation}")


class _Multipliers(Solver):
    """`x` is `u`. Each block's step yields a multiplier for which that block is optimal."""

    def __init__(
        self, problem: TwoBlockProblem, penalty: float = 1.0, relaxation: float = 1.0
    ) -> None:
        require_parameters(penalty, relaxation)
        self.problem, self.penalty, self.relaxation = problem, penalty, relaxation
        self.multiplier = namespace(problem.target).zeros_like(problem.target)
        self.x = problem.first.operator.adjoint(self.multiplier).copy()
        self.v = problem.second.operator.adjoint(self.multiplier).copy()
        self._primal_gap = self._dual_gap = self._carried = self.multiplier.copy()

    def primal_residual(self) -> float:
        """`|M u + C v - d|`."""
        return norm(self._primal_gap)

    def dual_residual(self) -> float:
        """The distance between the two blocks' multipliers."""
        return norm(self._dual_gap)

    def watched(self) -> Array:
        # `u` can stand still while the multiplier builds up.
        return namespace(self.x).stack([self._carried, self.multiplier / self.penalty])

    def requirements(self) -> list[Requirement]:
        first, second, found = self.problem.first, self.problem.second, []
        if isinstance(first, ProxBlock):
            found.append(Requirement(first.function, Identity(self.x.shape)))
        if isinstance(second, ProxBlock):  # The constraint then gives `v`.
            operator, offset = first.operator / -second.factor, self.problem.target / second.factor
            found.append(Requirement(second.function, operator, offset))
        return found


class TwoBlockADMM(_Multipliers):
    """ADMM with relaxation `a` and penalty `r` (Eckstein and Bertsekas, 1992)::

        u = argmin f(u) + r / 2 * |M u + C v - d + z / r|**2
        h = a * M u + (1 - a) * (d - C v)
        v = argmin g(v) + r / 2 * |h + C v - d + z / r|**2
        z = z + r * (h + C v - d)

    It converges for any `r > 0` and `0 < a < 2`.

    Parameters
    ----------
    problem : TwoBlockProblem
        The two blocks and their constraint.
    penalty : float
        The penalty `r`.
    relaxation : float
        The relaxation `a`.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import solvers as s
    >>> near = s.ProxBlock(s.SquaredDistance(np.array([3.0, 0.5])), (2,), 1)
    >>> problem = s.TwoBlockProblem(near, s.ProxBlock(s.L1Norm(), (2,)), np.zeros(2))
    >>> s.solve(s.TwoBlockADMM(problem)).x.round(3) + 0
    array([2., 0.])
    """

    def step(self) -> None:
        first, second, target = self.problem.first, self.problem.second, self.problem.target
        wanted = target - self.multiplier / self.penalty
        self.x = first.minimize(wanted - self._carried, self.penalty)
        mapped = first.operator.apply(self.x)
        of_first = self.multiplier + self.penalty * (mapped + self._carried - target)
        blend = self.relaxation * mapped + (1 - self.relaxation) * (target - self._carried)
        self.v = second.minimize(wanted - blend, self.penalty)
        self._carried = second.operator.apply(self.v)
        self.multiplier = self.multiplier + self.penalty * (blend + self._carried - target)
        self._primal_gap = mapped + self._carried - target
        self._dual_gap = self.multiplier - of_first


class PMM(_Multipliers):
    """Pentón Machado's projective method of multipliers, with penalty `r` and relaxation `a`::

        v = argmin g(v) + r / 2 * |C v - d + w + z / r|**2
        u = argmin f(u) + r / 2 * |M u + C v - d + z / r|**2
        z = z + a * gamma * (M u + C v - d)
        w = w - a * gamma * r * (w - M u)

    `gamma` projects `(z, w)` onto a half-space that holds the solutions. It converges for any
    `r > 0` and `0 < a < 2`. Finding `gamma` waits for the device at every iteration.

    Parameters
    ----------
    problem : TwoBlockProblem
        The two blocks and their constraint.
    penalty : float
        The penalty `r`.
    relaxation : float
        The relaxation `a`.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import solvers as s
    >>> near = s.ProxBlock(s.SquaredDistance(np.array([3.0, 0.5])), (2,), 1)
    >>> problem = s.TwoBlockProblem(near, s.ProxBlock(s.L1Norm(), (2,)), np.zeros(2))
    >>> s.solve(s.PMM(problem)).x.round(3) + 0
    array([2., 0.])
    """

    _weight = 0.0
    _totals: tuple[Array, ...] = (0, 0, 0, 0)

    def step(self) -> None:
        first, second, target = self.problem.first, self.problem.second, self.problem.target
        r, w = self.penalty, self._carried
        wanted = target - self.multiplier / r
        self.v = second.minimize(wanted - w, r)
        rest = second.operator.apply(self.v) - target
        self.x = first.minimize(wanted - target - rest, r)
        mapped = first.operator.apply(self.x)
        primal, dual = self._primal_gap, self._dual_gap = mapped + rest, r * (w - mapped)
        size = inner(primal, primal) + inner(dual, dual)
        if size == 0:
            return
        length = self.relaxation * (r * inner(rest + w, rest + w) - inner(primal, dual)) / size
        of_second = self.multiplier + r * (w + rest)
        iterates = self.x, self.v, of_second, of_second - dual
        self._totals = tuple(t + length * i for t, i in zip(self._totals, iterates, strict=True))
        self._weight += length
        self.multiplier = self.multiplier + length * primal
        self._carried = w - length * dual

    def ergodic_means(self) -> tuple[Array, ...]:
        """Of `u`, `v` and the multipliers of `g` and `f`; their residuals fall like `1 / k`."""
        if self._weight == 0:
            return self.x, self.v, self.multiplier, self.multiplier
        return tuple(total / self._weight for total in self._totals)
