"""The network's layers as compiled loops, on channels that come in whole vectors.

Each gathers a few cells, multiplies them by the layer's matrix and stores them, all in the cache.
A 3 x 3 convolution goes by Winograd's F(4 x 4, 3 x 3), with a quarter of the multiplications
(Lavin and Gray, "Fast algorithms for convolutional neural networks", 2016).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from smre_gpu.arrays import Array
from smre_gpu.backend.cpu.jit import compiled
from smre_gpu.backend.cpu.vectors import (
    LANES,
    REGISTERS,
    Index,
    Memory,
    Vector,
    emitted,
    fingerprint,
    span,
    when,
)

ROWS = 12 if REGISTERS >= 16 else 6
"""The cells in one product. Their sums just fill the registers."""
TILE, WIDE = 4, 6
"""The side of a tile of outputs, and of the inputs that it needs."""
_TAPS = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24


def transformed(matrix: Array) -> Array:
    """A 3 x 3 layer's matrix, as one matrix for each of a tile's 6 x 6 components."""
    taps = np.kron(_TAPS, _TAPS) @ matrix.reshape(9, -1)
    return taps.reshape(WIDE**2, -1, matrix.shape[1])


def in_panels(matrices: Array) -> Array:
    """Each vector of columns in one piece, as `_multiply` reads them."""
    return matrices.reshape(*matrices.shape[:-1], -1, LANES).swapaxes(-2, -3)


def _entered(line: Sequence[Vector]) -> list[Vector]:
    a, b, c, d, e, f = line
    even, odd, near, far = e - c * 4, d - b * 4, e - c, (d - b) * 2
    return [a * 4 + e - c * 5, even + odd, even - odd, near + far, near - far, b * 4 + f - d * 5]


def _left(line: Sequence[Vector]) -> list[Vector]:
    a, b, c, d, e, f = line
    near, far, near_odd, far_odd = b + c, d + e, b - c, d - e
    return [a + near + far, near_odd + far_odd * 2, near + far * 4, near_odd + far_odd * 8 + f]


def _multiply(left: Memory, panels: Memory, out: Memory, inputs: Index, outputs: Index) -> None:
    """`left` and `out` hold the first vector of each of `ROWS` cells, then the second, etc."""
    for column in span(0, outputs, LANES):
        sums = out.registers(ROWS)
        for k in span(0, inputs, LANES):
            block, panel = (left + k * ROWS).pinned(), panels + (column * inputs + k * LANES)
            for lane in range(LANES):
                weights = panel[lane * LANES]
                for row in range(0, ROWS * LANES, LANES):
                    sums[row] += block.spread(row + lane) * weights
        for row in range(0, ROWS * LANES, LANES):
            (out + column * ROWS)[row] = sums[row]


@dataclass(frozen=True)
class _Ends:
    """What a layer reads and writes. A row counts through all planes."""

    source: Memory
    least: Vector
    gate: Memory
    halvings: Index
    """How often the source's resolution is halved to give the gate's."""
    width: Index
    inputs: Index
    bias: Memory
    base: Memory
    has_base: Index
    keep: Vector
    out: Memory
    outputs: Index

    def row(self, row: Index) -> tuple[Memory, Memory]:
        """Where a row starts, in the source and in the gate."""
        coarse = (row >> self.halvings) * (self.width >> self.halvings)
        return self.source + row * self.width * self.inputs, self.gate + coarse * self.inputs

    def column(self, x: Index, channel: Index) -> tuple[Index, Index]:
        """How far along a row of each a vector lies."""
        return x * self.inputs + channel, (x >> self.halvings) * self.inputs + channel

    def read(self, row: tuple[Memory, Memory], column: tuple[Index, Index]) -> Vector:
        return row[0][column[0]].at_least(self.least) * row[1][column[1]]

    def write(self, cell: Index, channel: Index, value: Vector) -> None:
        place = cell * self.outputs + channel
        self.out[place] = self.base[place * self.has_base] * self.keep + self.bias[channel] + value


@emitted
def _convolve(
    first: Index, stop: Index, panels: Memory, rows: Memory, columns: Memory, *rest: Any
) -> None:
    """For each tile, `rows` and `columns` list its inputs and then its outputs, or -1."""
    across, *parts, scratch = rest
    ends = _Ends(*parts)
    inputs, outputs = ends.inputs * ROWS, ends.outputs * ROWS
    products = scratch + inputs * WIDE**2

    def places(tile: Index) -> tuple[Memory, Memory]:
        strip = tile // across
        return rows + strip * (WIDE + TILE), columns + (tile - strip * across) * (WIDE + TILE)

    for start in span(first, stop, ROWS):
        count = (start + ROWS).at_most(stop) - start
        for number in span(0, count):
            ys, xs = places(start + number)
            for channel in span(0, ends.inputs, LANES):
                _enter_tile(ends, ys, xs, channel, scratch + (channel * ROWS + number * LANES))
        for k in span(0, count.constant(WIDE**2)):
            matrix = panels + k * ends.inputs * ends.outputs
            _multiply(
                scratch + k * inputs, matrix, products + k * outputs, ends.inputs, ends.outputs
            )
        for number in span(0, count):
            ys, xs = (table + WIDE for table in places(start + number))
            for channel in span(0, ends.outputs, LANES):
                _leave_tile(ends, ys, xs, channel, products + (channel * ROWS + number * LANES))


def _enter_tile(ends: _Ends, ys: Memory, xs: Memory, channel: Index, tile: Memory) -> None:
    """One vector of channels. It goes line by line, since a whole tile overflows the registers."""
    step, columns = ends.inputs * ROWS, [ends.column(xs.index(j), channel) for j in range(WIDE)]
    for y in span(0, channel.constant(WIDE)):
        row, line = ends.row(ys.index(y)), tile + step * WIDE * y
        for j, value in enumerate(_entered([ends.read(row, column) for column in columns])):
            line[step * j] = value
    _down_the_columns(_entered, tile, step)


def _leave_tile(ends: _Ends, ys: Memory, xs: Memory, channel: Index, tile: Memory) -> None:
    step, columns = ends.outputs * ROWS, [xs.index(j) for j in range(TILE)]
    _down_the_columns(_left, tile, step)
    for i in span(0, channel.constant(TILE)):
        y, line = ys.index(i), tile + step * WIDE * i
        for x, value in zip(columns, _left([line[step * j] for j in range(WIDE)]), strict=True):
            with when(y.at_most(x) > -1):
                ends.write(y * ends.width + x, channel, value)


def _down_the_columns(
    transform: Callable[[Sequence[Vector]], list[Vector]], tile: Memory, step: Index
) -> None:
    """Transform each column of a tile in place. Its entries lie `step` apart along a row."""
    for j in span(0, step.constant(WIDE)):
        line = tile + step * j
        for i, value in enumerate(transform([line[step * WIDE * i] for i in range(WIDE)])):
            line[step * WIDE * i] = value


@emitted
def _combine(first: Index, stop: Index, panels: Memory, table: Memory, *rest: Any) -> None:
    """For each row of outputs and each part of its inputs, `table` gives a row to read, a shift
    along it, and a row to subtract or -1."""
    parts, width, *others, scratch = rest
    ends = _Ends(*others)
    stride, products = ends.width // width, scratch + ends.inputs * parts * ROWS
    for row in span(first, stop):
        for start in span(0, width, ROWS):
            count = (start + ROWS).at_most(width) - start
            for part in span(0, parts):
                y, shift, other = (table.index((row * parts + part) * 3 + k) for k in range(3))
                for number in span(0, count):
                    x = (start + number) * stride + shift
                    own = scratch + (part * ends.inputs * ROWS + number * LANES)
                    for channel in span(0, ends.inputs, LANES):
                        column = ends.column(x, channel)
                        own[channel * ROWS] = ends.read(ends.row(y), column)
                        with when(other > -1):
                            own[channel * ROWS] -= ends.read(ends.row(other), column)
            _multiply(scratch, panels, products, ends.inputs * parts, ends.outputs)
            for number in span(0, count):
                for channel in span(0, ends.outputs, LANES):
                    value = products[channel * ROWS + number * LANES]
                    ends.write(row * width + start + number, channel, value)


def _loops_for(checksum: int) -> tuple[Callable[..., None], Callable[..., None]]:
    @compiled
    def convolve(*arguments: Any) -> None:
        _ = checksum
        _convolve(arguments)

    @compiled
    def combine(*arguments: Any) -> None:
        _ = checksum
        _combine(arguments)

    return convolve, combine


# Callers size the loops' scratch space by `ROWS`, so a loop built with another would overrun it.
convolve, combine = _loops_for(fingerprint() + ROWS)
