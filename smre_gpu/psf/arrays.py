"""Checking, trimming and measuring PSF arrays."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smre_gpu.core.arrays import Array, to_host
from smre_gpu.core.errors import InputError

Psf = NDArray[np.float64]

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
NEGLIGIBLE_TAIL = 1e-5
"""The share of a PSF that may be cut off with no visible effect."""


def normalized(psf: Array) -> Psf:
    """A copy that sums to 1. Small negative values, as a measured PSF has, become zero."""
    try:
        values = to_host(psf)
    except ValueError as error:
        raise InputError(f"psf is not an array of numbers: {error}") from error
    if values.dtype.kind not in "biuf" or values.size == 0 or values.ndim == 0:
        raise InputError(
            "psf must be a non-empty array of real numbers, or auto to estimate the PSF"
        )
    if not np.isfinite(values).all():
        raise InputError("the PSF holds NaN or infinite values; measure or compute it again")
    intensity = np.maximum(values.astype(np.float64), 0)
    if not intensity.any():
        raise InputError("the PSF has no positive value; measure or compute it again")
    if values.min() < -0.2 * intensity.max():
        raise InputError("the PSF has large negative values; a PSF is an intensity")
    return np.asarray(intensity / intensity.sum())


def trimmed(psf: Psf, share: float) -> Psf:
    """Without the outer layers that hold under `share` of the light on each axis; same centre."""
    box = []
    for axis, length in enumerate(psf.shape):
        distance = np.abs(np.arange(length) - length // 2)
        beyond = np.cumsum(np.bincount(distance, _profile(psf, axis))[::-1])[::-1]
        reach = int(np.count_nonzero(beyond > share)) - 1
        box.append(slice(max(length // 2 - reach, 0), length // 2 + reach + 1))
    return np.asarray(psf[tuple(box)] / psf[tuple(box)].sum())


def off_centre(psf: Psf) -> tuple[int, ...]:
    """How far its peak lies from its centre, where the centre has clearly less."""
    centre = tuple(n // 2 for n in psf.shape)
    peak = np.unravel_index(psf.argmax(), psf.shape) if psf[centre] < 0.9 * psf.max() else centre
    return tuple(int(k) for k in np.subtract(peak, centre))


def displaced(psf: Psf, pixels: Sequence[float]) -> Psf:
    """It blurs as before, and also moves the image by so many pixels along each axis."""
    room = [(math.ceil(abs(k)),) * 2 for k in pixels]
    moved = ndimage.shift(np.pad(psf, room), pixels, order=5, mode="grid-constant")
    return normalized(np.maximum(moved, 0))


def alike_in_shape(psfs: Sequence[Psf]) -> list[Psf]:
    """Padded with zeros about their centres, to the shape that holds them all."""
    shape = np.max([psf.shape for psf in psfs], axis=0)
    befores = [shape // 2 - np.array(psf.shape) // 2 for psf in psfs]
    return [
        np.pad(psf, np.transpose([before, shape - psf.shape - before]))
        for psf, before in zip(psfs, befores, strict=True)
    ]


def measure_fwhm(psf: Psf) -> tuple[float, ...]:
    """The full width at half maximum of a PSF, along each axis through its peak.

    Parameters
    ----------
    psf : ndarray
        The PSF.

    Returns
    -------
    sequence of float
        In pixels.

    Examples
    --------
    >>> import smre_gpu
    >>> [round(width) for width in smre_gpu.psf.measure_fwhm(smre_gpu.psf.from_fwhm((6, 4)))]
    [6, 4]
    """
    peak = np.unravel_index(psf.argmax(), psf.shape)
    lines = (np.moveaxis(psf, k, -1)[peak[:k] + peak[k + 1 :]] for k in range(psf.ndim))
    return tuple(_width_of(tuple(line.tolist())) for line in lines)


@lru_cache(64)
def _width_of(line: tuple[float, ...], fine: int = 16) -> float:
    """Many parts of a run ask for the same widths."""
    positions = np.arange((len(line) + 1) * fine + 1) / fine
    curve = ndimage.map_coordinates(np.pad(line, 1), [positions], order=3, mode="nearest")
    top, reaches = int(curve.argmax()), []
    for side in (curve[top:], curve[top::-1]):
        below = int(np.argmax(side < curve[top] / 2))
        reaches.append(np.interp(curve[top] / 2, side[below::-1][:2], [below, below - 1]))
    return float(sum(reaches) / fine)


def lateral_width(psf: Psf) -> float:
    """The narrowest FWHM among the axes along which the PSF extends, in pixels."""
    widths = [w for w, n in zip(measure_fwhm(psf), psf.shape, strict=True) if n > 1][-2:]
    return min(widths, default=1.0)


def describe_widths(pixels: Sequence[float]) -> str:
    """Widths along z, y and x, or the last two, as `fwhm` takes them."""
    return ",".join(f"{width:g}px" for width in (pixels[-1], *pixels[:-2]))


def _profile(psf: Psf, axis: int) -> Psf:
    return np.asarray(psf.sum(axis=tuple(a for a in range(psf.ndim) if a != axis)))
