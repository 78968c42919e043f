"""The prior of the steered regulariser, read off a smooth first estimate (the pilot).

The constants were chosen on simulated scenes other than those that `benchmarks.quality` scores.

The pilot runs a fixed number of fixed steps, so that a tile gets the whole image's prior.
"""

import math
from dataclasses import dataclass

import numpy as np

from smre_gpu.core.arrays import Array, as_volumes, namespace, total
from smre_gpu.priors.scales import Scales
from smre_gpu.solvers.differences import Differences
from smre_gpu.solvers.windows import box_sums

_PAIRS = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))

_REACH = 2.3
"""Second moments are averaged over this many PSF widths."""
_ISOTROPY = 0.04
"""The share of a pixel's prior variance that every direction keeps."""
_QUIET = 2e-3
"""The pilot's penalty per pixel above which a place counts as structure, and is smoothed less."""
_DARK = 0.02
"""The brightness, relative to the typical level, below which smoothing grows no further."""
_SHARPENING = 0.04
"""More moves more light onto the pilot's peaks, and deepens the rings round them."""
_REFUND = 0.6
"""The share of the penalty's energy that it takes from the light near each pixel."""


@dataclass(frozen=True)
class Prior:
    """`J(x) = sum(h' inverse(covariance) h / 2 - tilt * x)` with `h` the Hessian of `x`."""

    covariance: Array
    tilt: Array
    stiffness: float
    """The typical inverse variance where the light is."""


def steer(
    pilot: Array, hessian: Differences, strength: float, scales: Scales, width: float
) -> Prior:
    """The prior for a batch of pilots; `width` is the lateral size of the blur in pixels."""
    xp = namespace(pilot)
    reach = max(_REACH * width, 2 * scales.grain - 1)
    level = pilot + _DARK * scales.level
    covariance = _second_moments(pilot, level, hessian, reach)
    diagonal = [6 * block + k for block in range(len(covariance) // 6) for k in range(3)]
    energy = xp.maximum(sum(covariance[k] for k in diagonal), 1e-6 * _QUIET / strength)
    # Weak smoothing means fine, bright detail, which wants a sharper pilot for the same result.
    smoothing = strength * scales.variance / scales.level
    weight = 1.3 * strength * min(max(smoothing / 0.1, 0.01), 1) ** -0.2
    variance = (1 + energy * (strength / _QUIET)) ** 0.4 * level**1.2 / (scales.level**0.2 * weight)
    covariance *= variance / energy
    for k in diagonal:
        covariance[k] += _ISOTROPY * variance
    _uncouple_at_edges(covariance, hessian)
    typical = float(total(level * xp.log(variance)) / total(level))
    # Give that light back where it was taken.
    refund = energy * (_REFUND * strength) / _smooth(level, hessian, reach, reach)
    tilt = _sharpening(pilot, hessian, scales, reach) + xp.minimum(refund, 0.5)
    return Prior(covariance, tilt, 6 * math.exp(-typical))


def _second_moments(pilot: Array, level: Array, hessian: Differences, reach: float) -> Array:
    """Local means of the products of Hessian entries, relative to the brightness."""
    xp = namespace(pilot)
    entries = hessian.apply(pilot)
    entries *= level**-0.5
    moments = xp.empty((2 * len(entries), *pilot.shape), pilot.dtype)
    for block in range(len(entries) // 3):
        for k, (a, b) in enumerate(_PAIRS):
            product = entries[3 * block + a] * entries[3 * block + b]
            moments[6 * block + k] = _smooth(product, hessian, reach, reach)
    return moments


def _sharpening(pilot: Array, hessian: Differences, scales: Scales, reach: float) -> Array:
    """A push of light onto each pixel from dimmer neighbours, which sharpens sparse scenes."""
    xp = namespace(pilot)
    weight = pilot + 1e-4 * scales.level
    logarithm = xp.log(pilot * (1 / scales.level) + 0.15)
    around = _smooth(weight * logarithm, hessian, reach / 2, reach / 3)
    around /= _smooth(weight, hessian, reach / 2, reach / 3)
    return (logarithm - around) * (_SHARPENING / math.sqrt(scales.variance))


def _smooth(image: Array, hessian: Differences, *lengths: float) -> Array:
    """Box means, one after the other, that are about as long in space along every axis."""
    count = 1
    for length in lengths:
        sides = [
            2 * int(length * weight / 2) + 1 if pixels > 1 else 1
            for weight, pixels in zip(hessian.axis_weights, hessian.shape, strict=True)
        ]
        image = box_sums(image, sides, [-(side // 2) for side in sides])
        count *= math.prod(sides)
    return image * (1 / count)


def _uncouple_at_edges(covariance: Array, hessian: Differences) -> None:
    """Where a difference does not count, it must not affect the others through the covariance."""
    volumes = as_volumes(covariance, len(hessian.shape), components=True)
    for block in range(len(covariance) // 6):
        for k, pair in enumerate(_PAIRS[3:], 6 * block + 3):
            bounds = hessian.stencil.bounds[[3 * block + entry for entry in pair]]
            for axis in range(3):
                leading = (k, slice(None), *[slice(None)] * axis)
                volumes[(*leading, slice(int(np.max(bounds[:, axis, 0]))))] = 0
                volumes[(*leading, slice(int(np.min(bounds[:, axis, 1])), None))] = 0
