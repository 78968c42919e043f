"""The learned prior's kernels on a GPU. A square layer is a gather, a cuBLAS product and a sum."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from smre_gpu.arrays import Array
from smre_gpu.backend.cuda.launcher import Launcher, require_size
from smre_gpu.backend.cuda.sources import signatures
from smre_gpu.backend.network.kernels import BIN, NetworkKernels, Taps
from smre_gpu.backend.network.layers import CONTEXT, Layer, Pattern
from smre_gpu.backend.network.steps import OUTPUTS, Step

CELLS_AT_ONCE = 500_000
"""Square layers take planes of about this many cells at once, which bounds their temporaries."""


class CudaNetworkKernels(NetworkKernels):
    def __init__(self, cupy: Any, launcher: Launcher) -> None:
        super().__init__(cupy)
        self._launch = launcher.over

    def arranged(self, layers: Sequence[Layer], matrices: Sequence[Array]) -> list[Array]:
        """A square layer gathers one row of three cells, and sums over the three rows afterwards.

        That moves less memory than gathering nine, and makes a squarer product.
        """
        return [
            self.xp.asarray(np.hstack(np.split(m, 3)) if layer.pattern == Pattern.SQUARE else m)
            for layer, m in zip(layers, matrices, strict=True)
        ]

    def layer(
        self,
        layer: Layer,
        matrix: Array,
        bias: Array,
        source: Array,
        gate: Array | None = None,
        base: Array | None = None,
    ) -> Array:
        xp, dtype, shape = self.xp, source.dtype, layer.output_shape(source.shape)
        batch, depth, height, width, channels = source.shape
        out, factor = xp.empty(shape, dtype), 0 if gate is None else height // gate.shape[2]
        if layer.pattern == Pattern.AROUND:
            require_size(shape, source)
            self._launch("neighbourhood", dtype, out.size, source, out, CONTEXT, *shape[2:])
            return out
        require_size(shape, out if base is None else base)
        require_size(layer.matrix_shape, matrix)
        require_size((layer.outputs,), bias)
        require_size((*source.shape[:4], layer.inputs), source)
        if gate is not None:
            require_size((batch, depth, height // factor, width // factor, channels), gate)
        seen = source, source if gate is None else gate
        how = int(layer.rectify), factor.bit_length() - 1
        ends, has_base = (bias, out if base is None else base, out), int(base is not None)
        if layer.pattern != Pattern.SQUARE:
            options = int(layer.pattern), *how, int(layer.saturate), has_base
            sizes = *source.shape[1:], layer.outputs
            self._launch("small_layer", dtype, out.size, *seen, matrix, *ends, *options, *sizes)
            return out
        planes = max(CELLS_AT_ONCE // (height * width), 1)
        for first in range(0, batch * depth, planes):
            cells, row = min(planes, batch * depth - first) * height * width, first * height
            rows = xp.empty((cells, 3 * channels), dtype)
            self._launch("gather_inputs", dtype, rows.size, *seen, rows, *how, row, width, channels)
            product, size = rows @ matrix, cells * layer.outputs
            self._launch("sum_outputs", dtype, size, product, *ends, has_base, row, *shape[2:])
        return out

    def to_cells(self, images: Array) -> Array:
        count, batch, depth, height, width = images.shape
        cells = self.xp.empty((batch, depth, height // 2, width // 2, 4 * count), images.dtype)
        self._launch("swap_cells", cells.dtype, cells.size, images, cells, 1, *cells.shape[3:])
        return cells

    def from_cells(self, cells: Array) -> Array:
        batch, depth, height, width, channels = cells.shape
        images = self.xp.empty((channels // 4, batch, depth, 2 * height, 2 * width), cells.dtype)
        self._launch("swap_cells", cells.dtype, cells.size, images, cells, 0, width, channels)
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

    def _along(self, images: Array, axis: int, taps: Taps) -> Array:
        out, key = self.xp.empty_like(images), (taps, images.dtype)
        if key not in self.kept:
            self.kept[key] = self.xp.asarray(np.array(taps, images.dtype))
        sizes = len(taps) // 2, images.shape[axis], math.prod(images.shape[axis:][1:])
        self._launch("filter_along", out.dtype, out.size, images, self.kept[key], out, *sizes)
        return out
