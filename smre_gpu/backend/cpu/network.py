"""The learned prior's kernels on the CPU: NumPy on bands that fit the cache, over all threads."""

import math
from collections.abc import Callable

import numpy as np

from smre_gpu.backend.arrays import Array
from smre_gpu.backend.cpu import winograd
from smre_gpu.backend.network.kernels import CONTEXT, Layer, NetworkKernels, Pattern
from smre_gpu.backend.network.steps import OUTPUTS, Step
from smre_gpu.backend.threads import run_split

_BAND = 40_000
"""Numbers per band of one array. Smaller bands spend their time in Python, under its lock."""


def _in_bands(work: Callable[[slice], None], count: int, size: int, band: int = _BAND) -> None:
    """Call `work` on short slices of `range(count)`, whose items hold `size` numbers in all."""
    length = max(band * count // size, 1)

    def loop(first: int, stop: int) -> None:
        for start in range(first * length, stop * length, length):
            work(slice(start, min(start + length, count)))

    run_split(loop, -(-count // length), size)


def _rows(array: Array) -> Array:
    return array.reshape(-1, *array.shape[3:])


def _positive(values: Array, out: Array | None = None) -> Array:
    # Against a row of zeros NumPy uses vector instructions, and against the number 0 it does not.
    return np.maximum(values, np.zeros(values.shape[-2:], values.dtype), out=out)


class CpuNetworkKernels(NetworkKernels):
    def __init__(self) -> None:
        super().__init__(np)

    def arranged(self, matrix: Array, pattern: Pattern) -> Array:
        return winograd.transformed(matrix) if pattern == Pattern.SQUARE else matrix

    def layer(
        self,
        source: Array,
        layer: Layer,
        gate: Array | None = None,
        base: Array | None = None,
        keep: float = 1.0,
    ) -> Array:
        fresh = base is None or base is source
        out = np.empty(layer.output_shape(source), source.dtype) if fresh else base

        def store(index: tuple[slice, ...], values: Array, view: Callable[[Array], Array]) -> None:
            if layer.saturate:
                values = 1 + np.tanh(values / 2)
            if base is None:
                view(out)[index] = values
            else:
                kept = view(base)[index]
                np.add(values, kept if keep == 1 else keep * kept, out=view(out)[index])

        (_convolve if layer.pattern == Pattern.SQUARE else _multiply)(source, layer, gate, store)
        return out

    def add_coarse(self, fine: Array, coarse: Array) -> None:
        rows = _rows(coarse)
        pairs = fine.reshape(len(rows), 2, *fine.shape[3:])

        def work(band: slice) -> None:
            pairs[band] += np.repeat(rows[band], 2, axis=1)[:, None]

        _in_bands(work, len(rows), fine.size, 2 * _BAND)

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
        cells = np.empty((batch, depth, height // 2, width // 2, 4 * count), images.dtype)
        _copy_pairs(_pairs_of_cells(cells), _pairs_of_images(images))
        return cells

    def from_cells(self, cells: Array) -> Array:
        batch, depth, height, width, channels = cells.shape
        images = np.empty((channels // 4, batch, depth, 2 * height, 2 * width), cells.dtype)
        _copy_pairs(_pairs_of_images(images), _pairs_of_cells(cells))
        return images

    def pointwise(self, step: Step, *arguments: Array) -> Array:
        first = arguments[0]
        out = np.empty((OUTPUTS[step], first.size), first.dtype)
        flat = [a.reshape(-1) if np.ndim(a) else a for a in arguments]

        def work(band: slice) -> None:
            for k, values in enumerate(step(*(a[band] if np.ndim(a) else a for a in flat))):
                out[k, band] = values

        _in_bands(work, first.size, first.size)
        return out.reshape(-1, *first.shape)

    def respond(
        self, spectrum: Array, transfer: Array, scale: float, damping: float | None, adjoint: bool
    ) -> Array:
        source, gains = spectrum.reshape(-1, transfer.size), transfer.reshape(-1)
        out, respond = np.empty_like(source), super().respond

        def work(band: slice) -> None:
            out[:, band] = respond(source[:, band], gains[band], scale, damping, adjoint)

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


Store = Callable[[tuple[slice, ...], Array, Callable[[Array], Array]], None]


def _multiply(source: Array, layer: Layer, gate: Array | None, store: Store) -> None:
    """Any layer but a square one, on bands of rows."""
    rows, (_, depth, height, width, _) = _rows(source), layer.output_shape(source)
    bias = np.tile(layer.bias, (width, 1))
    factor = 1 if gate is None else source.shape[2] // gate.shape[2]

    def read(index: Array) -> Array:
        values = _positive(rows[index]) if layer.rectify else rows[index]
        if gate is None:
            return values
        return values * np.repeat(_rows(gate)[np.arange(len(rows))[index] // factor], factor, 1)

    def work(band: slice) -> None:
        if layer.pattern == Pattern.HALVING:
            pairs = read(slice(2 * band.start, 2 * band.stop)).reshape(
                -1, 2, width, 2 * rows.shape[2]
            )
            parts = [pairs[:, 0], pairs[:, 1]]
        elif layer.pattern == Pattern.ACROSS:
            stack, place = np.divmod(np.arange(band.start, band.stop), depth * height)
            after, before = (
                read(stack * depth * height + (place + k) % (depth * height))
                for k in (height, -height)
            )
            here = read(band)
            parts = [np.subtract(after, here, out=after), np.subtract(here, before, out=before)]
        else:
            parts = [read(band)]
        values = bias
        for part, matrix in zip(parts, np.split(layer.matrix, len(parts)), strict=True):
            product = part @ matrix
            values = np.add(product, values, out=product)
        store((band,), values, _rows)

    _in_bands(work, math.prod(source.shape[:2]) * height, source.size)


def _planes(array: Array) -> Array:
    return array.reshape(-1, *array.shape[2:])


def _convolve(source: Array, layer: Layer, gate: Array | None, store: Store) -> None:
    """A square layer, on blocks of whole rows: some of one plane, or all of several."""
    planes = _planes(source)
    count, height, width, channels = planes.shape
    wanted = max(round(1.5 * _BAND / (width * channels * winograd.TILE)), 1) * winograd.TILE
    pieces = -(-height // wanted)
    tall = -(-height // (pieces * winograd.TILE)) * winograd.TILE
    deep = min(max(wanted // tall, 1), count)
    corners = [(p, y) for p in range(0, count, deep) for y in range(0, height, tall)]

    def loop(first: int, stop: int) -> None:
        block = winograd.Block(deep, tall, width, layer.matrix)
        zeros = np.zeros((width, channels), source.dtype)
        for plane, top in corners[first:stop]:
            which, rows = slice(plane, plane + deep), np.arange(top - 1, top + tall + 1) % height
            inside = 0 < top < height - tall
            values = planes[which, top - 1 : top + tall + 1] if inside else planes[which, rows]
            inputs = block.inputs[: len(values)]
            middle = inputs[:, :, 1 : width + 1]
            if layer.rectify:
                np.maximum(values, zeros, out=middle)
            else:
                middle[...] = values
            if gate is not None:
                factor = height // gate.shape[2]
                middle *= np.repeat(_planes(gate)[which, rows // factor], factor, axis=2)
            inputs[:, :, 0], inputs[:, :, width + 1] = middle[:, :, -1], middle[:, :, 0]
            result = block.convolved(layer.bias)[: len(values), : height - top, :width]
            store((which, slice(top, top + tall)), result, _planes)

    run_split(loop, len(corners), source.size)


def _as_pairs(array: Array) -> Array:
    """Two numbers as one item, which halves the items that a strided copy moves."""
    return array.view(np.result_type(array.dtype, np.complex64))


def _pairs_of_images(images: Array) -> Array:
    return _as_pairs(images).reshape(len(images), -1, 2, images.shape[-1] // 2)


def _pairs_of_cells(cells: Array) -> Array:
    return (
        _as_pairs(cells).reshape(-1, cells.shape[3], cells.shape[4] // 4, 2).transpose(2, 0, 3, 1)
    )


def _copy_pairs(target: Array, source: Array) -> None:
    def work(band: slice) -> None:
        for image, row in np.ndindex(len(source), 2):
            target[image, band, row] = source[image, band, row]

    _in_bands(work, source.shape[1], source.size)
