"""Where objects lie against each other."""

import numpy as np
from scipy import spatial

from smre_gpu.analysis.objects.shapes import HALF, LATERAL, PLACE
from smre_gpu.core.arrays import Array


def gaps_to(objects: Array, others: Array, unit: Array, rank: int = 1) -> Array:
    """From each to the nearest of the others, or the next by `rank`; infinite if there is none."""
    tree = spatial.KDTree(others[:, PLACE] / unit)
    return np.asarray(tree.query(objects[:, PLACE] / unit, [rank])[0][:, 0])


def tips_of(objects: Array) -> Array:
    """(object, end, axis). Both ends of a round one are its centre."""
    centred = np.stack([objects, objects], axis=1)
    centred[..., LATERAL] += objects[:, None, HALF] * [[-1], [1]]
    return centred[..., PLACE]
