"""The passes over stored pixels on a GPU."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from smre_gpu.backend.cuda.launcher import BLOCK, WARP, Launcher, require_size
from smre_gpu.backend.pixels import (
    NEARLY_WHOLE,
    SOLID,
    SURPRISE,
    PixelKernels,
    is_plain_counts,
    wrapped_kernel,
)
from smre_gpu.core.arrays import Array, Box, Shape, three_axes
from smre_gpu.core.saturation import Extremes

STORED_TYPES = tuple(map(np.dtype, ("u2", "f4", "u1", "i2", "f8", "i8", "i4", "u4", "i1", "u8")))
"""In the order of `Stored` in `pixels.cu`."""
_SINGLE = np.dtype(np.float32)
_PER_THREAD, _MOST_BLOCKS = 16, 512
"""Threads that add up take many pixels each, so that few blocks meet at each total."""


class CudaPixelKernels(PixelKernels):
    def __init__(self, cupy: Any, launcher: Launcher) -> None:
        super().__init__(cupy)
        self._launch = launcher

    def in_units(
        self, image: Array, scale: float, origin: float, counts: bool, dtype: DTypeLike
    ) -> tuple[Array, float]:
        out, worst = self.xp.empty(image.shape, dtype), self.xp.zeros(2)
        given, plain = (*self._stored(image), scale, origin, int(counts)), (scale, origin) == (1, 0)
        grid = self._grid(1, image.size)
        self._launch("in_units", out.dtype, grid, *given, 0, out, worst, out.size)
        if plain and is_plain_counts(image):
            return out, float(np.iinfo(image.dtype).max)
        largest, furthest = worst.get().tolist()
        if counts and not plain and furthest <= NEARLY_WHOLE:
            self._launch("in_units", out.dtype, grid, *given, 1, out, worst, out.size)
            largest = float(np.rint(largest))
        return out, largest

    def extremes(self, images: Array) -> list[Extremes]:
        sizes = len(images), images.size // len(images)
        grid = self._grid(*sizes)
        out = self.xp.empty((len(images), grid[0] * BLOCK // WARP, 4))
        self._launch("extremes", _SINGLE, grid, *self._stored(images), out, *sizes)
        return [
            Extremes(low.min(), high.max(), int(finite.sum()), int(piled[high == high.max()].sum()))
            if finite.any()
            else Extremes()
            for low, high, finite, piled in out.get().transpose(0, 2, 1)
        ]

    def zero_signs(self, planes: Array) -> tuple[Array, Array]:
        out, grid = self.xp.zeros((len(planes), 3)), self._grid(len(planes), planes[0].size)
        given = *self._stored(planes), out
        self._launch("count_zeros", _SINGLE, grid, *given, SURPRISE, *planes.shape)
        self._launch("find_solid_shapes", _SINGLE, grid, *given, 1 - SOLID, *planes.shape)
        counts, _, signs = out.get().T
        return counts.astype(int), signs > 0

    def square_sums(self, planes: Array, side: int) -> Array:
        count, height, width = planes.shape
        out = self.xp.empty((2, count, -(-height // side), -(-width // side)))
        grid = (min(-(-out.size // 2 * WARP // BLOCK), self._launch.most_blocks),)
        arguments = self.xp.ascontiguousarray(planes), out, side, height, width, out.size // 2
        self._launch("square_sums", planes.dtype, grid, *arguments)
        return out.get()

    def on_grid(self, images: Array, shape: Shape, frame: Box, fill: float | None) -> Array:
        if images.dtype.char not in "fd" or len(shape) > 3:
            return super().on_grid(images, shape, frame, fill)
        batch, sides = images.shape[: -len(shape)], tuple(part.stop - part.start for part in frame)
        out, corner = self.xp.empty((*batch, *shape), images.dtype), tuple(p.start for p in frame)
        require_size((*batch, *sides), images)
        sizes = *three_axes(sides, 1), *three_axes(corner, 0), *three_axes(shape, 1)
        arguments = self.xp.ascontiguousarray(images), out, fill or 0.0, int(fill is None), *sizes
        self._launch.over("place_on_grid", out.dtype, out.size, *arguments)
        return out

    def wrapped(self, kernel: Array, shape: Shape, dtype: DTypeLike) -> Array:
        """Only the kernel goes up. The host folds any side that is longer than the grid."""
        sides = tuple(map(min, np.shape(kernel), shape))
        folded = np.fft.fftshift(wrapped_kernel(kernel, sides, dtype))
        out, sizes = self.xp.zeros(shape, dtype), (*three_axes(sides, 1), *three_axes(shape, 1))
        self._launch.over(
            "wrap_kernel", out.dtype, folded.size, self.xp.asarray(folded), out, *sizes
        )
        return out

    def _stored(self, image: Array) -> tuple[Array, int]:
        if image.dtype not in STORED_TYPES:
            image = image.astype(_SINGLE)  # That holds every boolean and half-precision number.
        flat = self.xp.ascontiguousarray(image).reshape(-1)
        return flat.view(np.uint8), STORED_TYPES.index(image.dtype)

    def _grid(self, images: int, pixels: int) -> tuple[int, int]:
        most = self._launch.most_blocks
        return min(-(-pixels // (BLOCK * _PER_THREAD)), _MOST_BLOCKS, most), min(images, most)
