"""Two methods of multipliers for a `TwoBlockProblem`."""

from smre_gpu.arrays import Array, inner, namespace, norm
from smre_gpu.operators.base import Identity
from smre_gpu.solvers.blocks import ProxBlock, TwoBlockProblem, require_parameters
from smre_gpu.solvers.driver import Solver
from smre_gpu.solvers.feasibility import Requirement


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
    """ADMM with relaxation `a` and penalty `r` (Eckstein and Bertsekas, 1992):

        u = argmin f(u) + r / 2 * |M u + C v - d + z / r|**2
        h = a * M u + (1 - a) * (d - C v)
        v = argmin g(v) + r / 2 * |h + C v - d + z / r|**2
        z = z + r * (h + C v - d)

    It converges for any `r > 0` and `0 < a < 2`.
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
        self._primal_gap, self._dual_gap = (
            mapped + self._carried - target,
            self.multiplier - of_first,
        )


class PMM(_Multipliers):
    """Pentón Machado's projective method of multipliers, with penalty `r` and relaxation `a`:

        v = argmin g(v) + r / 2 * |C v - d + w + z / r|**2
        u = argmin f(u) + r / 2 * |M u + C v - d + z / r|**2
        z = z + a * gamma * (M u + C v - d)
        w = w - a * gamma * r * (w - M u)

    `gamma` projects `(z, w)` onto a half-space that holds the solutions. It converges for any
    `r > 0` and `0 < a < 2`. Finding `gamma` waits for the device at every iteration.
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
