"""Compiled passes over a sample of planes. Every run waits for them, whatever its device.

They do without `min` and `max`, which lengthen the first run's compilation.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from smre_gpu.backend.cpu.jit import compiled
from smre_gpu.core.arrays import Array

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


def distinct(values: Array) -> Array:
    """Each of some finite values once, in rising order."""
    counts = np.zeros(_SHORT + 1, np.int64)
    if _count(doubles(values), counts):
        return np.flatnonzero(counts[1:]).astype(np.float64)
    return np.unique(values)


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
    """The indices of the finite ones. Ties keep their order."""
    starts = np.zeros(_SHORT + 1, np.int64)
    if _count(values, starts):
        order = np.empty(starts.cumsum(out=starts)[-1], np.int64)
        _place(values, starts, order)
        return order
    indices = np.flatnonzero(np.isfinite(values))
    return indices[np.argsort(values[indices], kind="stable")]


@compiled
def _count(values: Array, counts: Array) -> bool:
    """Each value is counted one place further on. It fails unless all are short, whole or NaN."""
    for value in values:
        if 0 <= value < _SHORT and value == int(value):
            counts[int(value) + 1] += 1
        elif value == value:
            return False
    return True


@compiled
def _place(values: Array, starts: Array, order: Array) -> None:
    for index in range(len(values)):
        if values[index] == values[index]:
            key = int(values[index])
            order[np.uint64(starts[key])] = index
            starts[key] += 1


def in_bins(arrays: tuple[Array, ...], bins: Sequence[Array]) -> list[Array]:
    """For each bin, a row of each array's values at its indices, which come in rising order.

    One pass through the arrays is several times as fast as looking each value up.
    """
    starts = np.cumsum([0, *map(len, bins)])
    numbers, out = np.full(len(arrays[0]), -1, np.int8), np.empty((len(arrays), starts[-1]))
    for number, indices in enumerate(bins):
        numbers[indices] = number
    for values, row in zip(arrays, out, strict=True):
        _deal(values, numbers, starts.copy(), row)
    return [out[:, start:stop] for start, stop in itertools.pairwise(starts)]


@compiled
def _deal(values: Array, numbers: Array, ends: Array, out: Array) -> None:
    for index in range(len(numbers)):
        number = numbers[index]
        if number >= 0:
            out[ends[number]] = values[index]
            ends[number] += 1


def band_sums(values: Array, lines: int, length: int = 1, power: int = 1) -> Array:
    """A power of the sums over `length` pixels of a line, added up over bands of so many `lines`.

    The sums overlap by half. NaN counts as zero, and the last band takes what is left over.
    """
    (count, height, width), stride = values.shape, max(length // 2, 1)
    bands = np.zeros((count, max(height // lines, 1), width // stride - length // stride + 1))
    _add_sums(values, power, stride, length // stride, lines, np.empty((2, width)), bands)
    return bands


@compiled
def _add_sums(
    values: Array, power: int, stride: int, parts: int, lines: int, room: Array, bands: Array
) -> None:
    known, strides = room[0], room[1 if stride > 1 else 0]
    for number in range(len(values)):
        for y in range(values.shape[1]):
            own = y // lines
            row, band = values[number, y], bands[number, own - (own == bands.shape[1])]
            for x in range(len(row)):
                known[x] = row[x] if row[x] == row[x] else 0.0
            for j in range(len(row) // stride if stride > 1 else 0):
                total = 0.0
                for x in range(j * stride, (j + 1) * stride):
                    total += known[np.uint64(x)]
                strides[j] = total
            following = strides[parts - 1 :]
            for j in range(len(band)):
                total = strides[j] + (following[j] if parts > 1 else 0.0)
                band[j] += total * total if power == 2 else total


def spikes(planes: Array, least: float) -> Array:
    """The pixels that pass four times each of their eight neighbours by `least` usual values.

    All are counted from the lowest. The usual value is the median, or else the first above that.
    """
    planes, marks = doubles(planes), np.zeros(planes.shape, bool)
    floor, step = _lowest_two(planes.ravel())
    _mark_spikes(planes, floor, least * (step - floor), marks)
    # The median takes longer to find, and can only rule some out.
    if marks.any() and (median := quantile(np.fmax(planes - floor, 0), 0.5)):
        marks[...] = False
        _mark_spikes(planes, floor, least * median, marks)
    return marks


@compiled
def _lowest_two(values: Array) -> tuple[float, float]:
    lowest = second = np.inf
    for value in values:
        if (value < second) & (value != lowest):
            lowest, second = (value, lowest) if value < lowest else (lowest, value)
    return lowest, second


@compiled
def weighted_means(
    squares: Array, means: Array, totals: Array, most: float, limit: float
) -> tuple[float, float]:
    """Of `means` and of `squares`. Places whose total is over `most` count for less, and a square
    over the `limit` not at all. That rises where the mean is above the usual one."""
    usual = weight = 0.0
    for k in range(len(totals)):
        own = most / totals[k] if totals[k] > most > 0 else 1.0
        usual, weight = usual + own * means[k], weight + own
    usual = usual / weight + 1e-300
    mean = square = weight = 0.0
    for k in range(len(totals)):
        own = most / totals[k] if totals[k] > most > 0 else 1.0
        own *= (limit == 0) | (squares[k] <= limit) | (squares[k] <= limit * means[k] / usual)
        mean, square, weight = mean + own * means[k], square + own * squares[k], weight + own
    return mean / weight, square / weight


@compiled
def _mark_spikes(planes: Array, floor: float, least: float, marks: Array) -> None:
    count, height, width = planes.shape
    for number in range(count):
        for y in range(height):
            row, steep = planes[number, y], 0
            # This count vectorises, and is zero for most rows.
            for x in range(1, width - 1):
                ceiling = floor + (row[x] - floor - least) / 4
                steep += (not row[x - 1] >= ceiling) & (not row[x + 1] >= ceiling)
            for x in range(0, width, 1 if steep or width == 1 else width - 1):
                ceiling = floor + (row[x] - floor - least) / 4
                if not ceiling > floor or (x > 0 and row[x - 1] >= ceiling):
                    continue
                lone = True
                for v in range(y - (y > 0), y + 1 + (y + 1 < height)):
                    for u in range(x - (x > 0), x + 1 + (x + 1 < width)):
                        lone &= (v == y and u == x) or not planes[number, v, u] >= ceiling
                marks[number, y, x] = lone
