"""Calling the compiled layers: checking their arrays, and listing where each cell's inputs lie."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from smre_gpu.arrays import Array, Shape
from smre_gpu.backend.cpu import layers
from smre_gpu.backend.cpu.vectors import LANES
from smre_gpu.backend.network.kernels import Layer, Pattern
from smre_gpu.backend.threads import run_split

_EVERYWHERE = 62
"""So many halvings leave one cell, which serves as the gate of a layer that has none."""


def apply_layer(
    layer: Layer,
    source: Array,
    gate: Array | None,
    base: Array | None,
    keep: float,
    out: Array,
    first_plane: int = 0,
) -> None:
    """Fill `out`. For a layer across planes, it may hold only those from `first_plane` on."""
    _require_fit(source, layer, gate, base, out)
    batch, depth, height, width, outputs = out.shape
    inputs = source.shape[4]
    ends = (
        source.reshape(-1),
        np.float32(0 if layer.rectify else -np.inf),
        np.ones(inputs, np.float32) if gate is None else gate.reshape(-1),
        _EVERYWHERE if gate is None else int(math.log2(source.shape[2] // gate.shape[2])),
        source.shape[3],
        inputs,
        layer.bias,
        np.zeros(LANES, np.float32) if base is None else base.reshape(-1),
        int(base is not None),
        np.float32(keep),
        out.reshape(-1),
        outputs,
    )
    if layer.pattern == Pattern.SQUARE:
        rows, columns = _tiles(batch * depth, height), _tiles(1, width)
        loop, count, parts = layers.convolve, len(rows) * len(columns), layers.WIDE**2
        where: tuple[Array, ...] = rows.reshape(-1), columns.reshape(-1), len(columns)
    else:
        table = _parts(layer.pattern, (*source.shape[:2], height))
        table = table[first_plane * height :][: batch * depth * height]
        loop, (count, parts, _) = layers.combine, table.shape
        where = table.reshape(-1), parts, width

    def run(first: int, stop: int) -> None:
        scratch = aligned((parts * layers.ROWS * (inputs + outputs),))
        scratch.fill(0)  # Rows past the last cell are multiplied too, and must not be subnormal.
        loop(first, stop, layer.matrix.reshape(-1), *where, *ends, scratch)

    run_split(run, count, 2 * batch * depth * source[0, 0].size)


def aligned(shape: Shape, allocate: Callable[..., Array] = np.empty) -> Array:
    """An array in which no vector straddles two cache lines."""
    room = allocate(math.prod(shape) + LANES, np.float32)
    start = -(room.ctypes.data // room.itemsize) % LANES
    return room[start : start + math.prod(shape)].reshape(shape)


def _require_fit(
    source: Array, layer: Layer, gate: Array | None, base: Array | None, out: Array
) -> None:
    """The loops check no bounds."""
    arrays = [a for a in (source, layer.matrix, layer.bias, gate, base, out) if a is not None]
    cells = layers.WIDE**2 if layer.pattern == Pattern.SQUARE else (1, 9, 4, 2)[layer.pattern]
    if (
        any(a.dtype != np.float32 or not a.flags.c_contiguous for a in arrays)
        or source.shape[4] % LANES
        or layer.matrix.size != cells * source.shape[4] * layer.bias.size
        or out.shape[2:] != layer.output_shape(source)[2:]
        or (base is not None and base.shape != out.shape)
        or (gate is not None and gate.size * (source.shape[2] // gate.shape[2]) ** 2 != source.size)
    ):
        raise ValueError(f"a layer cannot take arrays of {[(a.shape, a.dtype) for a in arrays]}")


@lru_cache(64)
def _tiles(planes: int, length: int) -> Array:
    """For each tile along an axis, plane by plane: its inputs, and then its outputs or -1."""
    starts, planes_before = np.arange(0, length, layers.TILE)[:, None], np.arange(planes)
    offsets, outputs = length * planes_before[:, None, None], starts + np.arange(layers.TILE)
    inputs = offsets + (starts + np.arange(-1, layers.WIDE - 1)) % length
    both = np.concatenate([inputs, np.where(outputs < length, offsets + outputs, -1)], axis=2)
    return both.reshape(-1, both.shape[2]).astype(np.int64)


@lru_cache(64)
def _parts(pattern: Pattern, shape: Shape) -> Array:
    """The table that `layers.combine` takes, for outputs of `(batch, z, y)`."""
    rows = np.arange(math.prod(shape)).reshape(shape)
    parts: list[tuple[Array, int, Array]] = [(rows, 0, -1)]
    if pattern == Pattern.HALVING:
        parts = [(2 * rows + y, x, -1) for y in (0, 1) for x in (0, 1)]
    elif pattern == Pattern.ACROSS:
        parts = [(np.roll(rows, -1, 1), 0, rows), (rows, 0, np.roll(rows, 1, 1))]
    table = np.array([np.broadcast_arrays(*part) for part in parts], np.int64)
    return np.ascontiguousarray(table.reshape(len(parts), 3, -1).transpose(2, 0, 1))
