"""How a caller's image maps onto the 2D or 3D images that the engine restores."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from smre_gpu.core.arrays import Array, Box, Image, Shape
from smre_gpu.core.errors import InputError
from smre_gpu.core.options import Options
from smre_gpu.psf.arrays import NEGLIGIBLE_TAIL, Psf, normalized, trimmed

_NO_BLUR = 0.01
"""The width in pixels along an axis that an image of one row does not have."""


@dataclass(frozen=True)
class Layout:
    """Axes of length 1 are dropped, a line becomes a one-row image, and a stack with a PSF of
    fewer axes becomes a series of separate images."""

    outer: Shape
    """The caller's shape."""
    axes: tuple[int, ...]
    """The caller's axes that the engine's images keep."""
    separate: int
    """How many leading axes run over separate images."""

    @classmethod
    def of(cls, shape: Shape, psf_axes: int | None) -> "Layout":
        separate = 0 if psf_axes is None else max(len(shape) - psf_axes, 0)
        axes = tuple(axis for axis in range(separate, len(shape)) if shape[axis] > 1)
        return cls(tuple(shape), axes, separate)

    @property
    def shape(self) -> Shape:
        """The shape of one of the engine's images."""
        return (1,) * (2 - len(self.axes)) + tuple(self.outer[axis] for axis in self.axes)

    @property
    def count(self) -> int:
        return math.prod(self.outer[: self.separate])

    def images(self, image: Array) -> Array:
        return image.reshape(self.count, *self.shape)

    def psf(self, psf: Array, options: Options) -> Psf:
        """The PSF for the engine's images. Along a dropped axis the specimen is taken as even."""
        kernel = normalized(psf)
        extra = kernel.ndim - len(self.outer)
        if extra > 0 and math.prod(kernel.shape[:extra]) > 1:
            raise InputError(
                f"psf has {kernel.ndim} axes and the image {len(self.outer)}; "
                "give the PSF's focal plane"
            )
        kept = [axis + extra for axis in self.axes]
        kernel = kernel.sum(axis=tuple(a for a in range(kernel.ndim) if a not in kept))
        kernel = np.reshape(kernel, (1,) * (2 - len(kept)) + np.shape(kernel))
        return trimmed(kernel, NEGLIGIBLE_TAIL) if options.boundary == "open" else kernel

    def outer_psf(self, psf: Psf | None) -> Psf | None:
        """A PSF for the engine's images, with the caller's axes."""
        if psf is None:
            return None
        psf = psf.sum(axis=tuple(range(psf.ndim - len(self.axes))))
        sizes = iter(np.shape(psf))
        outer = range(self.separate, len(self.outer))
        return np.reshape(psf, [next(sizes) if axis in self.axes else 1 for axis in outer])

    def inner_widths(self, widths: tuple[float, ...]) -> tuple[float, ...]:
        """Widths for the engine's images, from widths along the last of the caller's axes."""
        kept = tuple(widths[axis - len(self.outer)] for axis in self.axes)
        return (_NO_BLUR,) * (2 - len(kept)) + kept

    def outer_widths(self, widths: tuple[float, ...]) -> tuple[float, ...]:
        """The same for its widths. An axis that was dropped takes the last one."""
        own = dict(zip(reversed(self.axes), reversed(widths), strict=False))
        return tuple(own.get(axis, widths[-1]) for axis in range(len(self.outer)))

    def spacing(self, spacing: tuple[float, ...] | None) -> tuple[float, ...] | None:
        """For the engine's images, from one value or one for each of the caller's axes."""
        if spacing is None:
            return None
        spacing = spacing * len(self.outer) if len(spacing) == 1 else spacing
        if len(spacing) != len(self.outer):
            raise InputError(f"spacing has {len(spacing)} values for {len(self.outer)} axes")
        kept = tuple(spacing[axis] for axis in self.axes)
        return kept if len(kept) > 1 else None

    def corner(self, image: int, corner: tuple[int, ...]) -> tuple[int, ...]:
        """A pixel of one of the engine's images, in the caller's coordinates."""
        flat = np.ravel_multi_index((image, *corner), (self.count, *self.shape))
        return tuple(int(k) for k in np.unravel_index(flat, self.outer))


def locate(layout: Layout, image: int, box: Box) -> tuple[int, Box]:
    """The time point, and the box of its volume, for a box of an image.

    Images are numbered by time and then, where a stack goes plane by plane, by plane.
    """
    time, number = divmod(image, layout.count)
    spans = [slice(k, k + 1) for k in layout.corner(number, (0,) * len(layout.shape))]
    for axis, part in zip(reversed(layout.axes), reversed(box), strict=False):
        spans[axis] = part
    return time, tuple(spans)


@dataclass(frozen=True)
class _Part:
    volumes: Sequence[Image]
    layout: Layout
    number: int

    @property
    def shape(self) -> Shape:
        return self.layout.shape

    def __getitem__(self, box: Box) -> Array:
        time, spans = locate(self.layout, self.number, box)
        return self.volumes[time][spans].reshape([part.stop - part.start for part in box])


def images_in(volumes: Sequence[Image], layout: Layout) -> list[Image]:
    return [_Part(volumes, layout, number) for number in range(len(volumes) * layout.count)]
