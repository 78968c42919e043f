"""The learned prior's kernels on the CPU: compiled layers, and NumPy on cache-sized bands."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from smre_gpu.arrays import Array, Shape
from smre_gpu.backend.cpu import layers
from smre_gpu.backend.cpu.jit import compiled
from smre_gpu.backend.cpu.layer_calls import aligned, apply_layer
from smre_gpu.backend.cpu.steps import can_fuse, fused
from smre_gpu.backend.network.kernels import CONTEXT, Block, Layer, NetworkKernels, Pattern, Slab
from smre_gpu.backend.network.steps import OUTPUTS, Step
from smre_gpu.backend.threads import run_split

_BAND = 40_000
"""Numbers per band of one array. Smaller bands spend their time in Python, under its lock."""
_WORTH_COMPILING = 200_000
"""On fewer pixels, compiled pointwise steps would save little and slow a first run."""
_SLAB_PIXELS = 300_000
"""A slab of about this many pixels stays in the outer cache from one step to the next."""


def _in_bands(work: Callable[[slice], None], count: int, size: int, band: int = _BAND) -> None:
    """Call `work` on short slices of `range(count)`, whose items hold `size` numbers in all."""
    length = max(band * count // size, 1)

    def loop(first: int, stop: int) -> None:
        for start in range(first * length, stop * length, length):
            work(slice(start, min(start + length, count)))

    run_split(loop, -(-count // length), size)


def _positive(values: Array) -> Array:
    # Against a row of zeros NumPy uses vector instructions, and against the number 0 it does not.
    return np.maximum(values, np.zeros(values.shape[-2:], values.dtype))


def _saturate(values: Array) -> None:
    def work(band: slice) -> None:
        with np.errstate(over="ignore"):
            np.divide(2, 1 + np.exp(-values[band]), out=values[band])

    _in_bands(work, values.size, values.size, 2 * _BAND)


class CpuNetworkKernels(NetworkKernels):
    def __init__(self) -> None:
        super().__init__(np)

    def arranged(self, matrix: Array, pattern: Pattern) -> Array:
        panels = layers.in_panels(
            layers.transformed(matrix) if pattern == Pattern.SQUARE else matrix
        )
        out = aligned(panels.shape)
        out[...] = panels
        return out

    def layer(
        self,
        source: Array,
        layer: Layer,
        gate: Array | None = None,
        base: Array | None = None,
        keep: float = 1.0,
    ) -> Array:
        if layer.saturate:
            out = self.layer(source, replace(layer, saturate=False), gate)
            _saturate(out.reshape(-1))
            if base is None:
                return out
            return np.add(out, keep * base, out=out if base is source else base)
        shape = layer.output_shape(source)
        out = aligned(shape) if base is None or base is source else base
        apply_layer(layer, source, gate, base, keep, out)
        return out

    def zeros(self, shape: Shape) -> Array:
        return aligned(shape, np.zeros)

    def slabs(self, shape: Shape) -> list[Slab]:
        batch, depth, height, width = shape
        planes = -(-_SLAB_PIXELS // (height * width))
        if planes >= depth:
            return [(images, slice(None)) for images in _runs(batch, planes // depth)]
        return list(itertools.product(_runs(batch, 1), _runs(depth, planes)))

    def block(self, source: Array, block: Block, gate: Array | None = None) -> Array:
        """A deep stack goes slab by slab and in place, which spares a second array as large."""
        batch, depth, height, width, _ = source.shape
        runs = _runs(depth, -(-_SLAB_PIXELS // (4 * height * width)))
        if len(runs) < 3:
            return super().block(source, block, gate)

        def mixed(stack: Array, planes: slice) -> Array:
            out = aligned(stack[:, planes].shape)
            apply_layer(block.across, stack, None, stack[:, planes], 1.0, out, planes.start)
            return out

        for image in _runs(batch, 1):
            stack = source[image]
            # A slab is overwritten only after both of its neighbours have read it.
            last, following = mixed(stack, runs[-1]), mixed(stack, runs[0])
            for number, planes in enumerate(runs, 1):
                current = following
                following = mixed(stack, runs[number]) if number < len(runs) - 1 else last
                own_gate = None if gate is None else gate[image, planes]
                apply_layer(block.within, current, own_gate, current, 1.0, stack[:, planes])
        return source

    def add_coarse(self, fine: Array, coarse: Array) -> None:
        rows, channels = math.prod(coarse.shape[:3]), coarse.shape[4]
        sums = fine.reshape(rows, 2, -1, 2, channels)
        run_split(_add_to_four, rows, fine.size, sums, coarse.reshape(rows, -1, channels))

    def neighbourhood(self, source: Array) -> Array:
        out, (height, width) = np.empty_like(source), source.shape[2:4]
        planes, sums = (a.reshape(-1, *source.shape[2:]) for a in (source, out))
        columns = np.arange(-(CONTEXT // 2), width + CONTEXT // 2) % width

        def work(band: slice) -> None:
            rows = np.arange(band.start - CONTEXT // 2, band.stop + CONTEXT // 2) % height
            wide, count = _positive(planes.take(rows, axis=1)), band.stop - band.start
            wide = np.take(sum(wide[:, k : k + count] for k in range(CONTEXT)), columns, axis=2)
            sums[:, band] = sum(wide[:, :, k : k + width] for k in range(CONTEXT)) / CONTEXT**2

        _in_bands(work, height, source.size, 4 * _BAND)
        return out

    def to_cells(self, images: Array) -> Array:
        count, batch, depth, height, width = images.shape
        cells = aligned((batch, depth, height // 2, width // 2, 4 * count))
        _swap_cells(images, cells, True)
        return cells

    def from_cells(self, cells: Array) -> Array:
        batch, depth, height, width, channels = cells.shape
        images = np.empty((channels // 4, batch, depth, 2 * height, 2 * width), cells.dtype)
        _swap_cells(images, cells, False)
        return images

    def pointwise(self, step: Step, *arguments: Array) -> Array:
        first = arguments[0]
        if first.size >= _WORTH_COMPILING and can_fuse(step, arguments):
            return fused(step, arguments)
        out = np.empty((OUTPUTS[step], first.size), first.dtype)
        flat = [a.reshape(-1) if np.ndim(a) else a for a in arguments]

        def work(band: slice) -> None:
            for k, values in enumerate(step(*(a[band] if np.ndim(a) else a for a in flat))):
                out[k, band] = values

        _in_bands(work, first.size, first.size)
        return out.reshape(-1, *first.shape)

    def wiener(self, spectrum: Array, transfer: Array, scale: float, damping: float) -> Array:
        source, gains = spectrum.reshape(-1, transfer.size), transfer.reshape(-1)
        out, wiener = np.empty_like(source), super().wiener

        def work(band: slice) -> None:
            out[:, band] = wiener(source[:, band], gains[band], scale, damping)

        _in_bands(work, transfer.size, 2 * spectrum.size)
        return out.reshape(spectrum.shape)

    def smooth(self, spectrum: Array, depths: Array, rows: Array, columns: Array) -> Array:
        weights = (depths[:, :, None] * rows[:, None]).reshape(len(rows), -1).T
        source = spectrum.reshape(len(spectrum), len(weights), -1).view(columns.dtype)
        out, twice = np.empty_like(source), np.repeat(columns, 2, axis=1)

        def work(band: slice) -> None:
            np.multiply(source[:, band], weights[band] @ twice, out=out[:, band])

        _in_bands(work, len(weights), source.size)
        return out.view(spectrum.dtype).reshape(spectrum.shape)


def _runs(count: int, length: int) -> list[slice]:
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]


def _swap_cells(images: Array, cells: Array, to_cells: bool) -> None:
    """Two numbers move as one item, which halves the items."""
    pairs = images.view(np.int64).reshape(len(images), -1, 2, cells.shape[3])
    places = cells.view(np.int64).reshape(-1, cells.shape[3], 2 * len(images))
    run_split(_swap_pairs, len(places), cells.size, pairs, places, to_cells)


@compiled
def _swap_pairs(first: int, stop: int, images: Array, cells: Array, to_cells: bool) -> None:
    for row in range(first, stop):
        for k in range(cells.shape[2]):
            line, channel = images[k // 2, row, k % 2], cells[row, :, k]
            source, target = (line, channel) if to_cells else (channel, line)
            for x in range(len(line)):
                target[x] = source[x]


@compiled
def _add_to_four(first: int, stop: int, fine: Array, coarse: Array) -> None:
    for row in range(first, stop):
        for y in range(2):
            for x in range(2 * coarse.shape[1]):
                target, source = fine[row, y, x // 2, x % 2], coarse[row, x // 2]
                for channel in range(len(target)):
                    target[channel] += source[channel]
