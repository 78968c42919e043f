"""The kernel set on the CPU: arranges arguments for the Numba loops and spreads them on threads."""

import math
from typing import Any

import numpy as np

from smre_gpu.backend.cpu import pointwise, stencils, windows
from smre_gpu.backend.kernels import HUGE, NEWTON_STEPS, ArrayKernels
from smre_gpu.backend.stencil import Stencil
from smre_gpu.backend.threads import run_split
from smre_gpu.core.arrays import Array, Box, Shape

_PIXELS_PER_WINDOW = 50
"""A listed window costs about as much as this many pixels; it only decides on threading."""


def _view(array: Array, *shape: int) -> Array:
    if not array.flags.c_contiguous:
        raise ValueError("kernels work in place and need C-contiguous arrays")
    return array.reshape(shape)


def _flat(*arrays: Array) -> list[Array]:
    return [_view(array, -1) for array in arrays]


def _rows(*arrays: Array) -> list[Array]:
    return [_view(array, *array.shape[:-4], -1, array.shape[-1]) for array in arrays]


def _like(array: Array, *numbers: float) -> list[Array]:
    return [array.dtype.type(number) for number in numbers]


def _layout(stencil: Stencil, image: Array) -> stencils.Layout:
    offsets, weights = stencil.taps
    _, depth, height, width = image.shape
    return depth, height, width, offsets, weights.astype(image.dtype), stencil.bounds


def _by_rows(image: Array) -> tuple[int, int]:
    return image.size // image.shape[-1], image.size


def _row_buffers(dual: Array) -> tuple[Shape, Any]:
    return (len(dual) + 3, dual.shape[-1]), dual.dtype


def _gaps(data: Array | None, like: Array) -> tuple[Array, bool]:
    return _view(like if data is None else data, -1), data is not None


def _strides(image: Array) -> tuple[int, int]:
    return image.shape[2] * image.shape[3], image.shape[3]


class NumbaKernels(ArrayKernels):
    def likelihood_step(
        self, point: Array, data: Array, dual: Array, step: float, relaxation: float, poisson: bool
    ) -> None:
        arguments = *_flat(point, data, dual), *_like(point, step, relaxation), poisson
        run_split(pointwise.likelihood_step, point.size, point.size, *arguments)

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
        # An absent parabola is the point, which is in the cache anyway, times zero.
        images = _flat(point, *((point, point) if parabola is None else parabola))
        presence, *numbers = _like(point, parabola is not None, step, relaxation, weight, floor)
        arguments = *images, presence, *_flat(dual), *numbers
        run_split(pointwise.level_step, point.size, point.size, *arguments)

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
        arrays = *_flat(point), *_rows(dual), _layout(stencil, point)
        numbers = _like(point, step, relaxation, shrink, 0 if radius >= HUGE else shrink / radius)
        run_split(
            stencils.norm_step, *_by_rows(point), *arrays, *numbers, scratch=_row_buffers(dual)
        )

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
        arrays = *_flat(point), *_rows(dual, level_dual), _layout(stencil, point)
        numbers = _like(point, step, level_step, relaxation, strength / step)
        arguments = *arrays, *numbers, NEWTON_STEPS[point.dtype.itemsize]
        run_split(stencils.curvature_step, *_by_rows(point), *arguments, scratch=_row_buffers(dual))

    def steered_step(
        self,
        point: Array,
        covariance: Array,
        dual: Array,
        stencil: Stencil,
        step: float,
        relaxation: float,
    ) -> None:
        arrays = *_flat(point), *_rows(covariance, dual), _layout(stencil, point)
        run_split(stencils.steered_step, *_by_rows(point), *arrays, *_like(point, step, relaxation))

    def difference_adjoint(
        self, dual: Array, stencil: Stencil, base: Array | None, out: Array
    ) -> None:
        bases, outs = _rows(out if base is None else base, out)
        arguments = *_flat(dual), _layout(stencil, out), bases, base is not None, outs
        run_split(stencils.difference_adjoint, *_by_rows(out), *arguments)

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
        batches = [_view(a, -1, transfer.size) for a in (direct, blurred, force, estimate)]
        arrays = *batches[:2], *_flat(transfer, inverse_metric), *batches[2:]
        arguments = *arrays, *_like(inverse_metric, relaxation)
        run_split(pointwise.spectral_step, transfer.size, 2 * direct.size, *arguments)

    def filter_spectrum(
        self, spectrum: Array, transfer: Array, scale: float, adjoint: bool
    ) -> None:
        arrays = _view(spectrum, -1, transfer.size), *_flat(transfer)
        scales = _like(spectrum.real, scale, -scale if adjoint else scale)
        run_split(pointwise.filter_spectrum, transfer.size, 2 * spectrum.size, *arrays, *scales)

    def descend(
        self,
        first: Array,
        second: Array | None,
        x: Array,
        predictor: Array,
        step: float,
        lead: bool,
    ) -> None:
        # With no second part, take the first twice at half the step.
        second, step = (first, step / 2) if second is None else (second, step)
        arguments = *_flat(first, second, x, predictor), *_like(x, step), lead
        run_split(pointwise.descend, x.size, x.size, *arguments)

    def running_sum(self, source: Array, axis: int, first: int, side: int, out: Array) -> None:
        if axis == 3:
            rows, sums = _rows(source, out)
            totals = (max(-first, 0) + out.shape[3] + max(first, 0) + max(side, 4),), np.float64
            run_split(
                windows.sum_along_rows, *_by_rows(out), rows, first, side, sums, scratch=totals
            )
            return
        width = math.prod(source.shape[axis + 1 :])
        rows, sums = _view(source, -1, width), _view(out, -1, width)
        arguments = rows, source.shape[axis], first, side, sums
        run_split(
            windows.sum_across_rows, len(rows), out.size, *arguments, scratch=((width,), np.float64)
        )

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
        row_worst = np.empty(_by_rows(out)[0])
        test = out.shape[1:3], corners, *_like(out, threshold), poisson
        arguments = *_rows(residual, mass), *test, *_rows(out), row_worst
        run_split(windows.window_excess, *_by_rows(out), *arguments)
        np.maximum(worst, row_worst.reshape(len(out), -1).max(axis=1), out=worst)

    def gather_windows(
        self, source: Array, data: Array | None, corners: Array, sides: Array, out: Array
    ) -> None:
        arguments = *_flat(source), *_gaps(data, source), _strides(source), corners, sides, out
        run_split(windows.gather_windows, out.size, out.size * _PIXELS_PER_WINDOW, *arguments)

    def scatter_windows(
        self, values: Array, data: Array | None, corners: Array, sides: Array, out: Array
    ) -> None:
        arguments = values, *_gaps(data, out), _strides(out), corners, sides, *_flat(out)
        run_split(windows.scatter_windows, out.size, values.size * _PIXELS_PER_WINDOW, *arguments)

    def gather_total(self, source: Array, data: Array, out: Array) -> None:
        row_sums = np.empty(_by_rows(source)[0])
        run_split(pointwise.gather_total, *_by_rows(source), *_rows(source, data), row_sums)
        row_sums.reshape(len(out), -1).sum(axis=1, out=out)

    def scatter_total(self, values: Array, data: Array, base: Array, out: Array) -> None:
        images = (_view(array, len(out), -1) for array in (data, base, out))
        run_split(pointwise.scatter_total, out[0].size, out.size, values, *images)

    def interval_step(
        self, sums: Array, table: Array, dual: Array, step: float, relaxation: float
    ) -> None:
        pointwise.interval_step(sums, table, dual, float(step), float(relaxation))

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
        arrays = sums, table, starts, neighbours, weights, dual, ahead, change, following
        run_split(
            windows.coupled_step, dual.size, weights.size, *arrays, float(step), float(momentum)
        )

    def movement(self, current: Array, previous: Array, frame: Box, out: Array) -> None:
        edges = [part.indices(n) for part, n in zip(frame, current.shape[1:], strict=True)]
        first, stop = (np.array([edge[end] for edge in edges]) for end in (0, 1))
        pointwise.movement(current, previous, first, stop, out)
