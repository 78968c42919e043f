"""The width of the spots in an image of sparse emitters, such as beads or quantum dots."""

import numpy as np
from scipy import ndimage

from smre_gpu.backend.arrays import Array
from smre_gpu.errors import InputError
from smre_gpu.psf.beads import from_beads

_LIT = 0.15
"""Of the brightest pixels' height above the background."""
_MOST_LIT = 0.15
"""The share of the pixels that may be lit in a sparse image."""
_FEWEST = 8
"""Fewer isolated spots give no reliable mean."""
_FINE = 1, -4, 6, -4, 1
"""A filter that passes next to nothing of a spot four pixels wide."""
_ONE_SIDED, _LEAST_EXCESS = 3, 0.1
"""Blinking makes this many times the detail along y as along x, plus this share of the noise."""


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


def spots_blink(planes: Array, poisson: bool, width: float) -> bool:
    """Whether planes in noise units have fine detail from line to line, and little along a line."""
    values = np.where(np.isfinite(planes), planes, np.nanmedian(planes)).astype(np.float64)
    reach, sigma = round(width), width / 2.355
    bell = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    noise = (values.mean() if poisson else 1.0) * np.sum(bell**2) * np.sum(np.square(_FINE))

    def excess(across: int, along: int) -> float:
        fine = ndimage.correlate1d(ndimage.correlate1d(values, bell, along), _FINE, across)
        return float(np.mean(fine[:, 2:-2, 2:-2] ** 2) / noise - 1)

    return excess(1, 2) > _ONE_SIDED * max(excess(2, 1), 0) + _LEAST_EXCESS
