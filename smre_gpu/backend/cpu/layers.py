"""The network's layers as compiled code, for a row of cells whose channels fill whole vectors.

Each gathers a few cells, multiplies them by the layer's matrix and stores them, all in the cache.
A 3 x 3 convolution goes by Winograd's F(4 x 4, 3 x 3), with a quarter of the multiplications
(Lavin and Gray, "Fast algorithms for convolutional neural networks", 2016).

They write out their own vector code: the matrices are too small for BLAS, and Numba alone cannot
keep the sums in registers. In bfloat16 the inner loop is 1.6 times as fast, but the picture moves
by 0.7%, and so would depend on the processor.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from smre_gpu.backend.cpu.sweeps import ROWS, TILE, WIDE, Call
from smre_gpu.backend.cpu.vectors import LANES, Index, Memory, Vector, branches, span
from smre_gpu.backend.network import CONTEXT, Layer, Pattern
from smre_gpu.core.arrays import Array

SETTINGS = 4
"""The channels of the setting."""
_BLOCK = ROWS * LANES
"""One vector of channels for each cell of a product."""
_AHEAD = 4 * ROWS
"""Memory is asked for so many cells before they are needed."""
_TAPS = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24


def in_panels(layer: Layer, matrix: Array) -> Array:
    """Each vector of columns in one piece. A square layer has a matrix for each of a tile's 6 x 6
    components."""
    if layer.pattern == Pattern.SQUARE:
        taps = np.kron(_TAPS, _TAPS).astype(np.float32) @ matrix.reshape(9, -1)
        matrix = taps.reshape(WIDE**2, layer.inputs, layer.outputs)
    return matrix.reshape(*matrix.shape[:-1], matrix.shape[-1] // LANES, LANES).swapaxes(-2, -3)


def scratch_size(layers: Sequence[Layer], width: int) -> int:
    channels = max(layer.inputs + layer.outputs for layer in layers)
    return max(WIDE**2 * ROWS * channels, (width + CONTEXT) * LANES)


@dataclass(frozen=True)
class Row:
    """The position of one unit of a call: row `y` of the result, in one plane."""

    call: Call
    y: Index
    plane: Index
    depth: Index
    pitch: Index
    rings: Memory
    matrix: Memory
    bias: Memory
    scratch: Memory

    def of(self, ring: str, y: Index, plane: Index | None = None) -> Memory:
        """Where a row starts. A ring that the layer does not have counts as one of one row."""
        start: Index = getattr(self.call, ring)
        rows: Index = getattr(self.call, f"{ring}_rows")
        row = y % rows.unless(rows.equals(0), 1)
        return self.rings + (start + (row * self.depth + (plane or self.plane)) * self.pitch)

    def rectifier(self) -> Callable[[Vector], Vector]:
        """For a layer that has none, it leaves each value as it is."""
        rectify: Index = self.call.rectify
        zero, half, one = map(self.bias[0].constant, (0, 0.5, 1))
        least = rectify.equals(0).choose(one, zero)
        return lambda h: h * (h * (1 / 3) + half).at_least(least).at_most(one)

    def factor(self, part: int) -> Iterator[tuple[int, Index, Memory]]:
        """Each cell and channel of one part of a product's left factor, and where it belongs."""
        for channel in span(0, self.call.inputs, LANES):
            block = self.scratch + (self.call.inputs * part + channel) * ROWS
            for cell in range(ROWS):
                yield cell, channel, block + cell * LANES

    def products(
        self, parts: int, first_column: Index | int = 0
    ) -> Iterator[tuple[int, Index, Vector]]:
        """Each cell, channel and vector of what was gathered times the matrix, with the bias."""
        inputs = self.call.inputs * parts
        for channel in span(0, self.call.outputs, LANES):
            panel = self.matrix + (channel + first_column) * inputs
            bias = self.bias[channel]
            for cell, value in enumerate(_product(self.scratch, ROWS, panel, inputs)):
                yield cell, channel, value + bias


def _product(left: Memory, spacing: int, panel: Memory, inputs: Index) -> list[Vector]:
    """One vector of columns for `ROWS` cells. Their blocks lie `spacing` vectors apart."""
    sums = left.registers(ROWS)
    for k in span(0, inputs, LANES):
        block, rows = (left + k * spacing).pinned(), (panel + k * LANES).pinned()
        for lane in range(LANES):
            weights = rows[lane * LANES]
            for cell in range(0, _BLOCK, LANES):
                sums[cell] += block.spread(cell + lane) * weights
    return [sums[cell] for cell in range(0, _BLOCK, LANES)]


def _cells(row: Memory, x: Index, channels: Index, stride: int = 1) -> list[Memory]:
    return [row + (x + stride * cell) * channels for cell in range(ROWS)]


def _fetch(lines: Sequence[Memory], channels: Index, first: Index, stop: Index) -> None:
    """A stack's rings outgrow the cache, and the processor does not foresee so many rows at once.

    Past the end of a row lies that of the next plane, which is needed soon too.
    """
    for offset in span(first * channels, stop * channels, LANES):
        for line in lines:
            line.fetch(offset)


def _fetch_after(lines: Sequence[Memory], channels: Index, x: Index) -> None:
    _fetch(lines, channels, x + _AHEAD, x + (_AHEAD + ROWS))


def gates(row: Row) -> None:
    """A layer of single cells, which ends in a sigmoid."""
    call, source, out = row.call, row.of("source", row.y), row.of("out", row.y)
    for x in span(0, call.width, ROWS):
        cells = _cells(source, x, call.inputs)
        for cell, channel, slot in row.factor(0):
            slot[0] = cells[cell][channel]
        for cell, channel, value in row.products(1):
            out[(x + cell) * call.outputs + channel] = value
    for offset in span(0, call.width * call.outputs, LANES):
        value = out[offset]
        out[offset] = value.constant(2) / (value.constant(1) + (value * -1).exp())


def of_setting(row: Row, setting: Memory) -> None:
    """A layer of single cells with fewer inputs than a vector holds. `setting` is their row."""
    call, out = row.call, row.of("out", row.y)
    for channel in span(0, call.outputs, LANES):
        weights = [row.matrix[channel * SETTINGS + k * LANES] for k in range(SETTINGS)]
        for x in span(0, call.width):
            terms = (setting.spread(x * SETTINGS + k) * w for k, w in enumerate(weights))
            out[x * call.outputs + channel] = sum(terms, row.bias[channel])


def halving(row: Row) -> None:
    call, rectified = row.call, row.rectifier()
    sources = [row.of("source", row.y * 2 + k) for k in range(2)]
    base, out = row.of("base", row.y), row.of("out", row.y)
    for x in span(0, call.width >> 1, ROWS):
        _fetch_after([*sources, out], call.outputs, x)
        for part in range(4):
            cells = _cells(sources[part // 2], x * 2 + part % 2, call.inputs, 2)
            for cell, channel, slot in row.factor(part):
                slot[0] = rectified(cells[cell][channel])
        for cell, channel, value in row.products(4):
            offset = (x + cell) * call.outputs + channel
            out[offset] = call.base_rows.equals(0).choose(value, value + base[offset])


def across(row: Row) -> None:
    call, own, out = row.call, row.of("source", row.y), row.of("out", row.y)
    planes = (row.plane + 1) % row.depth, (row.plane + row.depth - 1) % row.depth
    others = [row.of("source", row.y, plane) for plane in planes]
    for x in span(0, call.width, ROWS):
        _fetch_after([others[0], out], call.inputs, x)
        here = _cells(own, x, call.inputs)
        for part, other in enumerate(others):
            there = _cells(other, x, call.inputs)
            for cell, channel, slot in row.factor(part):
                slot[0] = there[cell][channel] - here[cell][channel]
        for cell, channel, value in row.products(2):
            out[(x + cell) * call.outputs + channel] = value + here[cell][channel]


def doubling(row: Row) -> None:
    """A gate is as fine as the source."""
    call, source, gate = row.call, row.of("source", row.y >> 1), row.of("gate", row.y >> 1)
    lines = [[row.of(ring, row.y + k) for k in range(2)] for ring in ("base", "out")]
    for x in span(0, call.width, ROWS):
        _fetch_after([source, *lines[0], *lines[1]], call.inputs, x)
        cells, factors = (_cells(line, x, call.inputs) for line in (source, gate))
        for gated in branches(call.gate_rows > 0):
            for cell, channel, slot in row.factor(0):
                value = cells[cell][channel]
                slot[0] = value * factors[cell][channel] if gated else value
        for part in span(0, x.constant(4)):
            base, out = ((part < 2).choose(*both) for both in lines)
            for cell, channel, value in row.products(1, part * call.outputs):
                at = ((x + cell) * 2 + part % 2) * call.outputs + channel
                out[at] = value + base[at]


def around(row: Row) -> None:
    call, rectified = row.call, row.rectifier()
    out, reach = row.of("out", row.y), CONTEXT // 2
    sources = [row.of("source", row.y + (k - reach)) for k in range(CONTEXT)]
    for channel in span(0, call.inputs, LANES):
        for x in span(0, call.width + 2 * reach):
            offset = (x + (call.width - 1) * reach) % call.width * call.inputs + channel
            values = (rectified(source[offset]) for source in sources)
            row.scratch[x * LANES] = reduce(Vector.__add__, values)
        for x in span(0, call.width):
            columns = (row.scratch[(x + k) * LANES] for k in range(CONTEXT))
            out[x * call.inputs + channel] = reduce(Vector.__add__, columns) * CONTEXT**-2


def square(row: Row) -> None:
    """`TILE` rows. Each vector of channels has a block for each of a tile's components."""
    call, spacing, rectified = row.call, WIDE**2 * ROWS, row.rectifier()
    products = row.scratch + call.inputs * spacing
    above = [row.y + (k - 1) for k in range(WIDE)]
    sources = [row.of("source", y) for y in above]
    factors = [row.of("gate", y >> call.halvings) for y in above]
    bases, outs = ([row.of(ring, y) for y in above[1:-1]] for ring in ("base", "out"))
    lines = row.scratch.table([*sources, *factors, *bases, *outs])
    for start in span(0, call.width, ROWS * TILE):
        stop = (start + ROWS * TILE).at_most(call.width)
        for gated in branches(call.gate_rows > 0):
            for x in span(start, stop, TILE):
                for channel in span(0, call.inputs, LANES):
                    tile = row.scratch + (channel * spacing + (x - start) * (LANES // TILE))
                    _enter_tile(call, lines, x, channel, tile, rectified, gated)
        for k in span(0, start.constant(WIDE**2)):
            # The next cells arrive from memory while these are multiplied.
            ahead = ((k + j) * (ROWS * TILE) // WIDE**2 + (start + ROWS * TILE) for j in (0, 1))
            _fetch([*sources, *outs], call.inputs, *ahead)
            for channel in span(0, call.outputs, LANES):
                panel = row.matrix + (k * call.outputs + channel) * call.inputs
                out = products + (channel * spacing + k * _BLOCK)
                sums = _product(row.scratch + k * _BLOCK, spacing, panel, call.inputs)
                for cell, value in enumerate(sums):
                    out[cell * LANES] = value
        rows = (call.bottom - row.y).at_most(start.constant(TILE))
        for based in branches(call.base_rows > 0):
            for x in span(start, stop, TILE):
                for channel in span(0, call.outputs, LANES):
                    tile = products + (channel * spacing + (x - start) * (LANES // TILE))
                    _down_the_columns(_left, tile)
                    for y in span(0, rows):
                        base, out = (lines.entry(y + (2 * WIDE + k)) for k in (0, TILE))
                        line, bias = tile + y * (WIDE * _BLOCK), row.bias[channel]
                        for j, value in enumerate(_left([line[_BLOCK * j] for j in range(WIDE)])):
                            offset = (x + j) * call.outputs + channel
                            out[offset] = value + bias + base[offset] if based else value + bias


def _enter_tile(
    call: Call,
    lines: Memory,
    x: Index,
    channel: Index,
    tile: Memory,
    rectified: Callable[[Vector], Vector],
    gated: bool,
) -> None:
    """One vector of channels. It goes line by line, since a whole tile overflows the registers."""
    columns = [(x - 1).unless(x.equals(0), call.width - 1), x]
    columns += [(x + j).unless((x + j).equals(call.width), 0) for j in range(1, WIDE - 1)]
    for y in span(0, x.constant(WIDE)):
        source, gate = lines.entry(y) + channel, lines.entry(y + WIDE) + channel
        values = [source[column * call.inputs] for column in columns]
        if gated:
            factors = (gate[(column >> call.halvings) * call.inputs] for column in columns)
            values = [value * factor for value, factor in zip(values, factors, strict=True)]
        for j, value in enumerate(_entered([*map(rectified, values)])):
            (tile + y * (WIDE * _BLOCK))[_BLOCK * j] = value
    _down_the_columns(_entered, tile)


def _down_the_columns(transform: Callable[[Sequence[Vector]], list[Vector]], tile: Memory) -> None:
    for j in span(0, Index.of(tile.builder, WIDE)):
        line = tile + j * _BLOCK
        for i, value in enumerate(transform([line[WIDE * _BLOCK * i] for i in range(WIDE)])):
            line[WIDE * _BLOCK * i] = value


def _entered(line: Sequence[Vector]) -> list[Vector]:
    a, b, c, d, e, f = line
    even, odd, near, far = e - c * 4, d - b * 4, e - c, d - b
    first, last = (a - c) * 4 + near, f - d - far * 4
    return [first, even + odd, even - odd, near + far * 2, near - far * 2, last]


def _left(line: Sequence[Vector]) -> list[Vector]:
    a, b, c, d, e, f = line
    near, far, near_odd, far_odd = b + c, d + e, b - c, d - e
    return [a + near + far, near_odd + far_odd * 2, near + far * 4, near_odd + far_odd * 8 + f]
