"""How the specimen has moved sideways from one frame to each of some others, as smooth fields.

All frames go through each step together, on either device, so that a GPU gets few launches.
"""

import numpy as np

from smre_gpu.arrays import Array
from smre_gpu.backend.movies import steps
from smre_gpu.backend.movies.kernels import MovieKernels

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


def pyramid(kernels: MovieKernels, frames: Array, poisson: bool) -> list[Array]:
    """Smoothed sums over the planes, in which the noise has about the same size everywhere."""
    levels, sums, planes = [], frames, frames.shape[1] if frames.ndim > 3 else 1
    for side in reversed(_LEVELS):
        sums = kernels.block_sums(sums, 2, flat=True)
        if poisson:
            even = kernels.pointwise(steps.root, sums, 2.0, 1.0)
        else:
            even = kernels.pointwise(steps.scaled, sums, 1 / (side * planes**0.5))
        levels.append(kernels.smoothed(even, (1, 1), 3, "nearest"))
    return levels[::-1]


def motion(kernels: MovieKernels, own: list[Array], others: list[Array]) -> Array:
    """The pixels along y and x, for each other frame and each cell, to where it shows the same.

    Each pass is one damped step of Lucas and Kanade's least squares.
    """
    field = kernels.xp.zeros((2, *others[0].shape), np.float32)
    passes = [(0, _WIDE_WINDOW), (0, _WIDE_WINDOW), (1, 2 * _WINDOW), (1, _WINDOW), (2, _WINDOW)]
    for level, window in passes:
        if min(own[level].shape[-2:]) > 1:
            side = _LEVELS[level]
            offsets = kernels.enlarged(field, CELL // side, own[level].shape)
            products = kernels.motion_products(own[level], others[level], offsets, side)
            products = kernels.block_sums(products, CELL // side)
            products = kernels.smoothed(products, (window, window), 3, "reflect")
            damping = 1 / (4 * np.pi * (window * _USUAL_STEP * side / 2) ** 2)
            field = kernels.motion_refined(field, products, damping, side)
    return field
