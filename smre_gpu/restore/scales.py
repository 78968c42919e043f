"""Typical sizes of an image, from which first guesses and steps follow."""

from dataclasses import dataclass

import numpy as np

from smre_gpu.backend.arrays import Array, namespace
from smre_gpu.operators.windows import box_sums


@dataclass(frozen=True)
class Scales:
    """In photons, or in sigmas of Gaussian noise."""

    level: float
    """The brightness at which most of the light is."""
    variance: float
    """The noise variance at that brightness."""
    unit: float
    """One photon or sigma in the image's units."""


def local_mean(data: Array, passes: int) -> Array:
    """Means over 3 by 3 measured pixels, repeated. Wide gaps take their image's mean."""
    xp, axes = namespace(data), tuple(range(1, data.ndim))
    sides = [1] * (data.ndim - 3) + [3, 3]
    measured = ~xp.isnan(data)
    total, count = xp.where(measured, data, 0), measured.astype(data.dtype)
    mean = total.sum(axis=axes, keepdims=True) / xp.maximum(count.sum(axis=axes, keepdims=True), 1)
    for _ in range(passes):
        total, count = (
            box_sums(a, sides, [-(side // 2) for side in sides]) for a in (total, count)
        )
    return xp.where(count > 0.5, total / xp.maximum(count, 0.5), mean)


def measure_scales(data: Array, background: Array, poisson: bool, unit: float) -> Scales:
    smooth = local_mean(data, 1)
    light = np.abs(smooth - background) + 1e-3
    level, variance = (float(np.average(a, weights=light)) for a in (light, smooth))
    return Scales(level, max(variance, 1e-3) if poisson else 1.0, unit)
