"""The one description of a problem that PAPC and ADMM both take."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from smre_gpu.core.arrays import Array, Box
from smre_gpu.core.errors import InputError
from smre_gpu.solvers.feasibility import Requirement, largest
from smre_gpu.solvers.functions import nearest_allowed
from smre_gpu.solvers.operators import Identity, Operator
from smre_gpu.solvers.terms import BaseTerm, Term


@dataclass(frozen=True)
class Problem:
    """Minimise the sum of `terms` of `x` and of `blurred_terms` of `blur x + offset`.

    Terms that share a blur belong in `blurred_terms`, where they cost one pair of FFTs together.

    Parameters
    ----------
    terms : sequence of BaseTerm
        Those of `x` itself.
    start : ndarray
        The first guess. Its shape, precision and device are the solution's.
    blurred_terms : sequence of BaseTerm
        Those of `blur x + offset`.
    blur : Operator or None
        The operator that the blurred terms share.
    offset : ndarray or None
        What is added to the blurred image.
    frame : Box or None
        If given, `start` is a batch of separate images, each judged by its error in this frame.
    nonnegative : bool
        The terms hold `x >= 0`, so the answer is cleared of the small negatives of an iterate.
    trusted_steps : bool
        The terms' first steps suit the large entries of `x`, which carry its error. Balancing looks
        at all duals alike and would soon raise the steps, so it is held back.
    gain : ndarray or None
        Factors from 0 to 1, which make the blurred terms' argument `gain * blur x + offset`.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import solvers as s
    >>> s.Problem([s.Term(s.L1Norm())], np.zeros(2)).value(np.array([1.0, -2]))
    3.0
    """

    terms: Sequence[BaseTerm]
    start: Array
    blurred_terms: Sequence[BaseTerm] = ()
    blur: Operator | None = None
    offset: Array | None = None
    frame: Box | None = None
    nonnegative: bool = False
    trusted_steps: bool = False
    gain: Array | None = None

    def __post_init__(self) -> None:
        if not hasattr(self.start, "dtype"):
            raise InputError(f"the start must be an array, not {type(self.start).__name__}")
        for terms in (self.terms, self.blurred_terms):
            if not hasattr(terms, "__len__") or not all(isinstance(t, BaseTerm) for t in terms):
                raise InputError("a problem takes lists of terms; wrap each function in a Term")
        if not len(self.terms) + len(self.blurred_terms):
            raise InputError("a problem needs at least one term")

    def value(self, x: Array, tol: float = 1e-6) -> float:
        """The objective at `x`. It is infinite where a constraint is missed by more than `tol`,
        relative to the largest constrained entry or to 1, whichever is more."""
        requirements, total = self.requirements(), 0.0
        if len(requirements) < len(self.terms) + len(self.blurred_terms):
            raise InputError("only a problem that is made of Term objects has a value")
        for requirement in requirements:
            argument = requirement.argument(x)
            allowed = nearest_allowed(requirement.function, argument)
            if largest(argument - allowed) > tol * max(largest(argument), largest(allowed), 1):
                return math.inf
            total += requirement.function.value(allowed)
        return total

    def requirements(self) -> list[Requirement]:
        """Each `Term`, as a function of an affine map of `x`."""
        same = Identity(self.start.shape)
        found = [
            Requirement(t.function, t.operator or same) for t in self.terms if isinstance(t, Term)
        ]
        for term in self.blurred_terms:
            if isinstance(term, Term):
                own, offset = term.operator or same, 0 if self.offset is None else self.offset
                shift = own.apply(0 * self.start + offset)
                found.append(
                    Requirement(term.function, _Observed(own, self.blur or same, self.gain), shift)
                )
        return found


class _Observed(Operator):
    """`operator (gain * blur x)`."""

    def __init__(self, operator: Operator, blur: Operator, gain: Array | None) -> None:
        self._operator, self._blur, self._gain = operator, blur, 1 if gain is None else gain
        self.shape = blur.shape

    def apply(self, x: Array) -> Array:
        return self._operator.apply(self._gain * self._blur.apply(x))

    def adjoint(self, y: Array) -> Array:
        return self._blur.adjoint(self._gain * self._operator.adjoint(y))
