"""Compiled passes over a sample of planes. Every run waits for them, whatever its device."""

import math

import numpy as np

from smre_gpu.arrays import Array
from smre_gpu.backend.cpu.jit import compiled

_TAPS_AT_ONCE = 7
_SHORT = 2**16
"""Whole numbers under this are sorted by counting, which is several times as fast."""


def high_pass(order: int) -> Array:
    """The taps of a difference of that order, scaled to leave white noise its variance."""
    taps = np.array([(-1) ** k * math.comb(order, k) for k in range(order + 1)], float)
    return taps / np.linalg.norm(taps)


def finite(values: Array) -> Array:
    """The finite ones, in a row."""
    known = np.isfinite(values)
    return values.ravel() if known.all() else values[known]


def quantile(values: Array, share: float) -> float:
    """As NumPy's, for values with no NaN. That selects two of them, which takes far longer."""
    below, rest = divmod(share * (values.size - 1), 1)
    parted = np.partition(values, int(below), axis=None)
    lower = float(parted[int(below)])
    return lower + rest * (float(parted[int(below) + 1 :].min()) - lower) if rest else lower


def doubles(values: Array) -> Array:
    """In the one form for which the loops are compiled."""
    return np.require(values, np.float64, ["C", "W"])


def filtered(planes: Array, down: Array, across: Array, floor: float = 0.0) -> Array:
    """`planes - floor` under a separable filter, only where all of its taps fit."""
    count, height, width = planes.shape
    out = np.empty((count, height - len(down) + 1, width - len(across) + 1))
    source = doubles(planes).reshape(count, -1)
    _filter(source, float(floor), down, across, np.empty((2, height * width)), out)
    return out


@compiled
def _filter(
    planes: Array, floor: float, down: Array, across: Array, room: Array, out: Array
) -> None:
    """A plane is one long row here, and what crosses the end of a real row is dropped."""
    rows, columns = out.shape[1:]
    width = columns + len(across) - 1
    for number in range(len(planes)):
        _correlate(planes[number], floor, down, width, room[0], rows * width)
        _correlate(room[0], 0.0, across, np.int64(1), room[1], rows * width - len(across) + 1)
        for y in range(rows):
            row, own = room[1, y * width :], out[number, y]
            for x in range(columns):
                own[x] = row[x]


@compiled
def _correlate(
    source: Array, floor: float, taps: Array, step: Array, out: Array, count: int
) -> None:
    for first in range(0, len(taps), _TAPS_AT_ONCE):
        moved = source[first * step :]
        if first + _TAPS_AT_ONCE <= len(taps):
            for i in range(count):
                total = out[i] if first else 0.0
                for k in range(_TAPS_AT_ONCE):
                    total += taps[first + k] * (moved[np.uint64(i + k * step)] - floor)
                out[i] = total
            continue
        for k in range(first, len(taps)):
            moved, tap = source[k * step :], taps[k]
            for i in range(count):
                out[i] = tap * (moved[i] - floor) + (out[i] if k else 0.0)


def ascending(values: Array) -> Array:
    """The places of the finite ones. Ties keep their order."""
    order = np.empty(len(values), np.int64)
    if (count := _count_into(values, np.zeros(_SHORT + 1, np.int64), order)) >= 0:
        return order[:count]
    places = np.flatnonzero(np.isfinite(values))
    return places[np.argsort(values[places], kind="stable")]


@compiled
def _count_into(values: Array, starts: Array, order: Array) -> int:
    """The number of places, or -1 unless all values are short whole numbers or NaN."""
    for value in values:
        if 0 <= value < _SHORT and value == int(value):
            starts[int(value) + 1] += 1
        elif value == value:
            return -1
    for k in range(_SHORT):
        starts[k + 1] += starts[k]
    for place in range(len(values)):
        if values[place] == values[place]:
            key = int(values[place])
            order[starts[key]] = place
            starts[key] += 1
    return int(starts[_SHORT])


def spikes(planes: Array, floor: float, least: float) -> Array:
    """The pixels over `floor` by `least` more than four times any of their eight neighbours."""
    marks = np.zeros(planes.shape, bool)
    _mark_spikes(doubles(planes), float(floor), float(least), marks)
    return marks


@compiled
def _mark_spikes(planes: Array, floor: float, least: float, marks: Array) -> None:
    count, height, width = planes.shape
    for number in range(count):
        for y in range(height):
            row = planes[number, y]
            for x in range(width):
                ceiling = floor + (row[x] - floor - least) / 4
                if (row[x - 1] >= ceiling) * (x > 0) + (not ceiling > floor):
                    continue
                lone = True
                for v in range(max(y - 1, 0), min(y + 2, height)):
                    for u in range(max(x - 1, 0), min(x + 2, width)):
                        lone &= (v == y and u == x) or not planes[number, v, u] >= ceiling
                marks[number, y, x] = lone
