"""How the specimen has moved sideways between two frames, as a smooth field."""

import numpy as np
from scipy import ndimage

from smre_gpu.arrays import Array, Shape, block_sums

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


def pyramid(plane: Array, poisson: bool) -> list[Array]:
    """Smoothed copies in which the noise has about the same size everywhere."""
    levels = []
    for side in _LEVELS:
        sums = block_sums(plane, side)
        even = 2 * np.sqrt(np.maximum(sums, 0) + 1) if poisson else sums / side
        levels.append(ndimage.gaussian_filter(even, 1, mode="nearest", truncate=3))
    return levels


def motion(own: list[Array], other: list[Array]) -> Array:
    """For each cell of `own`, the pixels along y and x to where `other` shows the same."""
    field = np.zeros((2, *own[0].shape), np.float32)
    passes = [(0, _WIDE_WINDOW), (0, _WIDE_WINDOW), (1, 2 * _WINDOW), (1, _WINDOW), (2, _WINDOW)]
    for level, window in passes:
        field += _step(own[level], other[level], field, _LEVELS[level], window)
    return field


def moved_back(frame: Array, field: Array) -> Array:
    """By whole pixels, which keeps the counts independent. NaN comes in from outside the frame."""
    height, width = frame.shape[-2:]
    y, x = np.rint(enlarged(field, CELL, (height, width))).astype(np.int32)
    y += np.arange(height, dtype=np.int32)[:, None]
    x += np.arange(width, dtype=np.int32)
    moved = frame.reshape(*frame.shape[:-2], -1).take(y * width + x, -1, mode="clip")
    moved[..., (y < 0) | (y >= height) | (x < 0) | (x >= width)] = np.nan
    return moved


def enlarged(coarse: Array, factor: int, shape: Shape) -> Array:
    """Linear interpolation along the last two axes, from the centres of squares to their pixels."""
    for axis, length in zip((-1, -2), reversed(shape[-2:]), strict=True):
        last = coarse.shape[axis] - 1
        places = np.clip((np.arange(length) + 0.5) / factor - 0.5, 0, last)
        below, share = places.astype(int), (places % 1).astype(np.float32)
        low, high = (coarse.take(k, axis) for k in (below, np.minimum(below + 1, last)))
        coarse = low + (high - low) * (share if axis == -1 else share[:, None])
    return coarse


def _step(own: Array, other: Array, field: Array, side: int, window: float) -> Array:
    """One damped step of Lucas and Kanade's least squares."""
    if min(own.shape) < 2:
        return np.zeros_like(field)
    places = np.indices(own.shape, np.float32) + enlarged(field, CELL // side, own.shape) / side
    other = ndimage.map_coordinates(other, places, order=1, mode="nearest", prefilter=False)
    (y, x), change = np.gradient((own + other) / (2 * side)), own - other
    products = block_sums(np.stack([y * y, x * x, y * x, y * change, x * change]), CELL // side)
    yy, xx, yx, down, across = ndimage.gaussian_filter(products, window, axes=(1, 2), truncate=3)
    damping = 1 / (4 * np.pi * (window * _USUAL_STEP * side / 2) ** 2)
    yy, xx = yy + damping, xx + damping
    step = np.stack([xx * down - yx * across, yy * across - yx * down]) / (yy * xx - yx * yx)
    return np.clip(step, -side, side)
