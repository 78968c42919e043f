"""How far an iterate is from a problem's constraints, and whether any point can meet them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from smre_gpu.core.arrays import Array, inner, namespace, norm
from smre_gpu.solvers.functions import Function, nearest_allowed
from smre_gpu.solvers.operators import Operator

_FIRST_SEARCH = 20
"""Before this iteration a large violation means nothing."""
_PROGRESS = 0.5
"""A violation that has not fallen to this share while the run doubled starts a search."""
_FAR = 1e3
"""No feasible point within this many times the size of the iterate counts as none at all."""
_LEAST_SCALE = 1e-3
"""Of the largest size so far. It keeps a relative violation meaningful at a solution of zero."""


@dataclass(frozen=True)
class Requirement:
    """`function` must be finite at `operator x + offset`."""

    function: Function
    operator: Operator
    offset: Array = 0

    def argument(self, x: Array) -> Array:
        return self.operator.apply(x) + self.offset

    def gap(self, x: Array) -> Array:
        argument = self.argument(x)
        return argument - nearest_allowed(self.function, argument)


def largest(array: Array) -> float:
    return float(namespace(array).abs(array).max())


class Feasibility:
    def __init__(self, requirements: Sequence[Requirement]) -> None:
        self._requirements = [
            d for d in requirements if not getattr(d.function, "finite_everywhere", True)
        ]
        self._least_scales = [0.0] * len(self._requirements)
        self._searched_at, self._violation_then = _FIRST_SEARCH // 2, math.inf

    def __bool__(self) -> bool:
        return bool(self._requirements)

    def violation(self, x: Array) -> float:
        """The worst entry's distance from its constraint, over the largest constrained entry."""
        worst = 0.0
        for k, requirement in enumerate(self._requirements):
            argument = requirement.argument(x)
            allowed = nearest_allowed(requirement.function, argument)
            scale = max(largest(argument), largest(allowed), self._least_scales[k])
            self._least_scales[k] = max(self._least_scales[k], _LEAST_SCALE * scale)
            worst = max(worst, largest(argument - allowed) / (scale or 1))
        return worst

    def is_hopeless(self, x: Array, iteration: int, violation: float, tol: float) -> bool:
        """Searches are ever rarer, and each takes as many steps as the run has so far."""
        if iteration < 2 * self._searched_at:
            return False
        stalled = violation > max(tol, _PROGRESS * self._violation_then)
        self._searched_at, self._violation_then = iteration, violation
        return stalled and self._is_disproved(x, iteration, tol)

    def _is_disproved(self, x: Array, steps: int, tol: float) -> bool:
        """Descend on the squared gaps `r`, with momentum, until they are gone or cannot shrink.

        By convexity no feasible point is nearer than `|r|**2 / |K' r|`, so this is a proof.
        """
        step = 1 / (sum(d.operator.squared_norm(x) for d in self._requirements) or 1)
        ahead, age = x, 0
        for _ in range(steps):
            gaps = [requirement.gap(ahead) for requirement in self._requirements]
            square = sum(inner(gap, gap) for gap in gaps)
            slope = sum(
                d.operator.adjoint(r) for d, r in zip(self._requirements, gaps, strict=True)
            )
            if square >= _FAR * (norm(ahead) + math.sqrt(step * square)) * norm(slope):
                return self.violation(ahead) > tol
            before, x = x, ahead - step * slope
            age = 0 if inner(slope, x - before) > 0 else age + 1
            ahead = x + age / (age + 3) * (x - before)
        return False
