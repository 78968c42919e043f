"""Exactly penalised sequential ADMM, and its penalty on the worst window."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import scipy  # It loads `sparse` on first use, which a restoration never reaches.
from numpy.typing import NDArray

from smre_gpu.backend.devices import like_input
from smre_gpu.core.arrays import Array, Shape, namespace, norm, to_host
from smre_gpu.core.errors import InputError
from smre_gpu.solvers.error import Values
from smre_gpu.solvers.functions import Function, require_numbers
from smre_gpu.solvers.multipliers import Block, ProxBlock, TwoBlockADMM, TwoBlockProblem
from smre_gpu.solvers.terms import Review
from smre_gpu.solvers.windows import window_positions, window_shape

Vector = NDArray[np.float64]
Indices = NDArray[np.int64]


def window_matrix(shape: Shape, sides: Sequence[int]) -> Array:
    """A sparse matrix with a row of unit length for each window of each side."""
    blocks = []
    for side in sides:
        box = window_shape(side, shape)
        lines = zip(box, window_positions(side, shape), shape, strict=True)
        bands = (
            scipy.sparse.diags_array([1.0] * k, offsets=range(k), shape=(m, n)) for k, m, n in lines
        )
        blocks.append(reduce(scipy.sparse.kron, bands) / math.sqrt(math.prod(box)))
    return scipy.sparse.vstack(blocks, format="csr")


class MaxPenalty(Function):
    """`weight * max(0, max_j |w_j . (v - data)| - limit)`, over unit windows `w_j` of some sides.

    The prox is Algorithm 4.2 of Aspelmeier, Charitha and Luke: steepest descent from one set of
    worst windows to the next. It is exact and sequential, runs on the host, and starts from its own
    last answer, so it is quick while the active set changes little.

    Parameters
    ----------
    data : ndarray
        The measured image.
    sides : sequence of int
        The window sizes.
    limit : float
        The most that a window's misfit may be.
    weight : float
        A factor on the whole function.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import solvers as s
    >>> s.MaxPenalty(np.zeros(4), (1, 2), 1).value(np.array([0.0, 3, 0, 0]))
    2.0
    """

    finite_everywhere = True

    def __init__(
        self, data: Array, sides: Sequence[int], limit: float, weight: float = 1.0
    ) -> None:
        require_numbers("the data", data)
        require_numbers("the limit", limit, 0)
        require_numbers("the weight", weight, 0)
        self.limit, self.weight = limit, weight
        windows = window_matrix(data.shape, sides)
        self.window_count: int = windows.shape[0]
        # The penalty is the largest of these affine pieces: each window twice, and zero.
        self._pieces = scipy.sparse.vstack([windows, -windows, 0 * windows[:1]], format="csr")
        self._point: Vector = to_host(data).astype(np.float64).ravel()
        self._offsets = self._pieces @ self._point + limit
        self._offsets[-1] = 0
        self._active: Indices = np.array([2 * self.window_count])
        self._mix: Vector = np.ones(1)

    @property
    def active_count(self) -> int:
        """How many windows shared the maximum at the last prox."""
        return int(np.count_nonzero(self._active < 2 * self.window_count))

    def excess(self, x: Array) -> float:
        return float(np.max(self._pieces @ to_host(x).ravel() - self._offsets))

    def value(self, x: Array) -> float:
        return self.weight * self.excess(x)

    def prox(self, x: Array, step: float) -> Array:
        target, scale = to_host(x).astype(np.float64).ravel(), step * self.weight
        for _ in range(20 * len(self._offsets)):
            residual = target - self._point
            direction = residual - self._nearest_subgradient(residual, scale)
            values, slopes = self._pieces @ self._point - self._offsets, self._pieces @ direction
            gaps, gains = values[self._active].max() - values, slopes - slopes[self._active].max()
            # The line's minimum is at length 1, unless another piece reaches the maximum before.
            rising = np.flatnonzero(gains > np.maximum(gaps, 0) + 1e-12 * self.limit)
            if len(rising) == 0:
                self._point = self._point + direction
                return like_input(self._point.reshape(x.shape).astype(x.dtype), x)
            lengths = np.maximum(gaps[rising], 0) / gains[rising]
            self._point = self._point + lengths.min() * direction
            self._active = np.append(self._active, rising[lengths.argmin()])
            self._mix = np.append(self._mix, 0)
        raise FloatingPointError("the active-set prox is cycling")

    def _nearest_subgradient(self, residual: Vector, scale: float) -> Vector:
        """Project onto `scale` times the hull of the active gradients, dropping those not needed.

        These are the minor cycles of Wolfe's method for the nearest point of a polytope.
        """
        while True:
            gradients, count = self._pieces[self._active], len(self._active)
            gram = gradients @ gradients.T + 1e-13 * scipy.sparse.eye_array(count)
            system = scipy.sparse.block_array(
                [[gram, np.ones((count, 1))], [np.ones((1, count)), None]]
            )
            # With the values on the right, rounding errors between the tied pieces do not add up.
            values = gradients @ (self._point + residual) - self._offsets[self._active]
            mix = (
                scipy.sparse.linalg.splu(system.tocsc(), "MMD_AT_PLUS_A").solve(
                    np.append(values, scale)
                )[:-1]
                / scale
            )
            if mix.min() >= 0:
                self._mix = mix
                return np.asarray(scale * (gradients.T @ mix))
            falling = np.flatnonzero(mix < 0)
            shares = self._mix[falling] / (self._mix[falling] - mix[falling])
            blend, leaving = self._mix + shares.min() * (mix - self._mix), falling[shares.argmin()]
            self._mix, self._active = np.delete(blend, leaving), np.delete(self._active, leaving)


@dataclass(frozen=True)
class OuterIteration:
    """How the inner iterations for one weight ended.

    Attributes
    ----------
    weight : float
        That of the exact penalty.
    violation : float
        The worst window's excess, as a share of the limit.
    active_windows : int
        How many windows are as bad as the worst.
    iterations : int
        How many inner iterations it took.

    Examples
    --------
    >>> from smre_gpu import solvers as s
    >>> s.OuterIteration(weight=0.5, violation=0.1, active_windows=3, iterations=40).active_windows
    3
    """

    weight: float
    violation: float
    active_windows: int
    iterations: int


class SequentialADMM(TwoBlockADMM):
    """Minimise `J(u)` subject to `|w_j . (A u - data)| <= limit` for every unit window `w_j`.

    Algorithm 4.1 of Aspelmeier, Charitha and Luke: ADMM on `J(u) + weight * (worst excess)`.
    Whenever the relative step falls below a shrinking tolerance while a window is still violated,
    the weight grows by `growth`. Past a finite weight the solution is that of the constrained
    problem. `objective` holds `J` and `A`.

    Parameters
    ----------
    objective : Block
        Holds `J` and `A`.
    data : ndarray
        The measured image.
    sides : sequence of int
        The window sizes.
    limit : float
        The most that a window's misfit may be.
    penalty : float
        That of ADMM.
    weight : float
        The first weight of the exact penalty.
    growth : float
        The factor by which that weight grows.
    inner_tol : float
        The first tolerance of the inner iterations.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import solvers as s
    >>> smallest = s.QuadraticBlock([s.Term(s.SquaredDistance())], s.Identity((4,)))
    >>> solver = s.SequentialADMM(smallest, np.array([0.0, 3, 0, 0]), (1,), 1)
    >>> s.solve(solver, tol=1e-4).x.round(2) + 0
    array([0., 2., 0., 0.])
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
        was_exact = self._exact
        self._exact = violation < 1000 * float(np.finfo(self.x.dtype).eps) ** 0.75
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
