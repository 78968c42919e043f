"""Zeros that were filled in rather than measured: borders, seams, missing tiles, stopped scans.

Light fades toward a dark region of a specimen, since the PSF spreads it. Toward a fill it does not.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smre_gpu.arrays import Array

Mask = NDArray[np.bool_]

_CHUNK = 8
"""Rows are searched in runs of this many pixels, which is that much quicker."""
_SHORTEST_RUN = 2
"""A run of zeros must be this many chunks long to count."""
_SURPRISE = 40
"""The negative log chance that a run would be empty, were it like the rows beside it."""
_NO_FADE = 0.6
"""The row beside a fill is at least this bright, relative to the rows behind it."""
_SOLID = 0.9
"""Shapes are sought only where this share of the lit pixels borders on no zero."""
_LIT_PLANE = 150
"""Beside a plane with this many lit pixels, no plane is empty by chance."""


def zero_filled(image: Array) -> Mask | None:
    """Where a 2D or 3D host image is filled; `None` if nowhere."""
    zero = image == 0
    if not zero.any() or zero.all():
        return None
    planes, zeros = (a.reshape(-1, *image.shape[-2:]) for a in (image, zero))
    filled = np.zeros_like(zeros)
    lit = zeros[0].size - np.array([np.count_nonzero(plane) for plane in zeros])
    for run in ndimage.find_objects(ndimage.label(lit == 0)[0]):
        beside = lit[max(run[0].start - 1, 0) : run[0].stop + 1]
        filled[run] = beside.max() >= max(_LIT_PLANE, 0.2 * np.median(lit[lit > 0]))
    for k in np.flatnonzero((lit > 0) & (zeros[0].size - lit >= _CHUNK * _SHORTEST_RUN)):
        for turn in (np.asarray, np.transpose):
            _mark_straight_edges(turn(planes[k]), turn(zeros[k]), turn(filled[k]))
        _mark_solid_shapes(planes[k], zeros[k], filled[k])
    return filled.reshape(image.shape) if filled.any() else None


def _mark_straight_edges(plane: Array, zero: Mask, filled: Mask) -> None:
    """Fills that end along a row. These show even in a dim image."""
    height, chunks = zero.shape[0], zero.shape[1] // _CHUNK
    if height < 4 or chunks < _SHORTEST_RUN:
        return
    lit = _CHUNK - np.einsum(
        "yck->yc", zero[:, : chunks * _CHUNK].reshape(height, chunks, -1).view(np.uint8)
    )
    empty = lit == 0
    if not np.any(empty[:, 1:] & empty[:, :-1]):
        return
    rows, ends = np.nonzero(np.diff(empty, prepend=False, append=False))
    rows, starts, stops = rows[::2], ends[::2], ends[1::2]
    totals = np.cumsum(np.pad(lit, ((0, 0), (1, 0))), axis=1, dtype=np.int32)
    for way in (1, -1):
        # Two rows are asked, since one alone can be bright where a molecule blinked.
        beside, length = np.clip(rows + way * np.c_[1:3], 0, height - 1), _CHUNK * (stops - starts)
        dark = np.mean(length - totals[beside, stops] + totals[beside, starts], axis=0)
        surprising = length * np.log((length + 2) / (dark + 1)) > _SURPRISE
        for row, start in zip(rows[surprising], starts[surprising], strict=True):
            _mark_behind(
                plane[::way],
                zero[::way],
                filled[::way],
                row if way > 0 else height - 1 - row,
                _CHUNK * start,
            )


def _mark_behind(plane: Array, zero: Mask, filled: Mask, row: int, column: int) -> None:
    """The rectangle of zeros above the run through a pixel, if the light below does not fade."""
    lit = np.flatnonzero(np.pad(~zero[row], 1, constant_values=True)) - 1
    span = slice(lit[lit < column].max() + 1, lit[lit > column].min())
    means = np.abs(np.nan_to_num(plane[row + 1 : row + 4, span])).mean(axis=1)
    if len(means) == 3 and means[0] >= _NO_FADE * means[1:].mean():
        depths = np.logical_and.accumulate(zero[row::-1, span]).sum(axis=0)
        rows = slice(row + 1 - int(np.quantile(depths, 0.2)), row + 1)
        filled[rows, span] |= zero[rows, span]


def _mark_solid_shapes(plane: Array, zero: Mask, filled: Mask) -> None:
    """Fills of any shape, as rotating leaves them, in an image that has hardly any other zeros."""
    changes = np.count_nonzero(zero[1:] != zero[:-1])
    if (
        changes > (1 - _SOLID) * np.count_nonzero(~zero)
        or np.count_nonzero(zero & ~filled) < 2 * _CHUNK
    ):
        return
    labels = ndimage.label(zero)[0]
    places = np.flatnonzero(zero)
    numbers = labels.take(places)
    if not (large := np.bincount(numbers) >= 2 * _CHUNK).any():
        return
    # Most are lone pixels, whose boxes would take longer to list than all the rest.
    labels.put(places, (large * np.cumsum(large))[numbers])
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        near = tuple(slice(max(part.start - 3, 0), part.stop + 3) for part in box)
        shape = labels[near] == number
        strays = np.count_nonzero(zero[near] & (labels[near] == 0))
        if strays > (1 - _SOLID) * np.count_nonzero(~shape):  # It lies in a dark place.
            continue
        values = np.abs(np.nan_to_num(plane[near]))
        distance = ndimage.distance_transform_cdt(~shape, "taxicab")
        rim, behind = values[distance == 1], values[distance == 3]
        if len(behind) >= _CHUNK and np.mean(behind > 0) > 0.95:
            filled[near] |= (
                shape
                & (np.quantile(rim, 0.25) >= 0.4 * np.quantile(behind, 0.25))
                & (rim.mean() >= _NO_FADE * behind.mean())
            )
