"""The layers and filters of the learned prior, as array code: what the CPU and CUDA must match.

Images are `(batch, z, y, x)`. Layers work on `(batch, z, y, x, channels)`. Both wrap around, and
every kernel returns a new array.
"""

import io
import itertools
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from smre_gpu.backend import steps
from smre_gpu.backend.steps import Step
from smre_gpu.core.arrays import Array, Shape

CONTEXT = 7
"""The side, in cells, of the neighbourhood from which gates are set."""
CELLS, SETTING = "features", "setting features"
"""The two inputs of a stage, at a half and at a quarter of the resolution."""

BIN = 4
"""Wide filters run on the means of so many pixels each way."""

Taps = tuple[float, ...]
"""A symmetric filter along one axis."""


class Pattern(IntEnum):
    """The inputs of one cell of a layer, in the order of its matrix's rows."""

    POINT = 0
    SQUARE = 1
    """3 x 3 cells."""
    HALVING = 2
    """2 x 2 cells, at half the resolution."""
    ACROSS = 3
    """The steps to the next plane and to the one before. The source is its base."""
    DOUBLING = 4
    """One cell gives 2 x 2, at twice the resolution."""
    AROUND = 5
    """The mean over `CONTEXT` cells each way, with no matrix."""


@dataclass(frozen=True)
class Layer:
    """`base + (source * gate) @ matrix + bias`, where the three are named results of other layers.

    With `rectify`, `h * clip(h / 3 + 1 / 2, 0, 1)` follows the gate: a ReLU with a round corner.
    With `saturate` a sigmoid from 0 to 2 comes last. A gate may be coarser than the source.
    """

    name: str
    pattern: Pattern
    source: str
    inputs: int
    outputs: int
    gate: str | None = None
    base: str | None = None
    rectify: bool = False
    saturate: bool = False

    @property
    def needs(self) -> list[str]:
        return [name for name in (self.source, self.gate, self.base) if name is not None]

    @property
    def matrix_shape(self) -> tuple[int, int]:
        columns = self.outputs * (4 if self.pattern == Pattern.DOUBLING else 1)
        return self.inputs * (1, 9, 4, 2, 1, 0)[self.pattern], columns

    def output_shape(self, source: Shape) -> Shape:
        *planes, height, width, _ = source
        halves = {Pattern.HALVING: 1, Pattern.DOUBLING: 4}.get(self.pattern, 2)
        return (*planes, height * halves // 2, width * halves // 2, self.outputs)


@dataclass(frozen=True, eq=False)
class Stage:
    """The last layer gives the change to the image."""

    layers: tuple[Layer, ...]
    matrices: Any
    """In the form that one set of kernels has arranged them in."""
    biases: Array
    """Those of all layers, one after the other."""


def bias_starts(layers: tuple[Layer, ...]) -> list[int]:
    return [0, *itertools.accumulate(layer.outputs for layer in layers)][:-1]


def arrays_in(file: bytes) -> dict[str, Array]:
    with np.load(io.BytesIO(file), allow_pickle=False) as arrays:
        values, shapes = arrays["values"].astype(np.float32), json.loads(arrays["shapes"].item())
    parts = np.split(values, np.cumsum([math.prod(shape) for shape in shapes.values()])[:-1])
    return {name: part.reshape(shapes[name]) for name, part in zip(shapes, parts, strict=True)}


class NetworkKernels:
    """The definition of each kernel, in the array functions that NumPy and CuPy share."""

    def __init__(self, xp: Any) -> None:
        self.xp = xp
        self.kept: dict[object, Any] = {}
        """Weights and taps that are on the device already."""

    def arranged(self, layers: Sequence[Layer], matrices: Sequence[Array]) -> Any:
        """Host matrices, on the device and in the form that this set takes."""
        return [self.xp.asarray(matrix) for matrix in matrices]

    def improved(
        self,
        stage: Stage,
        setting: Array,
        images: Sequence[Array],
        gains: Sequence[float],
        least_share: float,
    ) -> Array:
        """The specimen after a stage. `images` are the arguments that its two steps share."""
        cells = self.to_cells(self.pointwise(steps.stage_features, *images, *gains))
        hidden = {CELLS: cells, SETTING: setting}
        del cells
        last_users = {name: layer for layer in stage.layers for name in layer.needs}
        parts = zip(stage.layers, stage.matrices, bias_starts(stage.layers), strict=True)
        for layer, matrix, start in parts:
            sources = (name and hidden[name] for name in (layer.source, layer.gate, layer.base))
            bias = stage.biases[start : start + layer.outputs]
            made = {layer.name: self.layer(layer, matrix, bias, *sources)}
            hidden = {name: a for name, a in hidden.items() if last_users[name] is not layer} | made
        changes = self.from_cells(hidden[stage.layers[-1].name])
        return self.pointwise(steps.stage_update, *images, least_share, *changes)[0]

    def layer(
        self,
        layer: Layer,
        matrix: Array,
        bias: Array,
        source: Array,
        gate: Array | None = None,
        base: Array | None = None,
    ) -> Array:
        xp = self.xp
        seen = source
        if gate is not None:
            factor = seen.shape[2] // gate.shape[2]
            seen = seen * xp.repeat(xp.repeat(gate, factor, axis=2), factor, axis=3)
        seen = self.rectified(seen) if layer.rectify else seen
        if layer.pattern == Pattern.AROUND:
            box = (1 / CONTEXT,) * CONTEXT
            return self._along(self._along(seen, 2, box), 3, box)
        inputs = xp.concatenate(self._inputs(seen, layer.pattern), axis=4)
        out = (inputs.reshape(-1, len(matrix)) @ matrix).reshape(*inputs.shape[:4], -1)
        if layer.pattern == Pattern.DOUBLING:
            fours = out.reshape(*out.shape[:4], 2, 2, -1).transpose(0, 1, 2, 4, 3, 5, 6)
            out = fours.copy().reshape(layer.output_shape(source.shape))
        out = out + bias if base is None else out + bias + base
        return 1 + xp.tanh(out / 2) if layer.saturate else out

    def rectified(self, h: Array) -> Array:
        return h * self.xp.clip(h * (1 / 3) + 0.5, 0, 1)

    def to_cells(self, images: Array) -> Array:
        """Several images as channels at half the resolution, four for each."""
        count, batch, depth, height, width = images.shape
        split = images.reshape(count, batch, depth, height // 2, 2, width // 2, 2)
        return (
            split.transpose(1, 2, 3, 5, 0, 4, 6).copy().reshape(*split.shape[1:4], width // 2, -1)
        )

    def from_cells(self, cells: Array) -> Array:
        batch, depth, height, width, _ = cells.shape
        split = cells.reshape(*cells.shape[:4], -1, 2, 2).transpose(4, 0, 1, 2, 5, 3, 6)
        return split.copy().reshape(-1, batch, depth, 2 * height, 2 * width)

    def pointwise(self, step: Step, *arguments: Array) -> Array:
        """A step's images, stacked. After the first, a number may stand for an even image."""
        return self.xp.stack(step(*arguments))

    def binned(self, step: Step, *arguments: Array) -> Array:
        """The means of a step's images over bins."""
        images = self.pointwise(step, *arguments)
        *planes, height, width = images.shape
        return images.reshape(*planes, height // BIN, BIN, width // BIN, BIN).mean(axis=(-3, -1))

    def enlarged(self, coarse: Array) -> Array:
        """Linear interpolation between the centres of the bins."""
        for axis in (2, 3):
            box = (0.5 / BIN, *(1 / BIN,) * (BIN - 1), 0.5 / BIN)
            coarse = self._along(self.xp.repeat(coarse, BIN, axis=axis), axis, box)
        return coarse

    def smoothed(self, images: Array, axial: Taps, lateral: Taps) -> Array:
        """A separable filter on the last three axes."""
        if images.shape[-3] > 1:
            images = self._along(images, -3, axial)
        return self._along(self._along(images, -2, lateral), -1, lateral)

    def wiener(self, spectrum: Array, transfer: Array, scale: float, damping: float) -> Array:
        """`scale` times the blur's adjoint, over `|transfer|**2 + damping`."""
        return spectrum * (transfer.conj() * (scale / (abs(transfer) ** 2 + damping)))

    def _along(self, images: Array, axis: int, taps: Taps) -> Array:
        moves = enumerate(taps, -(len(taps) // 2))
        return sum(tap * self.xp.roll(images, move, axis=axis) for move, tap in moves)

    def _inputs(self, source: Array, pattern: Pattern) -> list[Array]:
        xp, (height, width) = self.xp, source.shape[2:4]
        if pattern == Pattern.SQUARE:
            tall = xp.concatenate([source[:, :, -1:], source, source[:, :, :1]], axis=2)
            wide = xp.concatenate([tall[:, :, :, -1:], tall, tall[:, :, :, :1]], axis=3)
            corners = itertools.product(range(3), repeat=2)
            return [wide[:, :, y : y + height, x : x + width] for y, x in corners]
        if pattern == Pattern.HALVING:
            return [source[:, :, y::2, x::2] for y in (0, 1) for x in (0, 1)]
        if pattern == Pattern.ACROSS:
            return [xp.roll(source, way, axis=1) - source for way in (-1, 1)]
        return [source]
