"""Numba loops for window sums: over every position, and over a list of windows."""

import numpy as np

from smre_gpu.backend.cpu.jit import compiled, inlined
from smre_gpu.core.arrays import Array

_SHORT_SIDE = 4
"""Up to this side, sums are taken afresh, which vectorises as a running sum cannot."""


@inlined
def _sum_short(row: Array, before: int, offset: int, side: int, out: Array, padded: Array) -> None:
    inner, moved = padded[before:], padded[before + offset :]
    for x in range(len(row)):
        inner[x] = row[x]
    for x in range(len(row)):
        total = moved[x]
        for k in range(1, _SHORT_SIDE):
            total += moved[x + k] if k < side else 0.0
        out[x] = total


@compiled
def sum_along_rows(
    first: int, stop: int, source: Array, offset: int, side: int, out: Array, totals: Array
) -> None:
    width = source.shape[1]
    # With the zeros past both ends written out, the loops below need no tests.
    before = max(-offset, 0)
    for x in range(totals.size):
        totals[x] = 0.0
    for row in range(first, stop):
        if side <= _SHORT_SIDE:
            _sum_short(source[row], before, offset, side, out[row], totals)
            continue
        total = 0.0
        for x in range(width):
            total += source[row, x]
            totals[np.uint64(before + x + 1)] = total
        for x in range(before + width + 1, totals.size):
            totals[x] = total
        for x in range(width):
            start = before + x + offset
            out[row, x] = totals[np.uint64(start + side)] - totals[np.uint64(start)]


@compiled
def _accumulate(totals: Array, source: Array, row: int, sign: float) -> None:
    for x in range(totals.size):
        totals[x] += sign * source[row, x]


@compiled
def sum_across_rows(
    first: int,
    stop: int,
    source: Array,
    length: int,
    offset: int,
    side: int,
    out: Array,
    totals: Array,
) -> None:
    """Rows come in runs of `length`, and sums do not reach from one run into the next."""
    for row in range(first, stop):
        position = row % length
        start = position + offset
        if row == first or position == 0:
            for x in range(totals.size):
                totals[x] = 0.0
            for k in range(max(start, 0), min(start + side, length)):
                _accumulate(totals, source, row - position + k, 1.0)
        else:
            if 0 <= start + side - 1 < length:
                _accumulate(totals, source, row + offset + side - 1, 1.0)
            if 0 <= start - 1 < length:
                _accumulate(totals, source, row + offset - 1, -1.0)
        for x in range(totals.size):
            out[row, x] = totals[x]


@compiled
def _row_excess(residual: Array, mass: Array, threshold: float, poisson: bool, out: Array) -> None:
    real = out.dtype.type
    zero, one, two, three, ninth = real(0), real(1), real(2), real(3), real(1 / 9)
    least, third = real(1e-6), threshold / three
    for x in range(out.size):
        count = max(mass[x], least)
        root = np.sqrt(count)
        if poisson:
            down = max(-(third * root + ninth) / count, -one)
            up = (third * np.sqrt(count + one) - ninth) / (count + one)
            below = count * down * (three + down * (three + down))
            above = one + (count + one) * up * (three + up * (three + up))
        else:
            below, above = -threshold * root, threshold * root
        outside = max(residual[x] - above, zero) + min(residual[x] - below, zero)
        out[x] = two * outside / (above - below)


@compiled
def window_excess(
    first: int,
    stop: int,
    residual: Array,
    mass: Array,
    shape: tuple[int, int],
    corners: tuple[int, int, int],
    threshold: float,
    poisson: bool,
    out: Array,
    row_worst: Array,
) -> None:
    depth, height = shape
    for row in range(first, stop):
        inside = row // height % depth < corners[0] and row % height < corners[1]
        count = corners[2] if inside else 0
        _row_excess(residual[row], mass[row], threshold, poisson, out[row, :count])
        for x in range(count, out.shape[1]):
            out[row, x] = 0
        # A count vectorises and a maximum does not; most rows have no excess at all.
        violated = 0
        for x in range(count):
            violated += out[row, x] != 0
        worst = 0.0
        for x in range(count if violated else 0):
            worst = max(worst, abs(out[row, x]))
        row_worst[row] = worst


@compiled
def gather_windows(
    first: int,
    stop: int,
    source: Array,
    data: Array,
    has_gaps: bool,
    strides: tuple[int, int],
    corners: Array,
    sides: Array,
    out: Array,
) -> None:
    for window in range(first, stop):
        total = 0.0
        for z in range(sides[window, 0]):
            for y in range(sides[window, 1]):
                start = corners[window] + z * strides[0] + y * strides[1]
                for i in range(np.uint64(start), np.uint64(start + sides[window, 2])):
                    total += 0.0 if has_gaps and np.isnan(data[i]) else source[i]
        out[window] = total


@compiled
def scatter_windows(
    first: int,
    stop: int,
    values: Array,
    data: Array,
    has_gaps: bool,
    strides: tuple[int, int],
    corners: Array,
    sides: Array,
    out: Array,
) -> None:
    """A thread owns the rows that start in its share of the pixels, so none is written twice."""
    first -= first % strides[1]
    stop -= stop % strides[1]
    zero = out.dtype.type(0)
    for window in range(values.size):
        value = out.dtype.type(values[window])
        last_row = corners[window] + (sides[window, 0] - 1) * strides[0]
        last_row += (sides[window, 1] - 1) * strides[1]
        if value == 0 or corners[window] >= stop or last_row < first:
            continue
        for z in range(sides[window, 0]):
            for y in range(sides[window, 1]):
                start = corners[window] + z * strides[0] + y * strides[1]
                if first <= start < stop:
                    for i in range(np.uint64(start), np.uint64(start + sides[window, 2])):
                        out[i] += zero if has_gaps and np.isnan(data[i]) else value


@compiled
def coupled_step(
    first: int,
    stop: int,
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
    for i in range(first, stop):
        moved, own_step = dual[i] + ahead[i], step * table[2, i]
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            moved -= weights[k] * ahead[np.uint64(neighbours[k])]
        over = max(moved + own_step * (sums[i] - table[1, i]), 0.0)
        under = min(moved + own_step * (sums[i] - table[0, i]), 0.0)
        moved = min(max(over + under, -table[3, i]), table[3, i]) - dual[i]
        following[i] = moved + momentum * (moved - change[i])
        change[i] = moved


@compiled
def pair_windows(
    corners: Array,
    kinds: Array,
    cursors: Array,
    shape: tuple[int, int, int],
    tables: Array,
    starts: Array,
    neighbours: Array,
    values: Array,
) -> bool:
    """Fill a sparse matrix's rows from `tables`, by kinds and offset; returns whether they fit.

    The windows are sorted, so the search in each nearby row goes on from where `cursors` has it.
    """
    (depth, height, width), count = shape, 0
    deep, high, wide = tables.shape[2] // 2, tables.shape[3] // 2, tables.shape[4] // 2
    for i in range(corners.size):
        row, x = divmod(corners[i], width)
        z, y = row // height % depth, row % height
        for dz in range(max(-deep, -z), min(deep + 1, depth - z) if kinds[i] >= 0 else -deep):
            for dy in range(max(-high, -y), min(high + 1, height - y)):
                centre = corners[i] + (dz * height + dy) * width
                left, right = centre - min(wide, x), centre + min(wide, width - 1 - x)
                j = cursors[deep + dz, high + dy]
                while j < corners.size and corners[j] < left:
                    j += 1
                cursors[deep + dz, high + dy] = j
                while j < corners.size and corners[j] <= right:
                    across = wide + corners[j] - centre
                    value = tables[kinds[i], kinds[j], deep + dz, high + dy, across]
                    if count == values.size:
                        return False
                    # Written whether it is kept or not, since a branch here cannot be predicted.
                    neighbours[count], values[count] = j, value
                    count += (value > 0) & (j != i) & (kinds[j] >= 0)
                    j += 1
        starts[i + 1] = count
    return True
