"""The kernel set as plain array code: the definition that Numba and CUDA must match.

Images are `(batch, z, y, x)` and C-contiguous; differences have a leading component axis.
Kernels write into their arguments. Each `*_step` is one relaxed dual step for a term `g(K x)`:

    dual += relaxation * (prox[step * g*](dual + step * K point) - dual)
"""

from typing import Any

import numpy as np

from smre_gpu.backend.stencil import Stencil
from smre_gpu.core.arrays import Array, Box, Shape, namespace, total

HUGE = 1e30
"""Stands for an absent bound; unlike infinity it is safe in fast arithmetic."""

NEWTON_STEPS = {4: 4, 8: 6}
"""Enough for the curvature prox to reach rounding error, by bytes per number."""


def interval(mass: Array, threshold: float, poisson: bool) -> tuple[Array, Array]:
    """How far a window's true sum may lie below and above its observed sum, with sign.

    `mass` is the photon count, or for unit Gaussian noise the number of measured pixels.
    Poisson limits are the Wilson-Hilferty form of the exact gamma quantiles.
    """
    xp = namespace(mass)
    mass = xp.maximum(mass, 1e-6)
    if not poisson:
        reach = threshold * xp.sqrt(mass)
        return -reach, reach
    down = xp.maximum(-threshold / 3 / xp.sqrt(mass) - 1 / (9 * mass), -1)
    up = threshold / 3 / xp.sqrt(mass + 1) - 1 / (9 * (mass + 1))
    return mass * down * (3 + down * (3 + down)), 1 + (mass + 1) * up * (3 + up * (3 + up))


def _relax(dual: Array, target: Array, relaxation: float) -> None:
    dual += relaxation * (target - dual)


class ArrayKernels:
    """Every kernel, in the array functions that NumPy and CuPy share."""

    def __init__(self, xp: Any) -> None:
        self.xp = xp

    def likelihood_step(
        self, point: Array, data: Array, dual: Array, step: float, relaxation: float, poisson: bool
    ) -> None:
        """Negative log likelihood of counts or of unit Gaussian noise; NaN is not measured."""
        xp = self.xp
        moved = dual + step * point
        target = moved - step * data
        if poisson:
            target *= 2 / (moved + 1 + xp.sqrt((moved - 1) ** 2 + 4 * step * data))
        else:
            target /= 1 + step
        _relax(dual, xp.where(xp.isnan(data), 0, target), relaxation)

    def level_step(
        self,
        point: Array,
        parabola: Array | None,
        dual: Array,
        step: float,
        relaxation: float,
        weight: float,
        floor: float,
    ) -> None:
        """`(weight + parabola[0]) / 2 * x**2 - parabola[1] * x` for `x >= floor`."""
        moved = dual + step * point
        bend, tilt = (weight, 0) if parabola is None else (weight + parabola[0], parabola[1])
        free = (bend * moved - step * tilt) / (step + bend)
        _relax(dual, self.xp.minimum(free, moved - step * floor), relaxation)

    def norm_step(
        self,
        point: Array,
        dual: Array,
        stencil: Stencil,
        step: float,
        relaxation: float,
        shrink: float,
        radius: float,
    ) -> None:
        """Huber norm of the differences: the dual is shrunk, then kept within `radius`."""
        moved = self._moved(point, dual, stencil, step)
        length = self.xp.sqrt((moved**2).sum(axis=0))
        _relax(dual, moved * (shrink / self.xp.maximum(length * (shrink / radius), 1)), relaxation)

    def curvature_step(
        self,
        point: Array,
        dual: Array,
        level_dual: Array,
        stencil: Stencil,
        step: float,
        level_step: float,
        relaxation: float,
        strength: float,
    ) -> None:
        """`strength * |Hessian x|**2 / (2 x)`, jointly in the Hessian and the level `x >= 0`."""
        xp = self.xp
        moved = self._moved(point, dual, stencil, step)
        moved_level = level_dual + level_step * point
        # The prox's level is root - shift, where root**2 * (root - centre) = load.
        shift = strength / step
        centre = moved_level / level_step + shift
        load = (moved**2).sum(axis=0) * (shift / (2 * step * level_step))
        distance = xp.maximum(xp.abs(centre), shift * 1e-3)
        near = xp.where(centre > 0, load / distance**2, xp.sqrt(load / distance))
        root = xp.maximum(xp.maximum(centre, 0) + xp.minimum(xp.cbrt(load), near), shift)
        for _ in range(NEWTON_STEPS[point.dtype.itemsize]):
            root -= (root**2 * (root - centre) - load) / (root * (3 * root - 2 * centre))
            root = xp.maximum(root, shift)
        _relax(dual, moved * (shift / root), relaxation)
        _relax(level_dual, xp.minimum(moved_level, -level_step * load / root**2), relaxation)

    def steered_step(
        self,
        point: Array,
        covariance: Array,
        dual: Array,
        stencil: Stencil,
        step: float,
        relaxation: float,
    ) -> None:
        """`h' inverse(C) h / 2` for each block `h` of three Hessian entries.

        `covariance` holds C00, C11, C22, C01, C02 and C12 of one block after the other.
        """
        moved = self._moved(point, dual, stencil, step)
        for block in range(stencil.components // 3):
            a, b, c = (1 + step * covariance[6 * block + k] for k in range(3))
            d, e, f = (step * covariance[6 * block + k] for k in range(3, 6))
            first = (b * c - f * f, e * f - c * d, d * f - b * e)
            second = (first[1], a * c - e * e, d * e - a * f)
            third = (first[2], second[2], a * b - d * d)
            determinant = a * first[0] + d * first[1] + e * first[2]
            for k, cofactors in enumerate((first, second, third)):
                solved = sum(cofactors[j] * moved[3 * block + j] for j in range(3))
                _relax(dual[3 * block + k], solved / determinant, relaxation)

    def difference_adjoint(
        self, dual: Array, stencil: Stencil, base: Array | None, out: Array
    ) -> None:
        """`out = base + K' dual`, for a dual that is zero where its differences do not count."""
        out[...] = 0 if base is None else base
        for component in range(stencil.components):
            out += self._apply_taps(dual[component], stencil, component, direction=1)

    def spectral_step(
        self,
        direct: Array,
        blurred: Array,
        transfer: Array,
        inverse_metric: Array,
        force: Array,
        estimate: Array,
        relaxation: float,
    ) -> None:
        """ADMM's linear step on spectra; `transfer` and `inverse_metric` have no batch axis.

        `direct` and `blurred` bring the adjoints of the duals on `x` and on `A x`, and take away
        the new `x` and `A x`. `force`, the whole adjoint, and `estimate` persist between calls.
        """
        new_force = direct + transfer.conj() * blurred
        estimate -= inverse_metric * (relaxation * force + 2 * (new_force - force))
        force[...] = new_force
        direct[...] = estimate
        blurred[...] = transfer * estimate

    def filter_spectrum(
        self, spectrum: Array, transfer: Array, scale: float, adjoint: bool
    ) -> None:
        """Multiply by `scale` and by a complex `transfer` with no batch axis, or its conjugate."""
        spectrum *= scale * (transfer.conj() if adjoint else transfer)

    def descend(
        self,
        first: Array,
        second: Array | None,
        x: Array,
        predictor: Array,
        step: float,
        lead: bool,
    ) -> None:
        """PAPC's primal step down `first + second`.

        The predictor is moved alike or, with `lead`, set one more such step ahead of `x`.
        """
        move = step * (first if second is None else first + second)
        x -= move
        predictor[...] = (x if lead else predictor) - move

    def running_sum(self, source: Array, axis: int, first: int, side: int, out: Array) -> None:
        """`out[i] = sum(source[i + first : i + first + side])` on an axis; zero lies outside."""
        xp = self.xp
        length = source.shape[axis]
        widths = [(int(a == axis), 0) for a in range(source.ndim)]
        totals = xp.pad(xp.cumsum(source, axis=axis, dtype=np.float64), widths)
        starts = xp.arange(length) + first
        ends = xp.take(totals, xp.clip(starts + side, 0, length), axis=axis)
        out[...] = ends - xp.take(totals, xp.clip(starts, 0, length), axis=axis)

    def window_excess(
        self,
        residual: Array,
        mass: Array,
        corners: Shape,
        threshold: float,
        poisson: bool,
        out: Array,
        worst: Array,
    ) -> None:
        """Each window's signed excess over its interval, in half-widths.

        Only the first `corners` positions per axis hold windows; `out` is zero elsewhere.
        `worst`, one double per image, is raised to the largest absolute excess.
        """
        xp = self.xp
        box = (slice(None), *(slice(count) for count in corners))
        below, above = interval(mass[box], threshold, poisson)
        outside = xp.maximum(residual[box] - above, 0) + xp.minimum(residual[box] - below, 0)
        out[...] = 0
        out[box] = 2 * outside / (above - below)
        worst[...] = xp.maximum(worst, xp.abs(out).max(axis=(1, 2, 3)))

    def gather_windows(
        self, source: Array, data: Array | None, corners: Array, sides: Array, out: Array
    ) -> None:
        """Sum `source` over the measured pixels of listed windows, into doubles.

        `corners` are flat indices and `sides` is `(window, axis)`.
        With no `data`, every pixel of those windows is measured.
        """
        xp = self.xp
        # Running sums pass through what lies outside the windows too, which may be NaN.
        totals = xp.where(xp.isnan(source if data is None else data), 0, source).astype(np.float64)
        for axis in (1, 2, 3):
            totals = xp.cumsum(totals, axis=axis)
        totals = xp.pad(totals, [(0, 0), (1, 0), (1, 0), (1, 0)])
        out[...] = 0
        for index, sign in self._vertices(source.shape, corners, sides):
            out -= sign * totals[index]

    def scatter_windows(
        self, values: Array, data: Array | None, corners: Array, sides: Array, out: Array
    ) -> None:
        """Add each listed window's value to its measured pixels: the gather's adjoint."""
        xp = self.xp
        totals = xp.zeros((out.shape[0], *(n + 1 for n in out.shape[1:])), np.float64)
        for index, sign in self._vertices(out.shape, corners, sides):
            xp.add.at(totals, index, sign * values)
        for axis in (1, 2, 3):
            totals = xp.cumsum(totals, axis=axis)
        added = totals[:, :-1, :-1, :-1].astype(out.dtype)
        out += added if data is None else xp.where(xp.isnan(data), 0, added)

    def gather_total(self, source: Array, data: Array, out: Array) -> None:
        """Sum each image of `source` over its measured pixels, into doubles."""
        out[...] = total(self.xp.where(self.xp.isnan(data), 0, source), (1, 2, 3))

    def scatter_total(self, values: Array, data: Array, base: Array, out: Array) -> None:
        """`out = base`, plus each image's value at its measured pixels."""
        added = values.astype(out.dtype).reshape(-1, 1, 1, 1)
        out[...] = self.xp.where(self.xp.isnan(data), base, base + added)

    def interval_step(
        self, sums: Array, table: Array, dual: Array, step: float, relaxation: float
    ) -> None:
        """Exact penalty on listed window sums, in doubles.

        The rows of `table` are the lower and upper limits, each window's share of `step`, and the
        ceiling on its dual.
        """
        xp = self.xp
        low, high, share, ceiling = (table[row] for row in range(4))
        over = xp.maximum(dual + step * share * (sums - high), 0)
        under = xp.minimum(dual + step * share * (sums - low), 0)
        _relax(dual, xp.minimum(xp.maximum(over + under, -ceiling), ceiling), relaxation)

    def coupled_step(
        self,
        sums: Array,
        table: Array,
        starts: Array,
        neighbours: Array,
        weights: Array,
        dual: Array,
        ahead: Array,
        change: Array,
        following: Array,
        step: float,
        momentum: float,
    ) -> None:
        """One sweep toward the `change` of the duals that `interval_step` would make, were the
        windows' steps a matrix. It is taken at `ahead`, and the next is to be taken at `following`.

        The inverse of that matrix, times the shares, has the compressed rows `starts`, `neighbours`
        and `weights`, of which none is empty.
        """
        pull = self.xp.add.reduceat(weights * ahead[neighbours], starts[:-1])
        moved = dual + ahead - pull
        ArrayKernels.interval_step(self, sums, table, moved, step, 1)
        moved -= dual
        following[...] = moved + momentum * (moved - change)
        change[...] = moved

    def movement(self, current: Array, previous: Array, frame: Box, out: Array) -> None:
        """Squared norms of `current - previous` and `current` in a frame, as `out[:, image]`."""
        box = (slice(None), *frame)
        out[0] = total((current[box] - previous[box]) ** 2, (1, 2, 3))
        out[1] = total(current[box] ** 2, (1, 2, 3))

    def _moved(self, point: Array, dual: Array, stencil: Stencil, step: float) -> Array:
        moved = self.xp.zeros_like(dual)
        for component in range(stencil.components):
            box = stencil.box(component)
            difference = self._apply_taps(point, stencil, component, direction=-1)
            moved[component][box] = dual[component][box] + step * difference[box]
        return moved

    def _apply_taps(self, image: Array, stencil: Stencil, component: int, direction: int) -> Array:
        offsets, weights = (table[component].tolist() for table in stencil.taps)
        return sum(
            weight * self.xp.roll(image, tuple(direction * k for k in offset), axis=(1, 2, 3))
            for offset, weight in zip(offsets, weights, strict=True)
            if weight
        )

    def _vertices(self, shape: Shape, corners: Array, sides: Array) -> list[tuple[Any, int]]:
        """The eight vertices of each window in a summed-area table, with alternating signs."""
        image, *start = self.xp.unravel_index(corners, shape)
        return [
            ((image, *(start[a] + far[a] * sides[:, a] for a in range(3))), (-1) ** sum(far))
            for far in np.ndindex(2, 2, 2)
        ]
