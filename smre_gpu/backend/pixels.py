"""Passes over whole images as they were stored, before and after a fit."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import ndimage

from smre_gpu.core.arrays import Array, Box, Shape, to_host
from smre_gpu.core.saturation import Extremes

Mask = NDArray[np.bool_]

CHUNK = 8
"""Rows are searched in runs of this many pixels, which is that much quicker."""
SMALLEST = 16
"""Fewer zeros than this are no fill."""
SOLID = 0.9
"""Shapes are sought only where this share of the lit pixels borders on no zero."""
SURPRISE = 40
"""The negative log chance that a run would be empty, were it like the rows beside it."""

NEARLY_WHOLE = 0.02
"""Counts that all lie this near to whole numbers were whole before they were scaled."""


def surprising_runs(zero: Mask) -> list[tuple[int, int, int, int]]:
    """The runs of zeros in some planes that the rows beside them cannot explain.

    Each is the way to those rows, 1 or -1, and then its plane, its row and its first column.
    """
    height, chunks = zero.shape[1], zero.shape[2] // CHUNK
    if height < 4 or chunks * CHUNK < SMALLEST:
        return []
    lit = CHUNK - np.einsum(
        "pyck->pyc", zero[..., : chunks * CHUNK].reshape(-1, height, chunks, CHUNK).view(np.uint8)
    )
    empty = lit == 0
    if not np.any(empty[..., 1:] & empty[..., :-1]):
        return []
    edges = np.flatnonzero(np.diff(empty, prepend=False, append=False))
    long = edges[1::2] - edges[::2] >= SMALLEST // CHUNK
    planes, rows, starts = np.unravel_index(edges[::2][long], (len(zero), height, chunks + 1))
    stops = edges[1::2][long] % (chunks + 1)
    totals = np.cumsum(np.pad(lit, ((0, 0), (0, 0), (1, 0))), axis=2, dtype=np.int32)
    length, found = CHUNK * (stops - starts), []
    for way in (1, -1):
        # Two rows are asked, since one alone can be bright where a molecule blinked.
        beside = planes, np.clip(rows + way * np.c_[1:3], 0, height - 1)
        dark = np.mean(length - totals[(*beside, stops)] + totals[(*beside, starts)], axis=0)
        surprising = length * np.log((length + 2) / (dark + 1)) > SURPRISE
        positions = np.transpose([planes, rows, CHUNK * starts])[surprising]
        found += [(way, plane, row, column) for plane, row, column in positions.tolist()]
    return found


def solid_shapes(zero: Mask) -> Array | None:
    """The large groups of zeros in a plane that has hardly any others, numbered from 1."""
    count = np.count_nonzero(zero)
    changes = np.count_nonzero(zero[1:] != zero[:-1])
    if count < SMALLEST or changes > (1 - SOLID) * (zero.size - count):
        return None
    labels, positions = ndimage.label(zero)[0], np.flatnonzero(zero)
    numbers = labels.take(positions)
    if not (large := np.bincount(numbers) >= SMALLEST).any():
        return None
    # Most are lone pixels, whose boxes would take longer to list than all the rest.
    labels.put(positions, (large * np.cumsum(large))[numbers])
    return labels


class PixelKernels:
    """Most run on NumPy alone, so a GPU whose own kernels fail their check sends images here."""

    def __init__(self, xp: Any) -> None:
        self.xp = xp

    def in_units(
        self, image: Array, scale: float, origin: float, counts: bool, dtype: DTypeLike
    ) -> tuple[Array, float]:
        """`(image - origin) / scale` with NaN for infinity, and a bound on its size.

        `counts` are never negative, and are rounded if they are all nearly whole.
        """
        image, plain = to_host(image), (scale, origin) == (1, 0)
        if plain and is_plain_counts(image):
            return self.xp.asarray(image.astype(dtype)), float(np.iinfo(image.dtype).max)
        data = image.astype(dtype) if plain else (image.astype(np.float64) - origin) / scale
        if image.dtype.kind == "f":
            data[np.isinf(data)] = np.nan
        if counts:
            np.maximum(data, 0, out=data)  # Read noise can take a dark pixel below the offset.
            if not plain and not np.any(np.abs(data - np.rint(data)) > NEARLY_WHOLE):
                data = np.rint(data)
        largest = float(np.fmax.reduce(np.abs(data), axis=None, initial=0))
        with np.errstate(over="ignore"):  # The caller refuses such values by their size.
            return self.xp.asarray(data.astype(dtype, copy=False)), largest

    def extremes(self, images: Array) -> list[Extremes]:
        return [Extremes.of(image) for image in to_host(images)]

    def zero_signs(self, planes: Array) -> tuple[Array, Array]:
        """For each plane, the number of its zeros, and whether any of them may be a fill."""
        zero = to_host(planes) == 0
        counts = np.array([np.count_nonzero(plane) for plane in zero])
        suspect = np.zeros(len(zero), bool)
        for turned in (zero, zero.transpose(0, 2, 1)) if counts.any() else ():
            suspect[[plane for _, plane, _, _ in surprising_runs(turned)]] = True
        for k in np.flatnonzero(~suspect & (counts > 0)):
            suspect[k] = solid_shapes(zero[k]) is not None
        return counts, suspect

    def square_sums(self, planes: Array, side: int) -> Array:
        """Over squares, the sums of the pixels that are not NaN, and their numbers, as doubles."""
        planes = to_host(planes)
        sums = _square_sums(planes, side)
        if not np.isnan(sums).any():
            counts = np.outer(*(np.diff([*range(0, n, side), n]) for n in planes.shape[1:]))
            return np.stack([sums, np.broadcast_to(counts, sums.shape)])
        measured = ~np.isnan(planes)
        return np.stack([_square_sums(a, side) for a in (np.where(measured, planes, 0), measured)])

    def on_grid(self, images: Array, shape: Shape, frame: Box, fill: float | None) -> Array:
        """Each image in the `frame` of a grid. With no `fill`, its edges are repeated."""
        batch = images.shape[: images.ndim - len(shape)]
        if fill is None:
            widths = [(part.start, n - part.stop) for part, n in zip(frame, shape, strict=True)]
            return self.xp.pad(images, [(0, 0)] * len(batch) + widths, mode="edge")
        out = self.xp.full((*batch, *shape), fill, images.dtype)
        out[(..., *frame)] = images
        return out

    def wrapped(self, kernel: Array, shape: Shape, dtype: DTypeLike) -> Array:
        """A host kernel on a periodic grid, with its centre at index 0."""
        return self.xp.asarray(wrapped_kernel(kernel, shape, dtype))


def is_plain_counts(image: Array) -> bool:
    """Whether its type rules out negative, infinite and huge values."""
    return bool(image.dtype.kind == "u" and image.dtype.itemsize < 8)


def wrapped_kernel(kernel: Array, shape: Shape, dtype: DTypeLike) -> Array:
    """A host kernel on a periodic grid, with its centre at index 0."""
    wrapped = np.zeros(shape, dtype)
    sizes = zip(np.shape(kernel), shape, strict=True)
    positions = np.ix_(*((np.arange(k) - k // 2) % n for k, n in sizes))
    np.add.at(wrapped, positions, np.asarray(kernel, dtype))
    return wrapped


def _square_sums(planes: Array, side: int) -> Array:
    rows = [planes[:, y : y + side].sum(1, np.float64) for y in range(0, planes.shape[1], side)]
    return np.add.reduceat(np.stack(rows, 1), np.arange(0, planes.shape[2], side), 2)
