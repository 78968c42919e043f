"""Making a PSF that a user gives fit for use: its slips, offset, centre and voxel size."""

import math
from collections.abc import Sequence
from numbers import Real

import numpy as np
from scipy import ndimage

from smre_gpu.core.arrays import Array, to_host
from smre_gpu.core.errors import InputError
from smre_gpu.core.notes import Note, caution
from smre_gpu.core.saturation import saturation_level
from smre_gpu.psf.arrays import Psf, measure_fwhm, normalized

_FROM_WIDTHS = "smre_gpu.psf.from_fwhm(widths) makes a PSF of given widths"
_UNEVEN = 2.5
"""No microscope's lateral widths differ by this factor."""
_SHALLOW = 0.5
"""No microscope's PSF is less deep than this share of its width."""


def conditioned(psf: Array) -> tuple[Psf, list[Note]]:
    """The PSF without a camera offset and centred, with a note for each thing that was changed."""
    # This call refuses what is unusable.
    normalized(np.where(np.isfinite(psf), np.maximum(psf, 0), np.nan))
    values, notes = unwrapped(np.asarray(psf, np.float64))
    notes += saturation_notes(np.asarray(psf))
    if offset := offset_of(values):
        values = values - offset
        notes.append(Note("psf adapted", f"an offset of {offset:.4g} was removed from the PSF"))
    values = without_noise_floor(values)
    shift = _centre_offset(values)
    if any(shift):
        values = np.pad(values, [(max(-2 * k, 0), max(2 * k, 0)) for k in shift])
        text = f"the PSF was off centre by {shift} pixels and was recentred"
        notes.append(Note("psf adapted", text))
    return normalized(values), notes


def saturation_notes(psf: Array) -> list[Note]:
    """A bead with a flat top. A computed PSF can have up to eight equal voxels round its centre."""
    ceiling = saturation_level(psf)
    whole = np.array_equal(psf, np.rint(psf)) and len(np.unique(psf)) > 16
    if ceiling is None or np.count_nonzero(psf == ceiling) <= (4 if whole else 8):
        return []
    text = "the PSF's peak is saturated, so it is too wide; record the bead with less light"
    return [caution("psf saturated", text)]


def unwrapped(psf: Psf) -> tuple[Psf, list[Note]]:
    """Centred, where it was stored for an FFT: with its peak at index 0, wrapped around."""
    peak, moved = np.unravel_index(psf.argmax(), psf.shape), False
    for axis, length in enumerate(psf.shape):
        profile = np.moveaxis(psf, axis, -1)[(*peak[:axis], *peak[axis + 1 :])] - psf.min()
        ends = min(profile[:2].sum(), profile[-2:].sum())
        if (
            length > 4
            and peak[axis] in (0, length - 1)
            and ends > 0.02 * profile.max() > 0
            and profile[length // 2] < ends / 8
        ):
            psf, moved = np.roll(psf, length // 2, axis), True
            peak = np.unravel_index(psf.argmax(), psf.shape)
    text = "the PSF had its peak at index 0 and wrapped around, so it was moved to the centre"
    return psf, [Note("psf adapted", text)] if moved else []


def offset_of(psf: Psf) -> float:
    """The level that a measured PSF sits on, or 0."""
    outer, inner = _shell(psf, 0), _shell(psf, 1)
    if not (outer.size and inner.size):
        return 0.0
    offset = float(np.median(outer))
    # A PSF's own halo keeps falling toward the border; an offset is level there.
    level = abs(np.median(inner) - offset) < 0.05 * offset
    return (
        offset
        if level and offset * psf.size > 0.02 * psf.sum() and psf.max() > 1.05 * offset
        else 0.0
    )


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
    return normalized(np.maximum(rebinned(psf, ratios), 0))


def rebinned(psf: Psf, ratios: Sequence[float]) -> Psf:
    """The same as a linear map, which clips nothing."""
    from scipy.interpolate import CubicSpline  # It is slow to import, and seldom needed.

    for axis, ratio in enumerate(ratios):
        length = psf.shape[axis]
        edges = np.arange(length + 1) - length // 2 - 0.5
        reach = math.ceil(-edges[0] / ratio - 0.5)
        wanted = np.clip((np.arange(-reach, reach + 2) - 0.5) * ratio, edges[0], edges[-1])
        totals = np.insert(np.cumsum(psf, axis), 0, 0, axis)
        psf = np.diff(CubicSpline(edges, totals, axis=axis)(wanted), axis=axis)
    return psf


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


def checked_psf(psf: Array) -> tuple[Psf, list[Note]]:
    """Normalised and on the host, with notes."""
    plain = isinstance(psf, Real) or (
        isinstance(psf, tuple | list) and all(isinstance(k, Real) for k in psf)
    )
    if plain and _like_widths(np.ravel(psf)):
        raise InputError(f"psf takes an image of the PSF, not the widths {psf}; {_FROM_WIDTHS}")
    kernel, notes = unwrapped(normalized(psf))
    if isinstance(psf, np.ndarray) and psf.ndim == 1 and _like_widths(psf):
        text = f"psf was taken as a blur along x, but looks like widths; {_FROM_WIDTHS}"
        notes.append(caution("psf like widths", text))
    notes += saturation_notes(to_host(psf))
    if offset_of(kernel):
        text = "the psf sits on an offset, which was taken as part of the PSF; subtract it"
        notes.append(caution("psf offset", text))
    intensity = np.array(
        [np.average(position, weights=kernel) for position in np.indices(kernel.shape)]
    )
    off = intensity - np.array(kernel.shape) // 2
    if np.any(np.abs(off) > np.maximum(2, 0.6 * np.array(measure_fwhm(kernel)))):
        shift = ", ".join(f"{k:.0f}" for k in off)
        text = f"the psf lies ({shift}) pixels off its centre, which shifts the result; centre it"
        notes.append(caution("psf off centre", text))
    return kernel, notes


def implausible_widths(psf: Psf, spacing: Sequence[float] | None, has_depth: bool) -> list[Note]:
    """Notes on widths that no microscope has. With `has_depth`, the PSF's first axis is z."""
    if psf.max() > 0.95 and psf.size > 1:
        text = "the PSF is well under a pixel wide, so only noise is removed; check its units"
        return [caution("psf under a pixel", text)]
    widths = np.array(measure_fwhm(psf)) * (
        1 if spacing is None else np.array(spacing[-psf.ndim :])
    )
    swapped = psf.ndim == 3 and widths[2] > _UNEVEN * widths[1] and widths[2] > widths[0]
    sampled = has_depth and spacing is not None and psf.ndim > 1 and len(psf) > 1
    if swapped or (sampled and widths[0] < _SHALLOW * widths[-1]):
        text = (
            "the PSF is much wider than it is deep, so its widths may be in the wrong order: "
            "`fwhm` takes LATERAL,AXIAL, and from_fwhm takes z, y, x"
        )
        return [caution("psf axes", text)]
    return []


def _like_widths(values: Array) -> bool:
    """Up to three numbers that are no likely kernel: not normalised, not ones, and not peaked."""
    if not 1 <= len(values) <= 3 or values.dtype.kind not in "iuf" or not np.all(values > 0):
        return False
    peaked = len(values) == 3 and values[1] > max(values[0], values[2])
    return not (peaked or np.all(values == 1) or abs(values.sum() - 1) < 0.02)
