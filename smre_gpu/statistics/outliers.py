"""Pixels that no blurred specimen can have made."""

import numpy as np

from smre_gpu.backend.arrays import Array, namespace
from smre_gpu.operators.windows import box_sums

_SIGMAS = 5
_MARGIN = 0.35
"""A hot pixel's neighbours get under this share of the light that the PSF must give them."""


def hot_pixels(data: Array, psf: Array, poisson: bool) -> Array:
    """Where a batch of images, in noise units, has lone pixels far sharper than the PSF allows."""
    xp = namespace(data)
    sides = [1] * (psf.ndim - 2) + [3, 3]
    offsets = [-(side // 2) for side in sides]
    peak = np.unravel_index(psf.argmax(), psf.shape)
    measured = ~xp.isnan(data)
    values = xp.where(measured, data, 0)
    neighbours = 8 if data.shape[-2] > 1 else 2
    spill = float(box_sums(psf, sides, offsets)[peak] / psf[peak] - 1) / neighbours
    count = box_sums(measured.astype(data.dtype), sides, offsets) - 1
    around = xp.maximum(box_sums(values, sides, offsets) - values, 0)
    if poisson:
        most = (xp.sqrt(around + 1) + _SIGMAS / 2) ** 2
        least = xp.maximum(xp.sqrt(values) - _SIGMAS / 2, 0) ** 2
    else:
        most, least = around + _SIGMAS * neighbours**0.5, values - _SIGMAS
    return most < _MARGIN * spill * count * least


def saturation_level(image: Array) -> float | None:
    """The largest value, where so many pixels pile up at it that it must be a limit."""
    values = image[np.isfinite(image)]
    if values.size == 0:
        return None
    top, bottom = float(values.max()), float(values.min())
    piled = int(np.count_nonzero(values == top))
    just_below = values[(values < top) & (values > top - (top - bottom) / 8)]
    if piled < 3 or piled == values.size:
        return None
    full_scale = top in {2.0**bits - 1 for bits in range(8, 17)}
    per_level = len(just_below) / max(len(np.unique(just_below)), 1)
    return top if full_scale or (len(just_below) and piled > 5 + 4 * per_level) else None
