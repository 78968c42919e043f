"""The learned prior's kernels on a GPU.

Each channel of a layer is an image of its own, so that a warp reads and writes whole rows. The
layers are too narrow for cuBLAS, whose factors would first have to be gathered.
"""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from smre_gpu.backend.cuda.launcher import BLOCK, WARP, Launcher, require_size, signatures
from smre_gpu.backend.network import BIN, CONTEXT, Layer, NetworkKernels, Pattern, Taps
from smre_gpu.backend.steps import OUTPUTS, Step
from smre_gpu.core.arrays import Array, Shape

_OWN_COLUMNS, _WARP_ROWS = 8, (4, 8)
"""What one warp of `layer` takes, as in `layers.cu`. It takes more rows of a square layer."""
_WARPS = BLOCK // WARP


class CudaNetworkKernels(NetworkKernels):
    """In memory, each channel of a layer is an image of its own. What is handed on is a view."""

    def __init__(self, cupy: Any, launcher: Launcher) -> None:
        super().__init__(cupy)
        self._launcher, self._launch = launcher, launcher.over

    def arranged(self, layers: Sequence[Layer], matrices: Sequence[Array]) -> list[Array]:
        """They go up as one array."""
        joined = self.xp.empty(sum(matrix.size for matrix in matrices), matrices[0].dtype)
        joined.set(np.concatenate(matrices, axis=None))
        stops = itertools.accumulate(matrix.size for matrix in matrices)
        return [joined[stop - m.size : stop] for m, stop in zip(matrices, stops, strict=True)]

    def layer(
        self,
        layer: Layer,
        matrix: Array,
        bias: Array,
        source: Array,
        gate: Array | None = None,
        base: Array | None = None,
    ) -> Array:
        seen = self._by_channel(source)
        if layer.pattern == Pattern.AROUND:
            box = (1 / CONTEXT,) * CONTEXT
            return _by_cell(self._along(self._along(seen, 3, box, layer.rectify), 4, box))
        shapes = source.shape, *(None if a is None else a.shape for a in (gate, base))
        shape, blocks, numbers, template = _layout(layer, matrix.size, bias.size, *shapes)
        out = self.xp.empty(shape, source.dtype)
        gate, base = (
            seen if a is None or a is source else self._by_channel(a) for a in (gate, base)
        )
        arrays = seen, gate, matrix, bias, base, out
        self._launcher("layer", out.dtype, (blocks,), *arrays, *numbers, template=template)
        return _by_cell(out)

    def to_cells(self, images: Array) -> Array:
        count, batch, depth, height, width = images.shape
        cells = self.xp.empty((4 * count, batch, depth, height // 2, width // 2), images.dtype)
        require_size(cells.shape, images)
        sizes = width, images.size // count
        self._launch("swap_cells", cells.dtype, cells.size, images, cells, 1, *sizes)
        return _by_cell(cells)

    def from_cells(self, cells: Array) -> Array:
        batch, depth, height, width, channels = cells.shape
        images = self.xp.empty((channels // 4, batch, depth, 2 * height, 2 * width), cells.dtype)
        require_size(cells.shape, images)
        arguments = images, self._by_channel(cells), 0, 2 * width, 4 * cells.size // channels
        self._launch("swap_cells", cells.dtype, cells.size, *arguments)
        return images

    def pointwise(self, step: Step, *arguments: Array) -> Array:
        first, passed = arguments[0], []
        out = self.xp.empty((OUTPUTS[step], *first.shape), first.dtype)
        parameters = iter(signatures()[step.__name__].parameters)
        for argument in arguments:
            parameter, even = next(parameters), not hasattr(argument, "flags")
            require_size(first.shape, *(() if even else (argument,)))
            # One that may be an image or a number has an address, a stride and a value.
            if parameter.name.endswith("_at"):
                next(parameters), next(parameters)
                passed += [first, 0, argument] if even else [argument, 1, 0]
            else:
                passed.append(argument)
        self._launch(step.__name__, first.dtype, first.size, *passed, out)
        return out

    def wiener(self, spectrum: Array, transfer: Array, scale: float, damping: float) -> Array:
        out, dtype = self.xp.empty_like(spectrum), spectrum.real.dtype
        require_size(spectrum.shape[1:], transfer)
        self._launch(
            "wiener", dtype, out.size, spectrum, transfer, out, scale, damping, transfer.size
        )
        return out

    def binned(self, step: Step, *arguments: Array) -> Array:
        images = self.pointwise(step, *arguments)
        *planes, height, width = images.shape
        out = self.xp.empty((*planes, height // BIN, width // BIN), images.dtype)
        require_size((BIN, BIN, out.size), images)
        self._launch("bin_means", out.dtype, out.size, images, out, width // BIN)
        return out

    def enlarged(self, coarse: Array) -> Array:
        *planes, height, width = coarse.shape
        out = self.xp.empty((*planes, height * BIN, width * BIN), coarse.dtype)
        self._launch("enlarge", out.dtype, out.size, coarse, out, height, width)
        return out

    def _along(self, images: Array, axis: int, taps: Taps, rectify: bool = False) -> Array:
        out, key = self.xp.empty_like(images), (taps, images.dtype)
        if key not in self.kept:
            self.kept[key] = self.xp.asarray(np.array(taps, images.dtype))
        sizes = len(taps) // 2, images.shape[axis], math.prod(images.shape[axis:][1:])
        self._launch(
            "filter_along", out.dtype, out.size, images, self.kept[key], out, int(rectify), *sizes
        )
        return out

    def _by_channel(self, cells: Array) -> Array:
        return self.xp.ascontiguousarray(cells.transpose(4, 0, 1, 2, 3))


@lru_cache(256)
def _layout(
    layer: Layer, weights: int, biases: int, source: Shape, gate: Shape | None, base: Shape | None
) -> tuple[Shape, int, Shape, Shape]:
    """The result's shape by channel, the blocks, and the kernel's numbers and its template's."""
    (batch, depth, height, width, inputs), shape = source, layer.output_shape(source)
    (rows, columns), square = layer.matrix_shape, int(layer.pattern == Pattern.SQUARE)
    factor = 0 if gate is None else height // gate[2]
    if (
        (weights, biases, inputs) != (rows * columns, layer.outputs, layer.inputs)
        or base not in (None, shape)
        or (gate and gate != (batch, depth, height // factor, width // factor, inputs))
        or layer.outputs % 16
        or (square and inputs % 8)
    ):
        raise ValueError(f"no kernel takes {layer} with the shapes {source}, {gate} and {base}")
    height, width = min(height, shape[2]), min(width, shape[3])
    groups = math.gcd(columns // _OWN_COLUMNS, _WARPS)
    tiles = -(-height // (_WARPS // groups * _WARP_ROWS[square])) * -(-width // WARP)
    blocks = batch * depth * tiles * columns // (groups * _OWN_COLUMNS)
    how = layer.pattern, layer.rectify, factor.bit_length() - 1, layer.saturate, base is not None
    numbers = *map(int, how), batch * depth, depth, height, width, inputs, layer.outputs
    return (layer.outputs, *shape[:4]), blocks, numbers, (groups, square)


def _by_cell(channels: Array) -> Array:
    return channels.transpose(1, 2, 3, 4, 0)
