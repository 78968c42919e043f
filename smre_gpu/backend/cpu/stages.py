"""A whole stage of the network in one compiled loop, which follows the calls of a sweep."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from smre_gpu.backend import steps
from smre_gpu.backend.cpu import layers, sweeps
from smre_gpu.backend.cpu.layers import SETTINGS, Row
from smre_gpu.backend.cpu.steps import flattened, on_vectors
from smre_gpu.backend.cpu.sweeps import CELL, TILE, Call, Sweep, pitch_of, plan_sweep
from smre_gpu.backend.cpu.vectors import (
    LANES,
    Index,
    Memory,
    Vector,
    aligned,
    emitted,
    span,
    transposed,
    vector_starts,
    when,
)
from smre_gpu.backend.network import Pattern, Stage, bias_starts
from smre_gpu.backend.threads import own_share, run_split, threads_for
from smre_gpu.core.arrays import Array, Shape

_WHOLE_ARRAYS, _RINGS, _RING_ROWS = 15, 23, 1700
"""With no steps, the layers need room for so many images. In steps, there are so many rings, which
hold at least so many image rows together."""
_CACHED_PIXELS = 100_000
"""So small a volume stays in the cache as a whole."""
_LEAST_STRIP = 128
"""In rows. Each strip makes about 45 rows of its neighbours' again."""
_OWN_STEP, _SHARED_STEP = 30_000, 300_000
"""The numbers that a thread makes in one call: few enough for its cache where it sweeps alone, and
else enough to be worth the wait for the others."""
_MOST_UNEVEN = 1.15
"""Threads take whole planes if none then gets more than so many times its share."""
_AHEAD = 64 * LANES
"""A ring is asked for so many numbers before they are written."""
_LAYERS = {
    Pattern.POINT: layers.gates,
    Pattern.SQUARE: layers.square,
    Pattern.HALVING: layers.halving,
    Pattern.ACROSS: layers.across,
    Pattern.DOUBLING: layers.doubling,
    Pattern.AROUND: layers.around,
}


def swept(stage: Stage, setting: Array, images: Sequence[Array], numbers: Sequence[float]) -> Array:
    """The specimen after a stage. `numbers` are the two gains and the least share."""
    x, threads = images[0], own_share(threads_for(images[0].size))
    _require_fit(stage, setting, x.shape)
    (batch, depth, height, width), out = x.shape, np.empty_like(x)
    whole = _goes_whole(x.shape[1:])

    def plan(rows: tuple[int, int], numbers_a_call: int) -> Sweep:
        step = TILE * max(round(numbers_a_call / (TILE * depth * width * CELL)), 1)
        return plan_sweep(stage.layers, x.shape[1:], rows, None if whole else step)

    def caller(image: int, sweep: Sweep) -> Callable[[int, int, int, Array, Array], None]:
        own = flattened([*(a[image] if np.ndim(a) else a for a in images), *numbers])
        arrays = stage.matrices, stage.biases, setting[image].reshape(-1), out[image].reshape(-1)
        fixed = sweep.pitch, depth, height, *arrays, _aligned_zeros(sweep.room), *own
        return lambda first, stop, parts, calls, scratch: _follow(
            first, stop, parts, calls.reshape(-1), len(calls), scratch, *fixed
        )

    def scratch() -> Array:
        return _aligned_zeros(layers.scratch_size(stage.layers, width))

    if depth > 1 and threads > batch:
        # A stack's calls are long enough for the threads to share each of them. Those that take
        # whole planes need to wait for each other only between groups of calls.
        by_planes = threads * math.ceil(depth / threads) <= _MOST_UNEVEN * depth
        sweep = plan((0, height), _OWN_STEP if by_planes else threads * _SHARED_STEP)
        parts, rooms = depth if by_planes else threads, [scratch() for _ in range(threads)]

        def share(first: int, stop: int, run: Callable[..., None], calls: Array) -> None:
            run(parts * first // threads, parts * stop // threads, parts, calls, rooms[first])

        for image in range(batch):
            run = caller(image, sweep)
            for calls in sweep.groups if by_planes else sweep.calls[:, None]:
                run_split(share, threads, x.size, run, calls)
        return out
    strips = 1 if whole else max(min(math.ceil(threads / batch), height // _LEAST_STRIP), 1)
    # Strips start on the coarsest tiles, so that their number does not change the rounding.
    grain = CELL * TILE
    edges = [*(height * k // strips // grain * grain for k in range(strips)), height]
    jobs = list(itertools.product(range(batch), itertools.pairwise(edges)))

    def sweep_alone(first: int, stop: int) -> None:
        for image, rows in jobs[first:stop]:
            own = plan(rows, _OWN_STEP)
            run, room = caller(image, own), scratch()
            for calls in own.groups:
                run(0, 1, 1, calls, room)

    run_split(sweep_alone, len(jobs), x.size)
    return out


def ring_bytes(shape: Shape) -> int:
    """At most what the rings of a volume's sweep take."""
    (depth, height, width), threads = shape, threads_for(math.prod(shape))
    rows: float = _WHOLE_ARRAYS * height
    if not _goes_whole(shape) and depth > 1:
        rows = _RING_ROWS + _RINGS * threads * _SHARED_STEP / (depth * width)
    elif not _goes_whole(shape):
        rows = min(threads, height // _LEAST_STRIP + 1) * (_RING_ROWS + _RINGS * _OWN_STEP / width)
    return round(4 * rows * depth * pitch_of(width) / CELL)


def _goes_whole(shape: Shape) -> bool:
    return math.prod(shape) <= _CACHED_PIXELS or _WHOLE_ARRAYS * shape[1] <= _RING_ROWS


def aligned_copy(values: Array) -> Array:
    out = _aligned_zeros(values.size)
    out[...] = values
    return out


def _aligned_zeros(size: int) -> Array:
    """Cells past a row's end are computed too, and what was in the memory before could be slow to
    compute with, or not finite."""
    return aligned(np.zeros(size + LANES, np.float32))


def _require_fit(stage: Stage, setting: Array, shape: Shape) -> None:
    """The loop checks no bounds."""
    arrays, (*planes, height, width) = (stage.matrices, stage.biases, setting), shape
    if (
        any(a.dtype != np.float32 or not a.flags.c_contiguous for a in arrays)
        or height % CELL
        or width % CELL
        or setting.shape != (*planes, height // 4, width // 4, SETTINGS)
        or stage.matrices.size != sum(map(sweeps.matrix_size, stage.layers))
        or stage.biases.size != bias_starts(stage.layers)[-1] + stage.layers[-1].outputs
    ):
        raise ValueError(f"a stage cannot take {shape} and {[(a.shape, a.dtype) for a in arrays]}")


@emitted(layers, sweeps, steps, on_vectors, Stage)
def _follow(
    first: Index, stop: Index, parts: Index, calls: Memory, count: Index, *rest: Any
) -> None:
    """Some of `parts` equal shares of each call. A plane takes all calls while it is cached."""
    scratch, pitch, depth, height, matrices, biases, setting, out, rings, strides, *inputs = rest
    fields = len(Call._fields)
    lowest = depth * first // parts
    for job in span(lowest * count, (depth * stop + parts - 1) // parts * count):
        plane = job // count
        call = Call(*(calls.index(job % count * fields + k) for k in range(fields)))
        items, weights = call.units * depth, (matrices + call.matrix, biases + call.bias)
        start, begin = plane * call.units, items * first // parts
        for item in span(
            begin.unless(begin < start, start), (items * stop // parts).at_most(start + call.units)
        ):
            y = call.top + (item - start) * call.unit
            row = Row(call, y, plane, depth, pitch, rings, *weights, scratch)
            for pattern, layer in _LAYERS.items():
                with when(call.kind.equals(pattern)):
                    layer(row)
            with when(call.kind.equals(sweeps.OF_SETTING)):
                line = plane * (height >> 2) + row.y % (height >> 2)
                layers.of_setting(row, setting + line * call.width * SETTINGS)
            with when(call.kind.equals(sweeps.FEATURES)):
                _features(row, height, strides, inputs[:-1])
            with when(call.kind.equals(sweeps.UPDATE)):
                _update(row, height, strides, inputs, out)


def _pixels(row: Row, height: Index) -> Iterator[tuple[Index, list[Index]]]:
    """For each vector of a row of cells: its offset in the ring, and in two rows of the image."""
    width = row.call.width * 2
    start = (row.plane * height + row.y * 2 % height) * width
    for x in vector_starts(width):
        yield x * (LANES // 2), [start + x, start + width + x]


def _features(row: Row, height: Index, strides: Memory, inputs: Sequence[Memory]) -> None:
    out = row.of("out", row.y)
    for cell, offsets in _pixels(row, height):
        lines = (
            on_vectors(steps.stage_features, _loaded(strides, inputs, offset)) for offset in offsets
        )
        by_feature = [vector for both in zip(*lines, strict=True) for vector in both]
        for k, vector in enumerate(transposed(by_feature)):
            out.fetch(cell + (k * LANES + _AHEAD))
            out[cell + k * LANES] = vector


def _update(
    row: Row, height: Index, strides: Memory, inputs: Sequence[Memory], out: Memory
) -> None:
    source = row.of("source", row.y)
    for cell, offsets in _pixels(row, height):
        changes = transposed([source[cell + k * LANES] for k in range(LANES // 2)])
        for line, offset in enumerate(offsets):
            *images, _, _, least_share = _loaded(strides, inputs, offset)
            arguments = *images, least_share, *changes[line::2]
            (out[offset],) = on_vectors(steps.stage_update, arguments)


def _loaded(strides: Memory, inputs: Sequence[Memory], offset: Index) -> list[Vector]:
    return [image[offset * strides.index(k)] for k, image in enumerate(inputs)]
