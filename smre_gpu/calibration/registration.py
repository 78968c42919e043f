"""The shift between channels, from beads that shine in several colours."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import spatial

from smre_gpu.core.arrays import Array

_FARTHEST = 2.0
"""In widths of the PSF. Lone beads lie at least three apart, so a nearer one is the same bead."""


def offsets_between(first: Array, other: Array, widths: Sequence[float]) -> Array:
    """For each bead that both channels show, its place in the other less that in the first."""
    distances, nearest = spatial.KDTree(first / widths).query(other / widths)
    return np.asarray((other - first[nearest])[distances < _FARTHEST])


def typical_shift(offsets: Sequence[Mapping[str, Array]]) -> dict[str, float]:
    """From each image's offsets along each axis: the mean of their middle half."""
    shift = {}
    for axis in dict.fromkeys(axis for own in offsets for axis in own):
        values = np.sort(np.concatenate([own[axis] for own in offsets if axis in own]))
        if len(values):
            shift[axis] = round(
                float(values[len(values) // 4 : len(values) - len(values) // 4].mean()), 3
            )
    return shift
