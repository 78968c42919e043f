"""The kernel set on a GPU: chooses each launch's grid and arranges its arguments.

An ADMM iteration of `steered` in float32 has four real FFTs and nine launches, one of them a clear.
The others move these bytes for each voxel of the padded grid:

                                     2D   3D
    `level_step`                     20   20
    `steered_step`                   52  100
    `likelihood_step`                16   16
    `gather_total`, `interval_step`   8    8
    `difference_adjoint`             20   32
    `scatter_total`                  12   12
    `spectral_step`                  38   38

Carried windows add `gather_windows`, a second `interval_step` and `scatter_windows`, with 12 bytes
for each of their pixels; `conservative` has nine small launches of `coupled_step` for that step.
PAPC has two `filter_spectrum` and a `descend` in place of `spectral_step`. The host waits for the
device only at checks, which come every 5 to 50 iterations.
"""

import math
from typing import Any

import numpy as np

from smre_gpu.backend.cuda.launcher import BLOCK, WARP, Launcher, require_size
from smre_gpu.backend.kernels import ArrayKernels
from smre_gpu.backend.stencil import Stencil
from smre_gpu.core.arrays import Array, Box, Shape

TILE = (BLOCK // WARP, WARP)

# Outputs per running sum: long enough to repay its first window, short enough to fill the device.
_ROW_SPAN = 512
_COLUMN_SPAN = 32
_SHORT_SIDE = 16
"""Up to this side, windows are summed directly. No default window of an image is longer."""


def _pieces(length: int, size: int) -> int:
    return -(-length // size)


def _lattice(stencil: Stencil, image: Array, extent: bool = True) -> tuple[Any, ...]:
    sizes = image.shape[0] * image.shape[1], *image.shape[1:]
    limits = (stencil.extent or (-1, -1, -1)) if extent else ()
    return *sizes, *limits, *stencil.axis_weights


class CudaKernels(ArrayKernels):
    def __init__(self, cupy: Any, launcher: Launcher) -> None:
        super().__init__(cupy)
        self._launch = launcher
        self._most_blocks = launcher.most_blocks

    def likelihood_step(
        self, point: Array, data: Array, dual: Array, step: float, relaxation: float, poisson: bool
    ) -> None:
        require_size(point.shape, data, dual)
        arguments = point, data, dual, point.size, step, relaxation, int(poisson)
        self._launch("likelihood_step", point.dtype, self._grid(point.size), *arguments)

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
        require_size(point.shape, dual, *(() if parabola is None else (parabola[0], parabola[1])))
        optional = (point, 0) if parabola is None else (parabola, 1)
        arguments = point, *optional, dual, point.size, step, relaxation, weight, floor
        self._launch("level_step", point.dtype, self._grid(point.size), *arguments)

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
        require_size((stencil.components, *point.shape), dual)
        numbers = *_lattice(stencil, point), step, relaxation, shrink, shrink / radius
        self._on_tiles("norm_step", point, stencil, point, dual, *numbers)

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
        require_size((stencil.components, *point.shape), dual)
        require_size(point.shape, level_dual)
        numbers = *_lattice(stencil, point), step, level_step, relaxation, strength / step
        self._on_tiles("curvature_step", point, stencil, point, dual, level_dual, *numbers)

    def steered_step(
        self,
        point: Array,
        covariance: Array,
        dual: Array,
        stencil: Stencil,
        step: float,
        relaxation: float,
    ) -> None:
        require_size((stencil.components, *point.shape), dual)
        require_size((2, *dual.shape), covariance)
        arguments = point, covariance, dual, *_lattice(stencil, point), step, relaxation
        self._on_tiles("steered_step", point, stencil, *arguments)

    def difference_adjoint(
        self, dual: Array, stencil: Stencil, base: Array | None, out: Array
    ) -> None:
        optional = (out, 0) if base is None else (base, 1)
        require_size((stencil.components, *out.shape), dual)
        require_size(out.shape, optional[0])
        arguments = dual, *optional, out, *_lattice(stencil, out, extent=False)
        self._on_tiles("difference_adjoint", out, stencil, *arguments)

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
        images, count = direct.size // transfer.size, transfer.size
        require_size((images, count), direct, blurred, force, estimate)
        require_size(transfer.shape, inverse_metric)
        arguments = direct, blurred, transfer, inverse_metric, force, estimate, images, count
        grid = self._grid(count, images)
        self._launch("spectral_step", inverse_metric.dtype, grid, *arguments, relaxation)

    def filter_spectrum(
        self, spectrum: Array, transfer: Array, scale: float, adjoint: bool
    ) -> None:
        images, count = spectrum.size // transfer.size, transfer.size
        require_size((images, count), spectrum)
        arguments = spectrum, transfer, images, count, scale, -scale if adjoint else scale
        self._launch("filter_spectrum", spectrum.real.dtype, self._grid(count, images), *arguments)

    def descend(
        self,
        first: Array,
        second: Array | None,
        x: Array,
        predictor: Array,
        step: float,
        lead: bool,
    ) -> None:
        optional = (first, 0) if second is None else (second, 1)
        require_size(x.shape, first, optional[0], predictor)
        arguments = first, *optional, x, predictor, x.size, step, int(lead)
        self._launch("descend", x.dtype, self._grid(x.size), *arguments)

    def running_sum(self, source: Array, axis: int, first: int, side: int, out: Array) -> None:
        require_size(source.shape, out)
        slabs, length = math.prod(source.shape[:axis]), source.shape[axis]
        width = math.prod(source.shape[axis + 1 :])
        if side <= _SHORT_SIDE:
            self._launch.over(
                "sum_short_windows", out.dtype, out.size, source, out, length, width, first, side
            )
        elif width == 1:
            span = max(_ROW_SPAN, WARP * _pieces(side, WARP))
            grid = self._grid(WARP * slabs * _pieces(length, span))
            arguments: tuple[int, ...] = slabs, length, first, side, span
            self._launch("sum_along_rows", out.dtype, grid, source, out, *arguments)
        else:
            span = max(_COLUMN_SPAN, 2 * side)
            grid = self._grid(slabs * _pieces(length, span) * width)
            arguments = slabs, length, width, first, side, span
            self._launch("sum_across_rows", out.dtype, grid, source, out, *arguments)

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
        require_size(out.shape, residual, mass)
        require_size(out.shape[:1], worst)
        grid = self._grid(WARP * out.shape[1] * out.shape[2], len(out))
        arguments = residual, mass, out, worst, *out.shape, *corners, threshold, int(poisson)
        self._launch("window_excess", out.dtype, grid, *arguments)

    def gather_windows(
        self, source: Array, data: Array | None, corners: Array, sides: Array, out: Array
    ) -> None:
        self._on_windows("gather_windows", source, out, source, data, corners, sides, out)

    def scatter_windows(
        self, values: Array, data: Array | None, corners: Array, sides: Array, out: Array
    ) -> None:
        self._on_windows("scatter_windows", out, values, values, data, corners, sides, out)

    def gather_total(self, source: Array, data: Array, out: Array) -> None:
        images, count = out.size, source.size // out.size
        require_size((images, count), source, data)
        out.fill(0)
        # Several elements per thread, so that few blocks meet at each atomic.
        grid = self._grid(_pieces(count, 16), images)
        self._launch("gather_total", source.dtype, grid, source, data, out, images, count)

    def scatter_total(self, values: Array, data: Array, base: Array, out: Array) -> None:
        images, count = values.size, out.size // values.size
        require_size((images, count), data, base, out)
        grid = self._grid(count, images)
        self._launch("scatter_total", out.dtype, grid, values, data, base, out, images, count)

    def interval_step(
        self, sums: Array, table: Array, dual: Array, step: float, relaxation: float
    ) -> None:
        require_size(dual.shape, sums)
        require_size((4, dual.size), table)
        arguments = sums, table, dual, dual.size, step, relaxation
        self._launch("interval_step", dual.dtype, self._grid(dual.size), *arguments)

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
        require_size(dual.shape, sums, ahead, change, following, starts[1:])
        require_size((4, dual.size), table)
        require_size(weights.shape, neighbours)
        arrays = sums, table, starts, neighbours, weights, dual, ahead, change, following
        self._launch.over("coupled_step", dual.dtype, dual.size, *arrays, step, momentum)

    def movement(self, current: Array, previous: Array, frame: Box, out: Array) -> None:
        require_size(current.shape, previous)
        require_size((2, len(current)), out)
        spans = [range(n)[part] for part, n in zip(frame, current.shape[1:], strict=True)]
        corner = int(np.ravel_multi_index([span.start for span in spans], current.shape[1:]))
        out.fill(0)
        grid = self._grid(WARP * len(spans[0]) * len(spans[1]), len(current))
        arguments = current, previous, out, *current.shape, corner, *map(len, spans)
        self._launch("movement", current.dtype, grid, *arguments)

    def _grid(self, threads: int, images: int = 1) -> tuple[int, int]:
        return min(_pieces(threads, BLOCK), self._most_blocks), min(images, self._most_blocks)

    def _on_tiles(self, name: str, image: Array, stencil: Stencil, *arguments: Any) -> None:
        batch, depth, height, width = image.shape
        kind = 0 if stencil.order == 1 else 1 + stencil.centred
        looped = (min(n, self._most_blocks) for n in (_pieces(height, TILE[0]), batch * depth))
        grid = _pieces(width, TILE[1]), *looped
        self._launch(name, image.dtype, grid, *arguments, template=(stencil.ndim, kind))

    def _on_windows(self, name: str, image: Array, per_window: Array, *arrays: Array) -> None:
        source, data, corners, sides, out = arrays
        optional = (image, 0) if data is None else (data, 1)
        require_size(image.shape, optional[0])
        require_size(per_window.shape, corners)
        require_size((corners.size, 3), sides)
        arguments = source, *optional, corners, sides, out, corners.size, *image.shape[2:]
        self._launch(name, image.dtype, self._grid(WARP * corners.size), *arguments)
