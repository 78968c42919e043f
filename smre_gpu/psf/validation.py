"""Slips in a PSF that a caller gives. What is certain is mended or refused, the rest named."""

from collections.abc import Sequence
from numbers import Real

import numpy as np

from smre_gpu.arrays import Array, to_host
from smre_gpu.errors import InputError
from smre_gpu.model.notes import Note, caution
from smre_gpu.psf.arrays import Psf, measure_fwhm, normalized
from smre_gpu.psf.measured import offset_of, saturation_notes, unwrapped

_FROM_WIDTHS = "smre_gpu.psf.from_fwhm(widths) makes a PSF of given widths"
_UNEVEN = 2.5
"""No microscope's lateral widths differ by this factor."""
_SHALLOW = 0.5
"""No microscope's PSF is less deep than this share of its width."""


def checked_psf(psf: Array) -> tuple[Psf, list[Note]]:
    """Normalised and on the host, with notes."""
    plain = isinstance(psf, Real) or (
        isinstance(psf, tuple | list) and all(isinstance(k, Real) for k in psf)
    )
    if plain and _like_widths(np.ravel(psf)):
        raise InputError(f"psf takes an image of the blur, not the widths {psf}; {_FROM_WIDTHS}")
    kernel, notes = unwrapped(normalized(psf))
    if isinstance(psf, np.ndarray) and psf.ndim == 1 and _like_widths(psf):
        notes.append(
            caution(
                "psf like widths",
                f"psf was taken as a blur along x, but looks like widths; {_FROM_WIDTHS}",
            )
        )
    notes += saturation_notes(to_host(psf))
    if offset_of(kernel):
        notes.append(
            caution(
                "psf offset",
                "the psf sits on an offset, which was taken as part of the blur; subtract it",
            )
        )
    light = np.array([np.average(place, weights=kernel) for place in np.indices(kernel.shape)])
    off = light - np.array(kernel.shape) // 2
    if np.any(np.abs(off) > np.maximum(2, 0.6 * np.array(measure_fwhm(kernel)))):
        shift = ", ".join(f"{k:.0f}" for k in off)
        notes.append(
            caution(
                "psf off centre",
                f"the psf lies ({shift}) pixels off its centre, which shifts the result; centre it",
            )
        )
    return kernel, notes


def implausible_widths(psf: Psf, spacing: Sequence[float] | None, has_depth: bool) -> list[Note]:
    """Notes on widths that no microscope has. With `has_depth`, the PSF's first axis is z."""
    if psf.max() > 0.95 and psf.size > 1:
        return [
            caution(
                "psf under a pixel",
                "the PSF is well under a pixel wide, so only noise is removed; check its units",
            )
        ]
    widths = np.array(measure_fwhm(psf)) * (
        1 if spacing is None else np.array(spacing[-psf.ndim :])
    )
    swapped = psf.ndim == 3 and widths[2] > _UNEVEN * widths[1] and widths[2] > widths[0]
    sampled = has_depth and spacing is not None and psf.ndim > 1 and len(psf) > 1
    if swapped or (sampled and widths[0] < _SHALLOW * widths[-1]):
        return [
            caution(
                "psf axes",
                "the PSF is much wider than it is deep, so its widths may be in the wrong order: "
                "--fwhm takes LATERAL,AXIAL, and from_fwhm takes z, y, x",
            )
        ]
    return []


def _like_widths(values: Array) -> bool:
    """Up to three numbers that are no likely kernel: not normalised, not ones, and not peaked."""
    if not 1 <= len(values) <= 3 or values.dtype.kind not in "iuf" or not np.all(values > 0):
        return False
    peaked = len(values) == 3 and values[1] > max(values[0], values[2])
    return not (peaked or np.all(values == 1) or abs(values.sum() - 1) < 0.02)
