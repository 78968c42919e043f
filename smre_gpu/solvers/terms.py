"""What a solver needs from a term `g(K x)` of a problem."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from smre_gpu.core.arrays import Array, inner, namespace
from smre_gpu.core.errors import InputError
from smre_gpu.solvers.functions import Function, require_positive
from smre_gpu.solvers.operators import Identity, Operator

# Prime, so that the samples do not line up with an image's rows.
_SAMPLE_STRIDES = (1, 7, 31, 127, 509, 2039)
_SAMPLES = 60_000


class Split:
    """One operator of a term, with its dual variable and its dual step (ADMM's penalty)."""

    def __init__(self, operator: Operator, dual: Array, step: float) -> None:
        self.operator = operator
        self.dual = dual
        self.step = self.first_step = float(step)
        self.trusted = False
        """Whether the first step is known to be good, so that balancing raises it only slowly."""
        self._remembered: Array = 0

    def bound(self, like: Array, blur_gain: Array | None) -> Array | None:
        """The half spectrum of a convolution on `x` that is at least `K' K`, if one is known."""
        bound = self.operator.fourier_bound(like)
        return bound if bound is None or blur_gain is None else bound * blur_gain

    def travel(self) -> float:
        """The squared distance that the dual has gone since the last call, from a sample of it."""
        size = self.dual.size
        stride = next((s for s in _SAMPLE_STRIDES if size <= s * _SAMPLES), _SAMPLE_STRIDES[-1])
        sample = self.dual.reshape(-1)[::stride].copy()
        change, self._remembered = sample - self._remembered, sample
        return stride * inner(change, change)


@dataclass(frozen=True)
class Review:
    """What a constraint found at a check, with one entry per image of the batch."""

    violation: NDArray[np.float64]
    empty: NDArray[np.bool_]
    changed: bool = False
    """The term's steps or operators are new, so the solver must update its own."""
    restarted: bool = False
    """The problem itself is new, so earlier progress says nothing about the error."""
    slowdown: float = 1.0
    """By how much the solver has just shortened its primal steps."""
    out_of_time: NDArray[np.bool_] | bool = False
    """Where the constraint is empty, and the compromise has had the iterations it is worth."""

    def ends(self, errors: NDArray[np.float64], tol: float) -> bool:
        """Whether every image needs no more iterations."""
        settled = (errors <= tol) & ((self.violation <= tol) | self.empty)
        return not self.restarted and bool(np.all(settled | self.out_of_time))


class BaseTerm(ABC):
    """A convex function of one or more linear maps of the unknown."""

    smooth = False
    """Whether PAPC should take the term by its gradient."""

    @abstractmethod
    def splits(self, point: Array) -> list[Split]:
        """Fresh state for one solve."""

    @abstractmethod
    def dual_step(self, point: Array, splits: list[Split], relaxation: float) -> None:
        """Move each dual toward `prox[step * g*](dual + step * K point)`, in place."""

    def gradient_step(self, point: Array, splits: list[Split]) -> None:
        """Set the dual to the gradient of `g` at `K point`. Only smooth terms have it."""
        raise TypeError(f"{type(self).__name__} has no gradient")

    def lipschitz(self) -> float:
        """The Lipschitz constant of the gradient of `g`."""
        raise TypeError(f"{type(self).__name__} has no gradient")


class Constraint(BaseTerm):
    """A term that looks at the estimate at checks, and may change its own splits then."""

    eager = False
    """Whether it is worth a review, and a balancing of the steps, at every check."""

    @abstractmethod
    def review(
        self, point: Array, splits: list[Split], iteration: int, tol: float, patience: int
    ) -> Review:
        """Measure the violation; `patience` is how many fruitless iterations mean no solution."""


class Term(BaseTerm):
    """One term of a `Problem`: `function(operator x)`.

    Parameters
    ----------
    function : Function
        A closed convex function.
    operator : Operator or None
        With none, the function acts on `x` itself.
    penalty : float
        The first dual step; solvers adapt it unless told not to.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import solvers as s
    >>> s.Term(s.L1Norm(), s.Differences((3,))).value(np.array([0.0, 2, 1]))
    3.0
    """

    def __init__(
        self, function: Function, operator: Operator | None = None, penalty: float = 1.0
    ) -> None:
        if isinstance(function, type) or not hasattr(function, "prox"):
            raise InputError(f"a term's function must be a Function object, not {function!r}")
        if operator is not None and not hasattr(operator, "adjoint"):
            kind = type(operator).__name__
            raise InputError(f"a term's operator must be an Operator, such as a Matrix, not {kind}")
        require_positive("the penalty", penalty)
        self.function = function
        self.operator = operator
        self.penalty = penalty
        self.smooth = function.lipschitz is not None

    def value(self, x: Array) -> float:
        return self.function.value(x if self.operator is None else self.operator.apply(x))

    def splits(self, point: Array) -> list[Split]:
        operator = self.operator or Identity(point.shape)
        try:
            mapped = operator.apply(point)
        except ValueError as error:
            raise InputError(
                f"{type(operator).__name__} cannot take a start of shape {point.shape}: {error}"
            ) from error
        return [Split(operator, namespace(point).zeros(mapped.shape, mapped.dtype), self.penalty)]

    def dual_step(self, point: Array, splits: list[Split], relaxation: float) -> None:
        (split,) = splits
        mapped = split.operator.apply(point)
        nearest = self.function.prox(split.dual / split.step + mapped, 1 / split.step)
        # This follows from Moreau's identity.
        split.dual += relaxation * split.step * (mapped - nearest)

    def gradient_step(self, point: Array, splits: list[Split]) -> None:
        (split,) = splits
        split.dual[...] = self.function.gradient(split.operator.apply(point))

    def lipschitz(self) -> float:
        return self.function.lipschitz or 0.0
