"""The compiled search of `filaments` for arcs that lie evenly above both flanks, but for spots."""

import math

from smre_gpu.backend.cpu.jit import compiled
from smre_gpu.core.arrays import Array

POINTS, _STEP, _FLANK = 13, 0.5, 1.5
"""In widths of the PSF. An arc is six of them long."""
Z, Y, X, HEIGHT, THICKNESS = range(5)
"""What is found at each of its points."""
UNEVEN = 0.1
"""The dips along it, as a share of its height. A row of spots that can be told apart has more."""
_WAYS, _BEND, _TILT = 24, 0.05, 0.12
_CLEAR = 3.0
"""Its mean height over the flanks, in standard errors of one point."""
_LEAST_EVEN = 5
"""So many points must lie between others with no spot on them."""
_THICKEST = 1.9
"""If it could be thicker, a wide spot would pass for one."""

Noise = tuple[float, bool, Array]
"""The share of a pixel's variance that the smoothing passes, whether it counts photons, and the
variance that a leak adds to each pixel."""


@compiled
def _sample(image: Array, point: Array, down: float, across: float) -> float:
    """Beside a point, within the nearest plane. Beyond the frame it is that at the edge."""
    plane, y, x = image[int(point[Z] + 0.5)], point[Y] + down, point[X] + across
    height, width = image.shape[1] - 1.001, image.shape[2] - 1.001
    y, x = 0 if y < 0 else height if y > height else y, 0 if x < 0 else width if x > width else x
    j, i = int(y), int(x)
    upper = plane[j, i] + (x - i) * (plane[j, i + 1] - plane[j, i])
    lower = plane[j + 1, i] + (x - i) * (plane[j + 1, i + 1] - plane[j + 1, i])
    return float(upper + (y - j) * (lower - upper))


@compiled
def _variance(image: Array, point: Array, noise: Noise) -> float:
    passed, poisson, leak = noise
    own = abs(_sample(image, point, 0.0, 0.0)) + passed if poisson else 1
    return passed * (own + _sample(leak, point, 0.0, 0.0))


@compiled
def _height(
    image: Array,
    seed: Array,
    unit: Array,
    arc: tuple[float, float, float, float, int, float],
    noise: Noise,
    own: Array,
) -> float:
    """The arc's mean height between the spots on it, or 0 unless it is clear all along.

    `own` gets its points, and for a thickness 1 where there is no spot.
    """
    sine, cosine, bend, tilt, at, stretch = arc
    down, across = _FLANK * cosine * unit[1], -_FLANK * sine * unit[2]
    for turn in range(POINTS):
        k = (at + 5 * (turn + 1)) % POINTS  # Far points come early, and end most trials.
        point, along = own[k], stretch * _STEP * (k - at)
        point[Z] = seed[0] + tilt * along * unit[0]
        point[Y] = seed[1] + (along * sine + bend * along**2 * cosine) * unit[1]
        point[X] = seed[2] + (along * cosine - bend * along**2 * sine) * unit[2]
        for axis in range(3):
            if not -0.5 < point[axis] < image.shape[axis] - 0.5:
                return 0.0
        crest, left = _sample(image, point, 0.0, 0.0), _sample(image, point, down, across)
        right = _sample(image, point, -down, -across)
        point[HEIGHT] = crest - (left if left > right else right)
        point[THICKNESS] = math.sqrt(_variance(image, point, noise))
        if point[HEIGHT] < -point[THICKNESS] / 2:
            return 0.0
    median = error = mean = count = 0.0
    for k in range(POINTS):
        lower = 0
        for other in range(POINTS):
            lower += own[other, HEIGHT] < own[k, HEIGHT]
        if lower == POINTS // 2:
            median, error = own[k, HEIGHT], own[k, THICKNESS]
    for k in range(POINTS):
        if own[k, HEIGHT] < median / 3 - 1.5 * error:
            return 0.0
        own[k, THICKNESS] = own[k, HEIGHT] < 1.3 * median + 2 * error
        mean, count = mean + own[k, THICKNESS] * own[k, HEIGHT], count + own[k, THICKNESS]
    return mean / count if mean > count * _CLEAR / stretch * error else 0.0


@compiled
def _dips(image: Array, own: Array, step: Array, noise: Noise) -> float:
    """The mean square, beyond the noise, by which points differ from those a `step` either way."""
    total = count = 0.0
    for k in range(1, POINTS - 1):
        if own[k - 1, THICKNESS] and own[k, THICKNESS] and own[k + 1, THICKNESS]:
            down, across = own[k + 1, Y] - own[k - 1, Y], own[k + 1, X] - own[k - 1, X]
            length = math.hypot(down / step[1], across / step[2])
            down, across, crest = down / length, across / length, _sample(image, own[k], 0.0, 0.0)
            beside = _sample(image, own[k], down, across) + _sample(image, own[k], -down, -across)
            total += (crest - beside / 2) ** 2 - _variance(image, own[k], noise)
            count += 1
    return total / count if count >= _LEAST_EVEN else math.inf


@compiled
def trace(
    image: Array,
    noise: Noise,
    unit: Array,
    stretch: float,
    seeds: Array,
    found: Array,
    own: Array,
) -> None:
    """For each seed, the best arcs that begin on it, have it in their middle, and end on it.

    An arc that is `stretch` times as long may be as many times fainter.
    """
    for n in range(len(seeds)):
        for part in range(3):
            best = 0.0
            for trial in range(_WAYS * (9 if unit[0] else 3)):
                angle = math.pi * (trial % _WAYS) / _WAYS
                sine, cosine = math.sin(angle), math.cos(angle)
                bend = (trial // _WAYS % 3 - 1) * _BEND / (1 + (part != 1)) / stretch
                tilt = ((trial // (3 * _WAYS) + 1) % 3 - 1) * _TILT
                arc = sine, cosine, bend, tilt, part * (POINTS // 2), stretch
                mean = _height(image, seeds[n], unit, arc, noise, own)
                even = mean > best and _dips(image, own, unit, noise) < (UNEVEN * mean) ** 2
                area = top = count = 0.0
                down, across = _STEP * cosine * unit[1], -_STEP * sine * unit[2]
                for k in range(POINTS if even else 0):
                    count += own[k, THICKNESS]
                    for side in range(-4, 5):
                        value = own[k, THICKNESS] * _sample(
                            image, own[k], side * down, side * across
                        )
                        area += value * (-3.5 if abs(side) == 4 else 1) * _STEP
                        top += value * (-0.5 if abs(side) == 4 else 1.0 * (side == 0))
                if 0 < area < _THICKEST * top:
                    best = mean
                    for k in range(POINTS):
                        point = found[n, part, k]
                        point[Z], point[Y], point[X] = own[k, Z], own[k, Y], own[k, X]
                        share = own[k, HEIGHT] / mean if own[k, THICKNESS] else 1.0
                        point[HEIGHT] = top / count * (share + 1) / 2
                        point[THICKNESS] = area / top
