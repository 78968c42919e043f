"""Exactly penalised sequential ADMM."""

from dataclasses import dataclass, replace

import numpy as np

from smre_gpu.arrays import Array, namespace, norm
from smre_gpu.errors import InputError
from smre_gpu.solvers.blocks import Block, ProxBlock, TwoBlockProblem
from smre_gpu.solvers.error import Values
from smre_gpu.solvers.multipliers import TwoBlockADMM
from smre_gpu.terms.base import Review
from smre_gpu.terms.max_penalty import MaxPenalty


@dataclass(frozen=True)
class OuterIteration:
    """How the inner iterations for one weight ended."""

    weight: float
    violation: float
    """The worst window's excess, as a share of the limit."""
    active_windows: int
    iterations: int


class SequentialADMM(TwoBlockADMM):
    """Minimise `J(u)` subject to `|w_j . (A u - data)| <= limit` for every unit window `w_j`.

    Algorithm 4.1 of Aspelmeier, Charitha and Luke: ADMM on `J(u) + weight * (worst excess)`.
    Whenever the relative step falls below a shrinking tolerance while a window is still violated,
    the weight grows by `growth`. Past a finite weight the solution is that of the constrained
    problem. `objective` holds `J` and `A`.
    """

    def __init__(
        self,
        objective: Block,
        data: Array,
        sides: tuple[int, ...],
        limit: float,
        *,
        penalty: float = 1.0,
        weight: float = 1e-3,
        growth: float = 2.0,
        inner_tol: float = 1e-3,
    ) -> None:
        if not (limit > 0 and weight > 0 and growth > 1 and inner_tol > 0):
            raise InputError("need a positive limit, weight and inner_tol, and a growth above 1")
        self.max_penalty = MaxPenalty(data, sides, limit, weight)
        second = ProxBlock(self.max_penalty, data.shape)
        super().__init__(
            TwoBlockProblem(objective, second, namespace(data).zeros_like(data)), penalty
        )
        self.v, self._carried = data, -data
        self.outer: list[OuterIteration] = []
        self._growth, self._inner_tol, self._inner = growth, inner_tol, 0
        self._exact = False

    def step(self) -> None:
        before = self.x
        super().step()
        self._inner += 1
        if norm(self.x - before) > self._inner_tol * norm(self.x) or self._inner < 2:
            return
        penalty = self.max_penalty
        violation = penalty.excess(self.v) / penalty.limit
        was_exact, self._exact = (
            self._exact,
            violation < 1000 * float(np.finfo(self.x.dtype).eps) ** 0.75,
        )
        if not (was_exact and self._exact):
            self.outer.append(
                OuterIteration(penalty.weight, violation, penalty.active_count, self._inner)
            )
        if not self._exact:
            penalty.weight *= self._growth
            self._inner_tol, self._inner = max(0.8 * self._inner_tol, 1e-6), 0

    def review(self, iteration: int, errors: Values, tol: float, last: bool) -> Review:
        excess = self.max_penalty.excess(self.problem.first.operator.apply(self.x))
        violation = np.array([excess / self.max_penalty.limit])
        return replace(super().review(iteration, errors, tol, last), violation=violation)
