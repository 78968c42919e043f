"""The width of the spots in an image that holds nothing else, such as beads or quantum dots."""

import numpy as np
from scipy import ndimage

from smre_gpu.backend.arrays import Array
from smre_gpu.errors import InputError
from smre_gpu.psf.beads import from_beads

_LIT = 0.15
"""Of the brightest pixels' height above the background."""
_MOST_LIT = 0.15
_FEWEST = 8
_COMPACT = 5
"""In widths: a clump of a few spots is no longer than this."""
_LEAST_COMPACT = 0.85
"""The share of the light that must be in such clumps."""


def spot_width(planes: Array) -> float | None:
    """The mean FWHM of the isolated spots in the planes; `None` if there is more than spots."""
    values = np.concatenate(np.where(np.isfinite(planes), planes, np.nanmedian(planes)))
    smooth = ndimage.gaussian_filter(values, 1.5)
    smooth -= np.quantile(smooth, 0.25)
    labels, count = ndimage.label(smooth > _LIT * np.quantile(smooth, 0.998))
    if count < _FEWEST or np.mean(labels > 0) > _MOST_LIT:
        return None
    try:
        beads = from_beads(values)
    except InputError:
        return None
    width = float(np.mean(beads.fwhm))
    lengths = np.array(
        [max(part.stop - part.start for part in box) for box in ndimage.find_objects(labels)]
    )
    light = ndimage.sum_labels(smooth, labels, np.arange(1, count + 1))
    compact = light[lengths <= _COMPACT * width].sum() >= _LEAST_COMPACT * light.sum()
    return width if compact and len(beads.positions) >= _FEWEST else None
