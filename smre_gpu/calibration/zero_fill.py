"""Zeros that were filled in rather than measured: borders, seams, missing tiles, stopped scans.

Light fades toward a dark region of a specimen, since the PSF spreads it. Toward a fill it does not.
"""

import numpy as np
from scipy import ndimage

from smre_gpu.backend.devices import backend_of
from smre_gpu.backend.pixels import CHUNK, SMALLEST, SOLID, Mask, solid_shapes, surprising_runs
from smre_gpu.core.arrays import Array, namespace, to_host
from smre_gpu.physics.units import Units

_NO_FADE = 0.6
"""The row beside a fill is at least this bright, relative to the rows behind it."""
_SEEN_BEYOND = 2
"""The PSF brings light from so many pixels beyond the measured ones."""
_LIT_PLANE = 150
"""Beside a plane with this many lit pixels, no plane is empty by chance."""


def zero_filled(image: Array) -> Mask | None:
    """Where a 2D or 3D image is filled, as a mask on the host; `None` if nowhere."""
    return zero_fills(image[None])[0]


def measured_data(raw: Array, units: Units) -> Array:
    """A host image in noise units, with NaN where it is filled."""
    data = units.data(raw)
    if (filled := zero_filled(raw)) is not None:
        data[filled] = np.nan
    return data


def with_unseen_margins(filled: Mask | None, image: Array) -> Mask | None:
    """Also the rows and columns of NaN that a registration leaves, but for those next to the data.

    A restoration could only make up what lies there.
    """
    missing = namespace(image).isnan(image)
    rows, columns = (
        ndimage.minimum_filter1d(
            to_host(missing.all(axis=axis)), 2 * _SEEN_BEYOND + 1, mode="nearest"
        )
        for axis in (-1, -2)
    )
    margins: Mask = (rows[..., None] | columns[..., None, :]) & ~rows.all(axis=-1)[..., None, None]
    if not margins.any():
        return filled
    return margins if filled is None else margins | filled


def zero_fills(images: Array) -> list[Mask | None]:
    """The same for a batch. Its device searches it, and the host outlines what that finds."""
    stacks = images.reshape(len(images), -1, *images.shape[-2:])
    signs = backend_of(images).pixels.zero_signs(stacks.reshape(-1, *images.shape[-2:]))
    zeros, suspect = (sign.reshape(stacks.shape[:2]) for sign in signs)
    lit = images.shape[-2] * images.shape[-1] - zeros
    fills: list[Mask | None] = [None] * len(images)
    for k in np.flatnonzero(lit.any(axis=1) & (suspect | (lit == 0)).any(axis=1)):
        if (filled := _outlined(stacks[k], lit[k], suspect[k])).any():
            fills[k] = filled.reshape(images.shape[1:])
    return fills


def _outlined(planes: Array, lit: Array, suspect: Mask) -> Mask:
    filled = np.zeros(planes.shape, bool)
    for run in ndimage.find_objects(ndimage.label(lit == 0)[0]):
        beside = lit[max(run[0].start - 1, 0) : run[0].stop + 1]
        filled[run] = beside.max() >= max(_LIT_PLANE, 0.2 * np.median(lit[lit > 0]))
    for k in np.flatnonzero(suspect & (lit > 0)).tolist():
        plane = to_host(planes[k])
        zero = plane == 0
        for turn in (np.asarray, np.transpose):
            _mark_straight_edges(turn(plane), turn(zero), turn(filled[k]))
        _mark_solid_shapes(plane, zero, filled[k])
    return filled


def _mark_straight_edges(plane: Array, zero: Mask, filled: Mask) -> None:
    """Fills that end along a row. These show even in a dim image."""
    for way, _, row, column in surprising_runs(zero[None]):
        from_the_top = row if way > 0 else len(zero) - 1 - row
        _mark_behind(plane[::way], zero[::way], filled[::way], from_the_top, column)


def _mark_behind(plane: Array, zero: Mask, filled: Mask, row: int, column: int) -> None:
    """The rectangle of zeros above the run through a pixel, if the light below does not fade."""
    lit = np.flatnonzero(np.pad(~zero[row], 1, constant_values=True)) - 1
    span = slice(lit[lit < column].max() + 1, lit[lit > column].min())
    means = np.abs(np.nan_to_num(plane[row + 1 : row + 4, span])).mean(axis=1)
    if len(means) == 3 and means[0] > 0 and means[0] >= _NO_FADE * means[1:].mean():
        depths = np.logical_and.accumulate(zero[row::-1, span]).sum(axis=0)
        rows = slice(row + 1 - int(np.quantile(depths, 0.2)), row + 1)
        filled[rows, span] |= zero[rows, span]


def _mark_solid_shapes(plane: Array, zero: Mask, filled: Mask) -> None:
    """Fills of any shape, as rotating leaves them, in an image that has hardly any other zeros."""
    if np.count_nonzero(zero & ~filled) < SMALLEST or (labels := solid_shapes(zero)) is None:
        return
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        near = tuple(slice(max(part.start - 3, 0), part.stop + 3) for part in box)
        shape = labels[near] == number
        strays = np.count_nonzero(zero[near] & (labels[near] == 0))
        if strays > (1 - SOLID) * np.count_nonzero(~shape):  # It lies in a dark place.
            continue
        values = np.abs(np.nan_to_num(plane[near]))
        distance = ndimage.distance_transform_cdt(~shape, "taxicab")
        rim, behind = values[distance == 1], values[distance == 3]
        if len(behind) >= CHUNK and np.mean(behind > 0) > 0.95:
            filled[near] |= (
                shape
                & (np.quantile(rim, 0.25) >= 0.4 * np.quantile(behind, 0.25))
                & (rim.mean() >= _NO_FADE * behind.mean())
            )
