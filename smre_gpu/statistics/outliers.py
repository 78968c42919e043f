"""Pixels that no blurred specimen can have made."""

import numpy as np

from smre_gpu.backend import steps
from smre_gpu.backend.devices import backend_of
from smre_gpu.core.arrays import Array
from smre_gpu.solvers.windows import box_sums

_SIGMAS = 5
"""With fewer, a million pixels would hold a hot one by chance."""
_MARGIN = 0.35
"""A hot pixel's neighbours get under this share of the light that the PSF must give them."""


def hot_pixels(data: Array, psf: Array, poisson: bool) -> Array:
    """Where a batch of images, in noise units, has lone pixels far sharper than the PSF allows."""
    step = backend_of(data).network.pointwise
    sides = [1] * (psf.ndim - 2) + [3, 3]
    offsets = [-(side // 2) for side in sides]
    peak = np.unravel_index(psf.argmax(), psf.shape)
    values, measured = step(steps.measured_intensity, data)
    neighbours = 8 if data.shape[-2] > 1 else 2
    around = (slice(max(k + a, 0), k - a + 1) for k, a in zip(peak, offsets, strict=True))
    spill = float(psf[tuple(around)].sum() / psf[peak] - 1) / neighbours
    sums = (box_sums(image, sides, offsets) for image in (values, measured))
    arguments = values, *sums, float(_SIGMAS), _MARGIN * spill
    if poisson:
        return step(steps.hot_count, *arguments)[0] > 0
    return step(steps.hot_level, *arguments, _SIGMAS * neighbours**0.5)[0] > 0
