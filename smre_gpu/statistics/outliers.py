"""Pixels that no blurred specimen can have made."""

import numpy as np

from smre_gpu.arrays import Array
from smre_gpu.backend.devices import backend_of
from smre_gpu.backend.network import steps
from smre_gpu.operators.windows import box_sums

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
    values, measured = step(steps.measured_light, data, 0.0, 1.0)
    neighbours = 8 if data.shape[-2] > 1 else 2
    around = (slice(max(k + a, 0), k - a + 1) for k, a in zip(peak, offsets, strict=True))
    spill = float(psf[tuple(around)].sum() / psf[peak] - 1) / neighbours
    sums = (box_sums(image, sides, offsets) for image in (values, measured))
    arguments = values, *sums, float(_SIGMAS), _MARGIN * spill
    if poisson:
        return step(steps.hot_count, *arguments)[0] > 0
    return step(steps.hot_level, *arguments, _SIGMAS * neighbours**0.5)[0] > 0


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
