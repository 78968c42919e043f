"""The layers and filters of the learned prior.

Images are `(batch, z, y, x)`. Layers work on `(batch, z, y, x, channels)`, and wrap around.
Every kernel returns a new array, unless it says that it works in place.
"""

import itertools
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from smre_gpu.arrays import Array, Shape
from smre_gpu.backend.network.steps import Step

CONTEXT = 7
"""The side, in cells, of the neighbourhood from which gates are set."""

Slab = tuple[slice, slice]
"""Some images of a batch, or some planes of one image."""


class Pattern(IntEnum):
    """The inputs of one cell of a layer, in the order of its matrix's rows."""

    POINT = 0
    SQUARE = 1
    """3 x 3 cells."""
    HALVING = 2
    """2 x 2 cells, at half the resolution."""
    ACROSS = 3
    """The step to the next plane, and the step from the one before."""


@dataclass(frozen=True)
class Layer:
    """`inputs @ matrix + bias`, after a ReLU if `rectify`; into 0 to 2 if `saturate`."""

    pattern: Pattern
    matrix: Array
    bias: Array
    rectify: bool = False
    saturate: bool = False

    def output_shape(self, source: Array) -> Shape:
        *planes, height, width, _ = source.shape
        stride = 2 if self.pattern == Pattern.HALVING else 1
        return (*planes, height // stride, width // stride, self.bias.size)


@dataclass(frozen=True)
class Block:
    """Two residual layers: one across planes, which a single plane skips, and one within them."""

    across: Layer
    within: Layer


class NetworkKernels:
    """The definition of each kernel, in the array functions that NumPy and CuPy share."""

    def __init__(self, xp: Any) -> None:
        self.xp = xp

    def arranged(self, matrix: Array, pattern: Pattern) -> Array:
        """A host matrix, on the device and in the form that this set's `layer` takes."""
        return self.xp.asarray(matrix)

    def zeros(self, shape: Shape) -> Array:
        """A single-precision array, laid out as `layer` likes it."""
        return self.xp.zeros(shape, "float32")

    def slabs(self, shape: Shape) -> list[Slab]:
        """The pieces in which to take `(batch, z, y, x)` through steps that keep planes apart."""
        return [(slice(None), slice(None))]

    def block(self, source: Array, block: Block, gate: Array | None = None) -> Array:
        """The source may be overwritten."""
        if source.shape[1] > 1:
            source = self.layer(source, block.across, base=source)
        return self.layer(source, block.within, gate, source)

    def layer(
        self,
        source: Array,
        layer: Layer,
        gate: Array | None = None,
        base: Array | None = None,
        keep: float = 1.0,
    ) -> Array:
        """`keep * base + layer(source * gate)`. A gate may be coarser than the source.

        The result takes the place of `base`, unless that is the source.
        """
        xp = self.xp
        seen = xp.maximum(source, 0) if layer.rectify else source
        if gate is not None:
            seen = seen * self._enlarged(gate, seen)
        out = xp.concatenate(self._inputs(seen, layer.pattern), axis=4) @ layer.matrix + layer.bias
        out = 1 + xp.tanh(out / 2) if layer.saturate else out
        if base is None:
            return out
        if base is source:
            return out + keep * base
        base[...] = out + keep * base
        return base

    def add_coarse(self, fine: Array, coarse: Array) -> None:
        """Add each cell of `coarse` to the 2 x 2 cells of `fine` that it covers, in place."""
        fine += self._enlarged(coarse, fine)

    def neighbourhood(self, source: Array) -> Array:
        """The mean of the positive part over `CONTEXT` cells each way."""
        total, reach = self.xp.maximum(source, 0), range(-(CONTEXT // 2), CONTEXT // 2 + 1)
        for axis in (2, 3):
            total = sum(self.xp.roll(total, k, axis=axis) for k in reach)
        return total * (1 / CONTEXT**2)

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

    def wiener(self, spectrum: Array, transfer: Array, scale: float, damping: float) -> Array:
        """`scale` times the blur's adjoint, over `|transfer|**2 + damping`."""
        return spectrum * (transfer.conj() * (scale / (abs(transfer) ** 2 + damping)))

    def smooth(self, spectrum: Array, depths: Array, rows: Array, columns: Array) -> Array:
        """Times a sum of separable gains: each row of the three is one term's factor on an axis."""
        terms = zip(depths, rows, columns, strict=True)
        return spectrum * sum(z[:, None, None] * y[:, None] * x for z, y, x in terms)

    def _inputs(self, source: Array, pattern: Pattern) -> list[Array]:
        roll = self.xp.roll
        if pattern == Pattern.SQUARE:
            return [
                roll(source, move, axis=(2, 3)) for move in itertools.product((1, 0, -1), repeat=2)
            ]
        if pattern == Pattern.HALVING:
            return [source[:, :, y::2, x::2] for y in (0, 1) for x in (0, 1)]
        if pattern == Pattern.ACROSS:
            return [roll(source, -1, axis=1) - source, source - roll(source, 1, axis=1)]
        return [source]

    def _enlarged(self, coarse: Array, like: Array) -> Array:
        factor = like.shape[2] // coarse.shape[2]
        return self.xp.repeat(self.xp.repeat(coarse, factor, axis=2), factor, axis=3)
