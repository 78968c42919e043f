"""The learned prior's kernels on a GPU. A layer is a gather, a product by cuBLAS and a sum."""

import math
from typing import Any

import numpy as np

from smre_gpu.arrays import Array, Shape
from smre_gpu.backend.cuda.launcher import Launcher, require_size
from smre_gpu.backend.cuda.sources import signatures
from smre_gpu.backend.network.kernels import CONTEXT, Layer, NetworkKernels, Pattern
from smre_gpu.backend.network.steps import OUTPUTS, Step

_GATHERED = {Pattern.POINT: 1, Pattern.SQUARE: 3, Pattern.HALVING: 4, Pattern.ACROSS: 2}
"""Cells per row of the left factor. A square layer gathers one row of three, and sums over the
three rows afterwards: that moves less memory than gathering nine, and makes a squarer product."""

CELLS_AT_ONCE = 500_000
"""Layers go by groups of planes of about this many cells, which bounds their temporary arrays."""


class CudaNetworkKernels(NetworkKernels):
    def __init__(self, cupy: Any, launcher: Launcher) -> None:
        super().__init__(cupy)
        self._launch = launcher.over

    def arranged(self, matrix: Array, pattern: Pattern) -> Array:
        if pattern == Pattern.SQUARE:
            matrix = np.concatenate(np.split(matrix, 3), axis=1)
        return self.xp.asarray(matrix)

    def layer(
        self,
        source: Array,
        layer: Layer,
        gate: Array | None = None,
        base: Array | None = None,
        keep: float = 1.0,
    ) -> Array:
        xp, dtype, shape = self.xp, source.dtype, layer.output_shape(source)
        batch, depth, height, width, channels = source.shape
        out = xp.empty(shape, dtype) if base is None or base is source else base
        factor = 0 if gate is None else height // gate.shape[2]
        inputs, summed = (
            _GATHERED[layer.pattern] * channels,
            3 if layer.pattern == Pattern.SQUARE else 1,
        )
        require_size(shape, out, *(() if base is None else (base,)))
        require_size((inputs, summed * shape[4]), layer.matrix)
        if gate is not None:
            require_size((batch, depth, height // factor, width // factor, channels), gate)
        plain = layer.pattern == Pattern.POINT and not layer.rectify and gate is None
        cells = shape[2] * shape[3]
        planes = max(CELLS_AT_ONCE // cells, 1)
        for first in range(0, batch * depth, planes):
            count = min(planes, batch * depth - first) * cells
            if plain:
                rows = source.reshape(-1, inputs)[first * cells : first * cells + count]
            else:
                rows = xp.empty((count, inputs), dtype)
                arrays = source, source if gate is None else gate, rows
                how = int(layer.pattern), int(layer.rectify), factor
                sizes: Shape = first, depth, height, width, channels, inputs
                self._launch("gather_inputs", dtype, rows.size, *arrays, *how, *sizes)
            arrays = rows @ layer.matrix, layer.bias, out if base is None else base
            how = summed, int(layer.saturate), int(base is not None)
            sizes = first, *shape[2:]
            self._launch("sum_outputs", dtype, count * shape[4], *arrays, out, keep, *how, *sizes)
        return out

    def add_coarse(self, fine: Array, coarse: Array) -> None:
        require_size((4, coarse.size), fine)
        self._launch("add_coarse", fine.dtype, fine.size, fine, coarse, *fine.shape[3:])

    def neighbourhood(self, source: Array) -> Array:
        out = self.xp.empty_like(source)
        self._launch("neighbourhood", out.dtype, out.size, source, out, CONTEXT, *out.shape[2:])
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
            if parameter.name.endswith(
                "_at"
            ):  # It may be an image or a number, so it has an address, a stride and a value.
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

    def smooth(self, spectrum: Array, depths: Array, rows: Array, columns: Array) -> Array:
        out, terms = self.xp.empty_like(spectrum), len(rows)
        for factors, length in zip((depths, rows, columns), out.shape[1:], strict=True):
            require_size((terms, length), factors)
        arrays = spectrum, depths, rows, columns, out
        self._launch("smooth", rows.dtype, math.prod(out.shape), *arrays, terms, *out.shape[1:])
        return out
