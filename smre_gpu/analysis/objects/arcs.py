"""The compiled search of `filaments` for arcs that are evenly higher than both of their flanks."""

import math

from smre_gpu.arrays import Array
from smre_gpu.backend.cpu.jit import compiled

POINTS, _STEP, _FLANK = 13, 0.5, 1.5
"""In units of the scale that is searched. An arc is six of them long."""
Z, Y, X, HEIGHT, THICKNESS = range(5)
"""What is found at each of its points."""
UNEVEN = 0.1
"""The dips along it, as a share of its height. A row of spots that can be told apart has more."""
_WAYS, _BEND, _TILT = 24, 0.05, 0.12
_CLEAR = 3.0
"""Its mean height over the flanks, in standard errors of one point."""
_THICKEST = 1.9
"""A thicker one must be longer, or a wide spot would pass for one."""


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
def _variance(light: float, noise: float, poisson: bool) -> float:
    return noise * (abs(light) + noise if poisson else 1)


@compiled
def _height(
    image: Array,
    seed: Array,
    unit: Array,
    arc: tuple[float, float, float, float, int, float],
    noise: float,
    poisson: bool,
    own: Array,
) -> float:
    """The arc's mean height, or 0 unless it is clear all along. `own` gets its points."""
    sine, cosine, bend, tilt, at, stretch = arc
    down, across = _FLANK * cosine * unit[1], -_FLANK * sine * unit[2]
    mean = variance = 0.0
    for turn in range(POINTS):
        k = (at + 5 * turn) % POINTS  # Far points come early, and end most trials.
        point, along = own[k], stretch * _STEP * (k - at)
        point[Z] = seed[0] + tilt * along * unit[0]
        point[Y] = seed[1] + (along * sine + bend * along**2 * cosine) * unit[1]
        point[X] = seed[2] + (along * cosine - bend * along**2 * sine) * unit[2]
        for axis in range(3):
            if not -0.5 < point[axis] < image.shape[axis] - 0.5:
                return 0.0
        crest, left = _sample(image, point, 0.0, 0.0), _sample(image, point, down, across)
        right, spread = _sample(image, point, -down, -across), _variance(crest, noise, poisson)
        point[HEIGHT] = crest - (left if left > right else right)
        if point[HEIGHT] < own[at, HEIGHT] / 4 - math.sqrt(spread):
            return 0.0
        mean, variance = mean + point[HEIGHT] / POINTS, variance + spread / POINTS
    return mean if mean > _CLEAR / stretch * math.sqrt(variance) else 0.0


@compiled
def _dips(image: Array, own: Array, step: Array, noise: float, poisson: bool) -> float:
    """The mean square, beyond the noise, by which points differ from those a `step` either way."""
    total = 0.0
    for k in range(2, POINTS - 2):
        down, across = own[k + 1, Y] - own[k - 1, Y], own[k + 1, X] - own[k - 1, X]
        length = math.hypot(down / step[1], across / step[2])
        down, across, crest = down / length, across / length, _sample(image, own[k], 0.0, 0.0)
        beside = _sample(image, own[k], down, across) + _sample(image, own[k], -down, -across)
        total += (crest - beside / 2) ** 2 - _variance(crest, noise, poisson)
    return total / (POINTS - 4)


@compiled
def trace(
    images: tuple[Array, Array],
    noises: tuple[float, float],
    units: Array,
    poisson: bool,
    stretch: float,
    seeds: Array,
    found: Array,
    own: Array,
) -> None:
    """For each seed, the best arcs that begin on it, have it in their middle, and end on it.

    The pairs are for the scale that is searched and for the finest, at which a row of spots shows.
    An arc that is `stretch` times as long may be as many times fainter.
    """
    image, unit = images[0], units[0]
    for n in range(len(seeds)):
        for part in range(3):
            best = 0.0
            for trial in range(_WAYS * (9 if unit[0] else 3)):
                angle = math.pi * (trial % _WAYS) / _WAYS
                sine, cosine = math.sin(angle), math.cos(angle)
                bend = (trial // _WAYS % 3 - 1) * _BEND / (1 + (part != 1)) / stretch
                tilt = ((trial // (3 * _WAYS) + 1) % 3 - 1) * _TILT
                arc = sine, cosine, bend, tilt, part * (POINTS // 2), stretch
                mean = _height(image, seeds[n], unit, arc, noises[0], poisson, own)
                even, most = mean > best, (UNEVEN * mean) ** 2
                for k in range(2):
                    even = even and _dips(images[k], own, units[k], noises[k], poisson) < most
                area = top = 0.0
                down, across = _STEP * cosine * unit[1], -_STEP * sine * unit[2]
                for k in range(POINTS if even else 0):
                    for side in range(-4, 5):
                        value = _sample(image, own[k], side * down, side * across) / POINTS
                        area += value * (-3.5 if abs(side) == 4 else 1) * _STEP
                        top += value * (-0.5 if abs(side) == 4 else 1.0 * (side == 0))
                if 0 < area < _THICKEST * top:
                    best = mean
                    for k in range(POINTS):
                        point = found[n, part, k]
                        point[Z], point[Y], point[X] = own[k, Z], own[k, Y], own[k, X]
                        point[HEIGHT] = top * (own[k, HEIGHT] / mean + 1) / 2
                        point[THICKNESS] = area / top
