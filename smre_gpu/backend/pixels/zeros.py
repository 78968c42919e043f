"""The signs by which zeros may have been filled in. `kernels/pixels.cu` looks for the same ones."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smre_gpu.arrays import Array

Mask = NDArray[np.bool_]

CHUNK = 8
"""Rows are searched in runs of this many pixels, which is that much quicker."""
SMALLEST = 16
"""Fewer zeros than this are no fill."""
SOLID = 0.9
"""Shapes are sought only where this share of the lit pixels borders on no zero."""
SURPRISE = 40
"""The negative log chance that a run would be empty, were it like the rows beside it."""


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
        places = np.transpose([planes, rows, CHUNK * starts])[surprising]
        found += [(way, plane, row, column) for plane, row, column in places.tolist()]
    return found


def solid_shapes(zero: Mask) -> Array | None:
    """The large groups of zeros in a plane that has hardly any others, numbered from 1."""
    count = np.count_nonzero(zero)
    changes = np.count_nonzero(zero[1:] != zero[:-1])
    if count < SMALLEST or changes > (1 - SOLID) * (zero.size - count):
        return None
    labels, places = ndimage.label(zero)[0], np.flatnonzero(zero)
    numbers = labels.take(places)
    if not (large := np.bincount(numbers) >= SMALLEST).any():
        return None
    # Most are lone pixels, whose boxes would take longer to list than all the rest.
    labels.put(places, (large * np.cumsum(large))[numbers])
    return labels
