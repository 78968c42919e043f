"""Typical sizes of an image, from which first guesses and steps follow."""

from dataclasses import dataclass

import numpy as np

from smre_gpu.core.arrays import Array, any_of, namespace
from smre_gpu.solvers.windows import box_sums


@dataclass(frozen=True)
class Scales:
    """How bright a channel is, in photons or in sigmas of Gaussian noise."""

    level: float
    """The brightness at which most of the light is."""
    variance: float
    """The noise variance at that brightness."""
    unit: float
    """One photon or sigma in the image's units."""
    grain: int
    """The side of a square that holds a photon or two; at least 3."""


def local_mean(data: Array, side: int, passes: int) -> Array:
    """Means over squares of measured pixels, repeated. Wide gaps take their image's mean."""
    xp, axes = namespace(data), tuple(range(1, data.ndim))
    sides = [1] * (data.ndim - 3) + [side, side]
    gaps = xp.isnan(data)
    # With no gaps, every image has the counts of the first.
    total, count = (xp.where(gaps, 0, data), ~gaps) if any_of(gaps) else (data, ~gaps[:1])
    count = count.astype(data.dtype)
    mean = total.sum(axis=axes, keepdims=True) / xp.maximum(count.sum(axis=axes, keepdims=True), 1)
    for _ in range(passes):
        total, count = (box_sums(a, sides, [-(k // 2) for k in sides]) for a in (total, count))
    return xp.where(count > 0.5, total / xp.maximum(count, 0.5), mean)


def measure_scales(data: Array, background: Array, poisson: bool, unit: float) -> Scales:
    mean = max(float(np.nansum(data)) / data.size, 1e-3) if poisson else 1.0
    grain = max(2 * int(mean**-0.5 / 2) + 1, 3)
    smooth = local_mean(data, grain, 1)
    intensity = np.abs(smooth - background) + 1e-4
    level, variance = (float(np.sum(a * intensity) / intensity.sum()) for a in (intensity, smooth))
    return Scales(level, max(variance, 1e-4) if poisson else 1.0, unit, grain)
