"""The learned prior's kernels on the CPU."""

from collections.abc import Sequence

import numpy as np

from smre_gpu.arrays import Array
from smre_gpu.backend.cpu import filters
from smre_gpu.backend.cpu.layers import in_panels
from smre_gpu.backend.cpu.stages import aligned_copy, swept
from smre_gpu.backend.cpu.steps import can_fuse, fill_vectors, fused
from smre_gpu.backend.network.kernels import BIN, NetworkKernels, Taps
from smre_gpu.backend.network.layers import Layer, Stage
from smre_gpu.backend.network.steps import Step

_WORTH_COMPILING = 50_000
"""On fewer pixels, compiled pointwise steps would save little and slow a first run."""


class CpuNetworkKernels(NetworkKernels):
    def __init__(self) -> None:
        super().__init__(np)

    def arranged(self, layers: Sequence[Layer], matrices: Sequence[Array]) -> Array:
        return aligned_copy(np.concatenate([*map(in_panels, layers, matrices)], axis=None))

    def improved(
        self,
        stage: Stage,
        setting: Array,
        images: Sequence[Array],
        gains: Sequence[float],
        least_share: float,
    ) -> Array:
        setting = np.ascontiguousarray(setting)
        if fill_vectors(images):
            return swept(stage, setting, images, (*gains, least_share))
        # A periodic image is the same when repeated, and is then a vector wide.
        twice = [np.tile(a, 2) if np.ndim(a) else a for a in images]
        if not fill_vectors(twice):
            raise ValueError("a stage takes equal images in single precision")
        wide = swept(stage, np.tile(setting, (2, 1)), twice, (*gains, least_share))
        return np.ascontiguousarray(wide[..., : images[0].shape[-1]])

    def pointwise(self, step: Step, *arguments: Array) -> Array:
        if arguments[0].size >= _WORTH_COMPILING and can_fuse(step, arguments):
            return fused(step, arguments)
        return super().pointwise(step, *arguments)

    def binned(self, step: Step, *arguments: Array) -> Array:
        if arguments[0].size >= _WORTH_COMPILING and can_fuse(step, arguments):
            return filters.means_of_row_sums(fused(step, arguments, BIN))
        return super().binned(step, *arguments)

    def enlarged(self, coarse: Array) -> Array:
        return filters.enlarged(coarse)

    def smoothed(self, images: Array, axial: Taps, lateral: Taps) -> Array:
        return filters.smoothed(images, axial, lateral)

    def wiener(self, spectrum: Array, transfer: Array, scale: float, damping: float) -> Array:
        return filters.wiener(spectrum, transfer, scale, damping)
