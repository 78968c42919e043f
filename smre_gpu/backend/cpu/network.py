"""The learned prior's kernels on the CPU, with its filters as compiled loops over rows."""

from collections.abc import Sequence

import numpy as np

from smre_gpu.backend.cpu.jit import compiled, inlined
from smre_gpu.backend.cpu.layers import in_panels
from smre_gpu.backend.cpu.stages import aligned_copy, swept
from smre_gpu.backend.cpu.steps import can_fuse, fill_vectors, fused
from smre_gpu.backend.network import BIN, Layer, NetworkKernels, Stage, Taps
from smre_gpu.backend.steps import Step
from smre_gpu.backend.threads import run_split
from smre_gpu.core.arrays import Array

_FUSED_TAPS = 9
"""Up to so many taps over planes and rows together, one pass is quicker than two."""

_WORTH_COMPILING = 50_000
"""On fewer pixels, compiled pointwise steps would save little and slow a first run."""


def _smoothed(images: Array, axial: Taps, lateral: Taps) -> Array:
    source = np.ascontiguousarray(images).reshape(-1, *images.shape[-3:])
    out, width = np.empty_like(source), images.shape[-1]
    taps = (np.array(along, source.dtype) for along in (axial, lateral))
    scratch = (width + len(lateral),), source.dtype
    work = source.size * len(axial) * len(lateral)
    run_split(_smooth, source.size // width, work, source, *taps, out, scratch=scratch)
    return out.reshape(images.shape)


def _means_of_row_sums(sums: Array) -> Array:
    """The means over bins, from sums over their rows."""
    out = np.empty((*sums.shape[:-1], sums.shape[-1] // BIN), sums.dtype)
    run_split(_average, out.size, sums.size, sums.reshape(-1), out.reshape(-1))
    return out


@inlined
def _add_scaled(total: Array, values: Array, factor: float) -> None:
    for x in range(len(total)):
        total[x] += factor * values[x]


@inlined
def _clear(values: Array) -> None:
    for x in range(len(values)):
        values[x] = 0


@compiled
def _smooth(
    first: int, stop: int, source: Array, axial: Array, lateral: Array, out: Array, line: Array
) -> None:
    (_, depth, height, width), reach = source.shape, len(lateral) // 2
    inner = line[reach : reach + width]
    for row in range(first, stop):
        image, z, y = row // (depth * height), row // height % depth, row % height
        _clear(inner)
        for i in range(len(axial)):
            plane = source[image, (z + i - len(axial) // 2) % depth]
            for j in range(len(lateral)):
                _add_scaled(inner, plane[(y + j - reach) % height], axial[i] * lateral[j])
        for k in range(reach):
            line[k], line[reach + width + k] = inner[(k - reach) % width], inner[k % width]
        _clear(out[image, z, y])
        for j in range(len(lateral)):
            _add_scaled(out[image, z, y], line[j:], lateral[j])


@compiled
def _enlarge(first: int, stop: int, source: Array, shares: Array, out: Array, line: Array) -> None:
    _, height, width = source.shape
    for row in range(first, stop):
        plane, y = source[row // (BIN * height)], row % (BIN * height) - BIN // 2
        above, below, inner = plane[y // BIN % height], plane[(y // BIN + 1) % height], line[1:]
        share, target = shares[y % BIN], out[row]
        for x in range(width):
            inner[x] = above[x] + share * (below[x] - above[x])
        line[0], inner[width] = inner[width - 1], inner[0]
        for x in range(width):
            for k in range(BIN):
                left = x + (k >= BIN // 2)
                step = line[left + 1] - line[left]
                target[BIN * x + k] = line[left] + shares[(k + BIN // 2) % BIN] * step


@compiled
def _average(first: int, stop: int, sums: Array, out: Array) -> None:
    source, target = sums[BIN * first :], out[first:stop]
    for x in range(len(target)):
        total = source[BIN * x]
        for k in range(1, BIN):
            total += source[BIN * x + k]
        target[x] = total * np.float32(1 / BIN**2)


@compiled
def _wiener(
    first: int, stop: int, source: Array, transfer: Array, out: Array, scale: float, damping: float
) -> None:
    for row in range(first, stop):
        values, gains, target = source[row], transfer[row % len(transfer)], out[row]
        for x in range(len(target) // 2):
            a, b, c, d = values[2 * x], values[2 * x + 1], gains[2 * x], gains[2 * x + 1]
            factor = scale / (c * c + d * d + damping)
            target[2 * x], target[2 * x + 1] = factor * (a * c + b * d), factor * (b * c - a * d)


class CpuNetworkKernels(NetworkKernels):
    def __init__(self) -> None:
        super().__init__(np)

    def arranged(self, layers: Sequence[Layer], matrices: Sequence[Array]) -> Array:
        return aligned_copy(np.concatenate([*map(in_panels, layers, matrices)], axis=None))

    def improved(
        self,
        stage: Stage,
        setting: Array,
        images: Sequence[Array],
        gains: Sequence[float],
        least_share: float,
    ) -> Array:
        setting = np.ascontiguousarray(setting)
        if fill_vectors(images):
            return swept(stage, setting, images, (*gains, least_share))
        # A periodic image is the same when repeated, and is then a vector wide.
        twice = [np.tile(a, 2) if np.ndim(a) else a for a in images]
        if not fill_vectors(twice):
            raise ValueError("a stage takes equal images in single precision")
        wide = swept(stage, np.tile(setting, (2, 1)), twice, (*gains, least_share))
        return np.ascontiguousarray(wide[..., : images[0].shape[-1]])

    def pointwise(self, step: Step, *arguments: Array) -> Array:
        if arguments[0].size >= _WORTH_COMPILING and can_fuse(step, arguments):
            return fused(step, arguments)
        return super().pointwise(step, *arguments)

    def binned(self, step: Step, *arguments: Array) -> Array:
        if arguments[0].size >= _WORTH_COMPILING and can_fuse(step, arguments):
            return _means_of_row_sums(fused(step, arguments, BIN))
        return super().binned(step, *arguments)

    def enlarged(self, coarse: Array) -> Array:
        *planes, height, width = coarse.shape
        source = np.ascontiguousarray(coarse).reshape(-1, height, width)
        out = np.empty((len(source) * height * BIN, width * BIN), coarse.dtype)
        shares = ((np.arange(BIN) + 0.5) / BIN).astype(coarse.dtype)
        scratch = (width + 2,), coarse.dtype
        run_split(_enlarge, len(out), out.size, source, shares, out, scratch=scratch)
        return out.reshape(*planes, height * BIN, width * BIN)

    def smoothed(self, images: Array, axial: Taps, lateral: Taps) -> Array:
        axial = axial if images.shape[-3] > 1 else (1.0,)
        if len(axial) > 1 and len(axial) * len(lateral) > _FUSED_TAPS:
            images, axial = _smoothed(images, axial, (1.0,)), (1.0,)
        return _smoothed(images, axial, lateral)

    def wiener(self, spectrum: Array, transfer: Array, scale: float, damping: float) -> Array:
        out, real = np.empty_like(spectrum), spectrum.real.dtype.type
        arrays = (a.view(real).reshape(-1, 2 * a.shape[-1]) for a in (spectrum, transfer, out))
        rows = out.size // out.shape[-1]
        run_split(_wiener, rows, 2 * out.size, *arrays, real(scale), real(damping))
        return out
