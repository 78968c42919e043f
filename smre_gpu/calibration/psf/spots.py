"""The width of the spots in an image of sparse emitters, such as beads or quantum dots."""

import numpy as np
from scipy import ndimage

from smre_gpu.arrays import Array
from smre_gpu.errors import InputError
from smre_gpu.psf.beads import from_beads
from smre_gpu.psf.profiles import from_fwhm

_LIT = 0.15
"""Of the brightest pixels' height above the background."""
_MOST_LIT = 0.15
"""The share of the pixels that may be lit in a sparse image."""
_FEWEST = 8
"""Fewer isolated spots give no reliable mean."""
_FINE = 1, -4, 6, -4, 1
"""A filter that passes next to nothing of a spot four pixels wide."""
_BEYOND_SPOTS, _BEYOND_NOISE = 2, 0.05
"""Fine detail counts past this many times the spots' own, plus this share of the noise."""


def spot_width(planes: Array, fewest: int = _FEWEST) -> float | None:
    """The mean FWHM of the isolated spots in the planes; `None` if there are too few."""
    values = np.concatenate(np.where(np.isfinite(planes), planes, np.nanmedian(planes)))
    smooth = ndimage.gaussian_filter(values, 1.5)
    smooth -= np.quantile(smooth, 0.25)
    labels, count = ndimage.label(smooth > _LIT * np.quantile(smooth, 0.998))
    if count < fewest or np.mean(labels > 0) > _MOST_LIT:
        return None
    try:
        beads = from_beads(values)
    except InputError:
        return None
    return float(np.mean(beads.fwhm)) if len(beads.positions) >= fewest else None


def has_finer_detail(planes: Array, poisson: bool, width: float) -> bool:
    """Whether planes in noise units show anything along x that is finer than spots of `width`.

    Along y they may, as an emitter can blink from one line to the next.
    """
    values = np.where(np.isfinite(planes), planes, np.nanmedian(planes)).astype(np.float64)

    def powers(image: Array) -> Array:
        """At the highest frequencies along x, and at those that make up a spot."""
        lines = ndimage.gaussian_filter1d(image, width / 2.355, axis=1)
        fine = ndimage.correlate1d(lines, _FINE, axis=2)[..., 2:-2]
        coarse = ndimage.gaussian_filter1d(lines, width / 2.355, axis=2, order=1)
        return np.array([np.sum(fine**2), np.sum(coarse**2)])

    spot = np.pad(from_fwhm(width), round(2 * width))[None]
    lone_pixel = 1.0 * (spot == spot.max())
    noise = powers(lone_pixel) * (values.sum() if poisson else values.size)
    (fine, coarse), (own_fine, own_coarse) = powers(values) - noise, powers(spot)
    return bool(fine > _BEYOND_SPOTS * coarse * own_fine / own_coarse + _BEYOND_NOISE * noise[0])
