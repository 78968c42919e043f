"""The order in which a stage's layers pass down an image, a few rows at a time.

A layer makes its next rows only when a later one needs them, and keeps them in a ring just until
they have been used. So no hidden array is ever whole, and most rows are read while still cached.

The price is that a sweep makes about 45 rows twice. A stack's rings still outgrow the cache, so the
layers ask for their next cells early.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from smre_gpu.backend.cpu.vectors import LANES, REGISTERS
from smre_gpu.backend.network import CELLS, CONTEXT, SETTING, Layer, Pattern, bias_starts
from smre_gpu.core.arrays import Array, Shape

ROWS = 12 if REGISTERS >= 16 else 6
"""The cells in one product. Their sums just fill the registers."""
TILE, WIDE = 4, 6
"""The side of a square layer's tile of outputs, and of the inputs that it needs."""
CELL, MOST_CHANNELS = 8, 64
"""The side in pixels, and the channels, of the coarsest cells."""
FEATURES, OF_SETTING, UPDATE = range(len(Pattern), len(Pattern) + 3)
"""Besides the patterns, these kinds of call read or write whole images."""
_UNITS = {Pattern.SQUARE: TILE, Pattern.DOUBLING: 2}
"""These layers make so many rows at once."""
_REACHES = {Pattern.SQUARE: 1, Pattern.AROUND: CONTEXT // 2}
_PERIODS_AHEAD = 64
"""Rows are numbered from so many image heights on, so that none above the image is negative."""


class Call(NamedTuple):
    """Some rows of one layer, as whole numbers. A ring has a start and a number of rows."""

    top: Any
    units: Any
    unit: Any
    """The rows that the layer makes at once."""
    kind: Any
    bottom: Any
    """The layer writes no row from this one on."""
    width: Any
    """In cells of the source."""
    inputs: Any
    outputs: Any
    rectify: Any
    halvings: Any
    """How often the source's resolution is halved to give the gate's."""
    matrix: Any
    bias: Any
    source: Any
    source_rows: Any
    gate: Any
    gate_rows: Any
    base: Any
    base_rows: Any
    out: Any
    out_rows: Any


@dataclass(frozen=True, eq=False)
class Sweep:
    calls: Array
    groups: list[Array]
    """The same calls, in runs within which no plane waits for another."""
    pitch: int
    """The numbers in one row of one plane of any ring."""
    room: int
    """The numbers in all rings."""


@dataclass
class _Node:
    """A layer's progress, in rows of its own resolution."""

    layer: Layer
    kind: int
    shift: int
    """Its cells are `2**shift` pixels wide."""
    top: int = 2**62
    bottom: int = 0
    done: int = 0
    kept: int = 0
    """The most rows that it must hold at once."""

    @property
    def unit(self) -> int:
        return _UNITS.get(self.layer.pattern, 1)


def matrix_size(layer: Layer) -> int:
    rows, columns = layer.matrix_shape
    return (WIDE**2 * layer.inputs if layer.pattern == Pattern.SQUARE else rows) * columns


@lru_cache(32)
def plan_sweep(
    layers: tuple[Layer, ...], shape: Shape, rows: tuple[int, int], step: int | None
) -> Sweep:
    """For the `rows` of a volume, in calls of `step` rows of cells. With no step, each layer takes
    the whole volume at once, which spares the rows that a sweep makes twice."""
    nodes = _nodes(layers)
    top, bottom = (row + _PERIODS_AHEAD * shape[1] for row in rows)
    if step is None:
        for node in nodes.values():
            node.top, node.bottom = top >> node.shift, bottom >> node.shift
            node.kept = 0 if node.kind == UPDATE else node.bottom - node.top
        order = [(name, node.top, node.bottom) for name, node in nodes.items()]
    else:
        order = _Pull(nodes, step).run(top // 2, bottom // 2)
    pitch = pitch_of(shape[2])
    sizes = {name: node.kept * shape[0] * pitch for name, node in nodes.items()}
    starts = _placed(nodes, sizes, reuse=step is None)
    fixed = _fixed_parts(layers, nodes, starts, shape[2])
    calls = [Call(a, -(-(b - a) // nodes[name].unit), *fixed[name]) for name, a, b in order]
    table, layers_called = np.array(calls, np.int64), [nodes[name].layer for name, _, _ in order]
    cuts = _group_starts(layers_called, shares_room=step is None) if shape[0] > 1 else []
    return Sweep(table, np.split(table, cuts), pitch, max(starts[n] + sizes[n] for n in nodes))


def _group_starts(layers: list[Layer], shares_room: bool) -> list[int]:
    """A ring that is read across planes must not be written in the same group."""
    starts, read, written = [], set[str](), set[str]()
    for k, layer in enumerate(layers):
        across = {layer.source} if layer.pattern == Pattern.ACROSS else set()
        if across & written or layer.name in read or (read and shares_room):
            starts.append(k)
            read, written = set(), set()
        read, written = read | across, written | {layer.name}
    return starts


def pitch_of(width: int) -> int:
    """The numbers in a row of any layer: half as many cells have twice the channels.

    Tiles and products run past a row's last cell. The last vector keeps rows out of one cache set.
    """
    coarse = max(unit * math.ceil(width / CELL / unit) for unit in (ROWS, TILE))
    return (coarse + 1) * MOST_CHANNELS + LANES


def _placed(nodes: dict[str, _Node], sizes: dict[str, int], reuse: bool) -> dict[str, int]:
    """Where each ring starts. With `reuse`, one that no later layer reads makes room."""
    starts: dict[str, int] = {}
    for done, name in enumerate(nodes):
        needed = {other for node in list(nodes.values())[done:] for other in node.layer.needs}
        start = 0
        for other in sorted(needed & set(starts) if reuse else starts, key=starts.__getitem__):
            if starts[other] < start + sizes[name]:
                start = max(start, starts[other] + sizes[other])
        starts[name] = start
    return starts


def _nodes(layers: tuple[Layer, ...]) -> dict[str, _Node]:
    nodes = {CELLS: _Node(Layer(CELLS, Pattern.POINT, "", LANES, LANES), FEATURES, 1)}
    for layer in layers:
        if layer.source == SETTING:
            nodes[layer.name] = _Node(layer, OF_SETTING, 2)
        else:
            change = (layer.pattern == Pattern.HALVING) - (layer.pattern == Pattern.DOUBLING)
            nodes[layer.name] = _Node(layer, layer.pattern, nodes[layer.source].shift + change)
    update = Layer("update", Pattern.POINT, layers[-1].name, LANES, LANES)
    return nodes | {update.name: _Node(update, UPDATE, 1)}


def _fixed_parts(
    layers: tuple[Layer, ...], nodes: dict[str, _Node], starts: dict[str, int], width: int
) -> dict[str, tuple[int, ...]]:
    """For each layer, the fields of `Call` that all its calls share."""
    matrices = np.cumsum([0, *map(matrix_size, layers)]).tolist()
    weights = dict(zip(layers, zip(matrices, bias_starts(layers), strict=False), strict=True))
    parts = {}
    for name, node in nodes.items():
        layer = node.layer
        shift = nodes.get(layer.source, node).shift
        halvings = nodes[layer.gate].shift - shift if layer.gate else 0
        sizes = node.bottom, width >> shift, layer.inputs, layer.outputs, layer.rectify, halvings
        rings = (
            (starts[ring], nodes[ring].kept) if ring in nodes else (0, 0)
            for ring in (layer.source, layer.gate or "", layer.base or "", name)
        )
        parts[name] = node.unit, node.kind, *sizes, *weights.get(layer, (0, 0)), *sum(rings, ())
    return parts


class _Pull:
    """Lists the calls of a sweep, and finds how many rows each ring needs."""

    def __init__(self, nodes: dict[str, _Node], step: int) -> None:
        self._nodes, self._step = nodes, step
        self._order: list[tuple[str, int, int]] = []

    def run(self, top: int, bottom: int) -> list[tuple[str, int, int]]:
        *_, last = self._nodes.values()
        last.top, last.bottom = top, bottom
        for node in reversed(self._nodes.values()):
            node.done = node.top = node.top - node.top % min(node.unit, 2)
            node.bottom += (node.top - node.bottom) % node.unit
            for source, first, stop in self._reads(node, node.top, node.bottom):
                source.top, source.bottom = min(source.top, first), max(source.bottom, stop)
        self._advance(last, bottom)
        last.kept = 0
        return self._order

    def _advance(self, node: _Node, row: int) -> None:
        while node.done < row:
            wanted = min(row - node.done, self._step)
            stop = node.done + node.unit * math.ceil(wanted / node.unit)
            reads = self._reads(node, node.done, stop)
            for source, _, needed in reads:
                self._advance(source, needed)
            for source, first, _ in reads:
                source.kept = max(source.kept, source.done - first)
            self._order.append((node.layer.name, node.done, stop))
            node.kept, node.done = max(node.kept, stop - node.done), stop

    def _reads(self, node: _Node, top: int, bottom: int) -> list[tuple[_Node, int, int]]:
        """The rows of other layers that some rows of this one come from."""
        layer, reads = node.layer, []
        for role, name in enumerate((layer.source, layer.gate, layer.base)):
            if source := self._nodes.get(name or ""):
                reach = _REACHES.get(layer.pattern, 0) if role < 2 else 0
                first, stop = (top - reach) << node.shift, (bottom + reach) << node.shift
                reads.append((source, first >> source.shift, -(-stop >> source.shift)))
        return reads
