"""How far a leak lies from its source, as when two detectors are not quite aligned."""

import numpy as np
from scipy import ndimage

from smre_gpu.core.arrays import Array

_SIGMA, _AROUND = 1.2, 3.0
"""In pixels: the smoothing of the images, and of the misfit that weights each position."""
_MOST_PLANES, _ROUNDS = 12, 4
_LEAST, _MOST, _SIGMAS = 0.15, 1.5, 4.0
"""An offset is used between these lengths, if it has so many standard errors."""


def offset_of(leak: Array, rest: Array) -> tuple[float, float]:
    """Along y and x. `rest` is what the receiving channel has beside the `leak`.

    An offset leaves the leak's gradient in the rest. The channel's own objects and true partners
    fit that badly, and so get little weight.
    """
    if min(leak.shape[-2:]) < 8 * _AROUND:
        return 0.0, 0.0
    known = np.isfinite(leak + rest)
    leak, rest = (np.where(known, a, 0).reshape(-1, *a.shape[-2:]) for a in (leak, rest))
    busiest = np.argsort(-leak.var(axis=(1, 2)))[:_MOST_PLANES]
    leak, rest = (ndimage.gaussian_filter(a[busiest], (0, _SIGMA, _SIGMA)) for a in (leak, rest))
    rest = rest - ndimage.gaussian_filter(rest, (0, _AROUND, _AROUND))
    leak = leak - ndimage.gaussian_filter(leak, (0, _AROUND, _AROUND))
    slopes, offset = -np.array(np.gradient(leak, axis=(1, 2)), float), np.zeros(2)
    for _ in range(_ROUNDS):
        left = (rest - np.tensordot(offset, slopes, 1)) ** 2
        misfit = ndimage.gaussian_filter(left, (0, _AROUND, _AROUND))
        weighted = (slopes / (misfit + np.median(misfit) + 1e-12)).reshape(2, -1)
        covariance = np.linalg.pinv(weighted @ slopes.reshape(2, -1).T)
        offset = covariance @ weighted @ rest.ravel()
    # Smoothing leaves one independent value in so many pixels.
    error = np.sqrt(4 * np.pi * _SIGMA**2 * np.trace(covariance) / 2)
    y, x = offset.tolist()
    return (y, x) if max(_LEAST, _SIGMAS * error) < np.hypot(y, x) < _MOST else (0.0, 0.0)
