"""Making a measured PSF fit for use: offset, centre and voxel size."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from smre_gpu.backend.arrays import Array
from smre_gpu.psf.arrays import Psf, normalized


def conditioned(psf: Array) -> tuple[Psf, list[str]]:
    """The PSF without a camera offset and centred, with a note for each thing that was changed."""
    normalized(np.where(np.isfinite(psf), np.maximum(psf, 0), np.nan))  # refuses what is unusable
    values, notes = np.asarray(psf, np.float64), []
    outer, inner = _shell(values, 0), _shell(values, 1)
    if outer.size and inner.size:
        offset = float(np.median(outer))
        # A PSF's own skirt keeps falling toward the border; an offset is level there.
        level = abs(np.median(inner) - offset) < 0.05 * offset
        if level and offset * values.size > 0.02 * values.sum() and values.max() > 1.05 * offset:
            values = values - offset
            notes.append(f"an offset of {offset:.4g} was removed from the PSF")
    values = without_noise_floor(values)
    shift = _centre_offset(values)
    if any(shift):
        values = np.pad(values, [(max(-2 * k, 0), max(2 * k, 0)) for k in shift])
        notes.append(f"the PSF was off centre by {shift} pixels and was recentred")
    return normalized(values), notes


def without_noise_floor(psf: Psf) -> Psf:
    """Zero where only noise is left, which clipping alone would turn into a wide pedestal."""
    negative = psf[psf < 0]
    if negative.size == 0:
        return psf
    sides = [min(3, length) for length in psf.shape]
    noise = math.sqrt(np.mean(negative**2) / math.prod(sides))
    smooth = ndimage.uniform_filter(psf, sides)
    labels, _ = ndimage.label(smooth >= min(2.5 * noise, smooth.max()))
    core = ndimage.binary_dilation(labels == labels.flat[smooth.argmax()])
    return np.where(core, np.maximum(psf, 0), 0)


def resampled(psf: Psf, ratios: Sequence[float]) -> Psf:
    """On voxels `ratios` times as large, keeping the light of each stretch and the centre."""
    from scipy.interpolate import CubicSpline  # slow to import, and seldom needed

    for axis, ratio in enumerate(ratios):
        length = psf.shape[axis]
        edges = np.arange(length + 1) - length // 2 - 0.5
        reach = math.ceil(-edges[0] / ratio - 0.5)
        wanted = np.clip((np.arange(-reach, reach + 2) - 0.5) * ratio, edges[0], edges[-1])
        totals = np.insert(np.cumsum(psf, axis), 0, 0, axis)
        psf = np.diff(CubicSpline(edges, totals, axis=axis)(wanted), axis=axis)
    return normalized(np.maximum(psf, 0))


def _shell(psf: Psf, depth: int) -> Psf:
    """The voxels `depth` from the border of the plane, in the brightest plane."""
    plane = psf[np.unravel_index(psf.argmax(), psf.shape)[:-2]]
    plane = plane[tuple(slice(depth, n - depth) if n > 1 else slice(None) for n in plane.shape)]
    border = np.ones(plane.shape, bool)
    border[tuple(slice(1, -1) if n > 1 else slice(None) for n in plane.shape)] = False
    return np.asarray(plane[border])


def _centre_offset(psf: Psf) -> tuple[int, ...]:
    """Zero unless peak and core are both a pixel off, so that a lopsided PSF is left alone."""
    centre = np.array(psf.shape) // 2
    peak = np.array(np.unravel_index(psf.argmax(), psf.shape)) - centre
    core = np.array(ndimage.center_of_mass(np.maximum(psf - psf.max() / 2, 0))) - centre
    return tuple(int(k) for k in np.where((peak != 0) & (np.abs(core) > 0.75), np.rint(core), 0))
