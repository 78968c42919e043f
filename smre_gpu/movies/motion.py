"""How the specimen has moved sideways from one frame to each of some others, as smooth fields.

All frames go through each step together, on either device, so that a GPU gets few launches.
"""

import math
from collections.abc import Sequence

import numpy as np

from smre_gpu.arrays import Array, Shape, block_sums, filters_for, namespace

CELL = 8
"""The field has one value for each square of this many pixels."""
_LEVELS = 8, 4, 2
"""The motion is refined on sums over squares of these sides in turn."""
_WINDOW = 1.3
"""The sigma, in cells, over which the specimen is taken to move as one."""
_WIDE_WINDOW = 5.0
"""The same for the first guess, which carries drift across empty places."""
_USUAL_STEP = 1.0
"""Each refinement is damped as if steps of this many pixels were usual."""


def smoothed(
    images: Array, sigmas: Sequence[float], truncate: float = 3, mode: str = "reflect"
) -> Array:
    """By a Gaussian along the last axes."""
    sigmas = (0.0,) * (images.ndim - len(sigmas)) + tuple(map(float, sigmas))
    return filters_for(images).gaussian_filter(images, sigmas, mode=mode, truncate=truncate)


def pyramid(planes: Array, poisson: bool) -> list[Array]:
    """Smoothed copies in which the noise has about the same size everywhere."""
    xp, levels, sums = namespace(planes), [], planes
    for side in reversed(_LEVELS):
        sums = block_sums(sums, 2)
        even = 2 * xp.sqrt(xp.maximum(sums, 0) + 1) if poisson else sums / side
        levels.append(smoothed(even, (1, 1), mode="nearest"))
    return levels[::-1]


def motion(own: list[Array], others: list[Array]) -> Array:
    """The pixels along y and x, for each other frame and each cell, to where it shows the same."""
    field = namespace(own[0]).zeros((2, *others[0].shape), np.float32)
    passes = [(0, _WIDE_WINDOW), (0, _WIDE_WINDOW), (1, 2 * _WINDOW), (1, _WINDOW), (2, _WINDOW)]
    for level, window in passes:
        if min(own[level].shape[-2:]) > 1:
            field += _step(own[level], others[level], field, _LEVELS[level], window)
    return field


def moved_back(frames: Array, field: Array) -> Array:
    """By whole pixels, which keeps the counts independent. NaN comes in from outside the frame."""
    xp, (height, width) = namespace(frames), frames.shape[-2:]
    y, x = xp.rint(enlarged(field, CELL, (height, width))).astype(np.int32)
    y += xp.arange(height, dtype=np.int32)[:, None]
    x += xp.arange(width, dtype=np.int32)
    inside = (y >= 0) & (y < height) & (x >= 0) & (x < width)
    shape = len(frames), *[1] * (frames.ndim - 3), height, width
    inside, places = inside.reshape(shape), ((y * width + x) * inside).reshape(shape)
    return xp.where(inside, _taken(frames, places), np.float32(np.nan))


def enlarged(coarse: Array, factor: int, shape: Shape) -> Array:
    """Linear interpolation along the last two axes, from the centres of squares to their pixels."""
    xp = namespace(coarse)
    for axis, length in zip((-1, -2), reversed(shape[-2:]), strict=True) if factor > 1 else ():
        last = coarse.shape[axis] - 1
        places = np.clip((np.arange(length) + 0.5) / factor - 0.5, 0, last)
        below, share = places.astype(int), xp.asarray((places % 1).astype(np.float32))
        low, rise = (xp.take(coarse, xp.asarray(k), axis) for k in (below, below + (below < last)))
        rise -= low
        rise *= share if axis == -1 else share[:, None]
        coarse = xp.add(low, rise, out=low)
    return coarse


def _taken(images: Array, places: Array) -> Array:
    """From each plane, the pixels at its own flat `places`."""
    xp, leading = namespace(images), images.shape[:-2]
    starts = xp.arange(0, images.size, images.size // math.prod(leading))
    return xp.take(images, places + starts.reshape(*leading, 1, 1))


def _sampled(images: Array, offsets: Array) -> Array:
    """Each pixel's value at its offset along y and x, linearly, and as at the edge beyond it."""
    xp, (height, width), ends = namespace(images), images.shape[-2:], []
    for length, shape, offset in zip((height, width), ((-1, 1), (1, -1)), offsets, strict=True):
        places = xp.clip(offset + xp.arange(length, dtype=np.float32).reshape(shape), 0, length - 1)
        below = xp.minimum(xp.floor(places), length - 2)
        ends.append((below.astype(np.int32), places - below))
    (y, down), (x, across) = ends
    a, b, c, d = (_taken(images, y * width + x + k) for k in (0, 1, width, width + 1))
    above = a + across * (b - a)
    return above + down * (c + across * (d - c) - above)


def _step(own: Array, others: Array, field: Array, side: int, window: float) -> Array:
    """One damped step of Lucas and Kanade's least squares."""
    xp = namespace(own)
    others = _sampled(others, enlarged(field, CELL // side, own.shape) / side)
    (y, x), change = xp.gradient((own + others) / (2 * side), axis=(1, 2)), own - others
    products = block_sums(xp.stack([y * y, x * x, y * x, y * change, x * change]), CELL // side)
    yy, xx, yx, down, across = smoothed(products, (window, window))
    damping = 1 / (4 * np.pi * (window * _USUAL_STEP * side / 2) ** 2)
    yy, xx = yy + damping, xx + damping
    step = xp.stack([xx * down - yx * across, yy * across - yx * down]) / (yy * xx - yx * yx)
    return xp.clip(step, -side, side)
