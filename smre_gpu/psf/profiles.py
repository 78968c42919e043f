"""PSFs of a given width."""

import math
from collections.abc import Sequence

import numpy as np

from smre_gpu.blurs import Profile
from smre_gpu.errors import InputError
from smre_gpu.psf.arrays import Psf

_LORENTZIAN_SHARE = {"gaussian": 0.0, "mixed": 0.5, "lorentzian": 1.0}
_GAUSSIAN_SUPPORT = 1.75
_LORENTZIAN_SUPPORT = 3.5
_LARGEST_FWHM = 150


def from_fwhm(
    fwhm: float | Sequence[float],
    spacing: Sequence[float] | None = None,
    *,
    profile: Profile = "mixed",
) -> Psf:
    """A PSF with one full width at half maximum per axis, integrated over each voxel.

    Widths are in pixels, or in the unit of `spacing`; a single one makes a 2D PSF. `profile` is the
    shape in the focal plane, and `"mixed"` is the mean of the other two. Along z it is Gaussian.
    A Gaussian is cut off at 1.75 widths from the centre; the others fade out by 3.5 widths.

    >>> from_fwhm((600, 60, 60), spacing=(300, 20, 20), profile="gaussian").shape
    (9, 13, 13)
    """
    if profile not in _LORENTZIAN_SHARE:
        raise InputError(f"unknown profile {profile!r}; choose from {', '.join(_LORENTZIAN_SHARE)}")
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
    psf = _plane(widths[-2:], _LORENTZIAN_SHARE[profile])
    if len(widths) == 3:
        psf = _plane(widths[:1], 0)[:, None, None] * psf
    return np.asarray(psf / psf.sum())


def _plane(widths: Psf, lorentzian: float) -> Psf:
    support = _LORENTZIAN_SUPPORT if lorentzian else _GAUSSIAN_SUPPORT
    # Odd, so that a sample sits on each voxel's centre; more where the PSF is narrow.
    samples = [min(2 * math.ceil(16 / width) + 1, 101) for width in widths]
    axes = [
        voxel_samples(math.ceil(support * width), count) / width
        for width, count in zip(widths, samples, strict=True)
    ]
    radius = np.sqrt(np.sum(np.square(np.meshgrid(*axes, indexing="ij")), axis=0))
    fade = np.sin(np.pi / 2 * np.clip(support - radius, 0, 1)) ** 2
    fine = (1 - lorentzian) * 2 ** (-4 * radius**2) + lorentzian * fade / (1 + 4 * radius**2)
    return voxel_means(fine, samples)


def voxel_samples(reach: int, samples: int) -> Psf:
    """Evenly spread positions, `samples` to each of the voxels from `-reach` to `reach`."""
    return np.asarray((np.arange((2 * reach + 1) * samples) + 0.5) / samples - reach - 0.5)


def voxel_means(fine: Psf, samples: Sequence[int]) -> Psf:
    shape = [k for n, count in zip(fine.shape, samples, strict=True) for k in (n // count, count)]
    return np.asarray(fine.reshape(shape).mean(axis=tuple(range(1, len(shape), 2))))
