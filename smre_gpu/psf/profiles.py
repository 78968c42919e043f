"""PSFs of a given width."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from smre_gpu.core.errors import InputError
from smre_gpu.core.psfs import HALOS, Profile
from smre_gpu.psf.arrays import Psf

_GAUSSIAN_SUPPORT = 1.75
_LORENTZIAN_SUPPORT = 3.5
_LARGEST_FWHM = 150


def from_fwhm(
    fwhm: float | Sequence[float],
    spacing: Sequence[float] | None = None,
    *,
    profile: Profile = "mixed",
) -> Psf:
    """A PSF of a given width, integrated over each voxel.

    Along z it is Gaussian. A Gaussian is cut off at 1.75 widths from the centre; the other profiles
    fade out by 3.5 widths.

    Parameters
    ----------
    fwhm : float or sequence of float
        The full width at half maximum for each axis, in pixels or in the unit of `spacing`. A
        single one makes a 2D PSF.
    spacing : sequence of float or None
        The voxel size along each axis.
    profile : str or float
        The shape in the focal plane: `"gaussian"`, `"lorentzian"` or their mean, `"mixed"`. A
        number is the halo, which is the Lorentzian's share of the peak, from 0 to 1.

    Returns
    -------
    ndarray
        It sums to 1.

    Examples
    --------
    >>> from smre_gpu.psf import from_fwhm
    >>> from_fwhm((600, 60, 60), spacing=(300, 20, 20), profile="gaussian").shape
    (9, 13, 13)
    """
    halo = halo_of(profile)
    widths = np.array(fwhm, float)
    if widths.ndim == 0:
        widths = np.repeat(widths, 2 if spacing is None else len(spacing))
    if spacing is not None:
        if len(spacing) != len(widths) or not np.all(np.greater(spacing, 0)):
            raise InputError(f"need a positive spacing for each of {len(widths)} widths")
        widths = widths / spacing
    if not (1 <= len(widths) <= 3 and np.all(widths > 0)):
        raise InputError(f"need 1 to 3 positive widths, not {fwhm}")
    if widths.max() > _LARGEST_FWHM:
        raise InputError(f"a FWHM of {widths.max():.0f} pixels is not plausible; check the units")
    psf = _plane(widths[-2:], halo)
    if len(widths) == 3:
        psf = _plane(widths[:1], 0)[:, None, None] * psf
    return np.asarray(psf / psf.sum())


def halo_of(profile: Any) -> float:
    if isinstance(profile, str) and profile in HALOS:
        return HALOS[profile]
    if isinstance(profile, Real) and not isinstance(profile, bool) and 0 <= float(profile) <= 1:
        return float(profile)
    raise InputError(
        f"unknown profile {profile!r}; choose from {', '.join(HALOS)}, or a number from 0 to 1"
    )


def halo_text(halo: float) -> str:
    return f"a halo of {halo:g}" if halo else "no halo"


def light_beyond(halo: float) -> float:
    """The share of the focal plane's light that lies over one width from the centre.

    >>> round(light_beyond(0), 3), round(light_beyond(0.5), 2)
    (0.062, 0.41)
    """
    radius = np.arange(0.005, _LORENTZIAN_SUPPORT, 0.01)
    rings = radius * ((1 - halo) * 2 ** (-4 * radius**2) + halo * _lorentzian(radius))
    return float(rings[radius > 1].sum() / rings.sum())


def halo_with(beyond: float) -> float:
    """The halo that puts that share of the light there, in steps of 0.02."""
    return min((k / 50 for k in range(51)), key=lambda halo: abs(light_beyond(halo) - beyond))


def _lorentzian(radius: Psf) -> Psf:
    fade = np.sin(np.pi / 2 * np.clip(_LORENTZIAN_SUPPORT - radius, 0, 1)) ** 2
    return np.asarray(fade / (1 + 4 * radius**2))


def _plane(widths: Psf, lorentzian: float) -> Psf:
    support = _LORENTZIAN_SUPPORT if lorentzian else _GAUSSIAN_SUPPORT
    # Odd, so that a sample sits on each voxel's centre; more where the PSF is narrow.
    samples = [min(2 * math.ceil(16 / width) + 1, 101) for width in widths]
    axes = [
        voxel_samples(math.ceil(support * width), count) / width
        for width, count in zip(widths, samples, strict=True)
    ]
    radius = np.sqrt(np.sum(np.square(np.meshgrid(*axes, indexing="ij")), axis=0))
    fine = (1 - lorentzian) * 2 ** (-4 * radius**2) + lorentzian * _lorentzian(radius)
    return voxel_means(fine, samples)


def voxel_samples(reach: int, samples: int) -> Psf:
    """Evenly spread positions, `samples` to each of the voxels from `-reach` to `reach`."""
    return np.asarray((np.arange((2 * reach + 1) * samples) + 0.5) / samples - reach - 0.5)


def voxel_means(fine: Psf, samples: Sequence[int]) -> Psf:
    shape = [k for n, count in zip(fine.shape, samples, strict=True) for k in (n // count, count)]
    return np.asarray(fine.reshape(shape).mean(axis=tuple(range(1, len(shape), 2))))
