"""Where objects can lie, judged by where they do. It stands in for cells that were not outlined."""

from contextlib import suppress

import numpy as np
from scipy import ndimage, spatial

from smre_gpu.analysis.objects.regions import Regions
from smre_gpu.arrays import Array, Shape

_GAP = 3.0
"""Among objects that lie at random, next to no two neighbours are so many times the usual distance
apart."""
_MISSED = 0.45
"""Of a convex cell, the triangles miss the share that the objects on their outline have of all
(Efron, 1965). They miss less of one that bends, and too wide a rim would invent an association."""


def territory_of(places: Array, shape: Shape, steps: Array, within: float) -> Regions:
    """The triangles between neighbouring objects, and the rim that those have likely missed."""
    inside, points = np.zeros(shape[1:], bool), places[:, 1:] * steps[1:]
    inside[tuple(np.rint(places[:, 1:]).astype(int).clip(0, np.subtract(shape[1:], 1)).T)] = True
    # Partners say no more than one object would.
    pairs = spatial.KDTree(points).query_pairs(within / 2, output_type="ndarray")
    points, growth = np.delete(points, pairs[:, 1], axis=0), 1 / (1 - _MISSED)
    with suppress(spatial.QhullError, ValueError):  # They are too few, or all in a row.
        mesh = spatial.Delaunay(points)
        corners = points[mesh.simplices]
        sides = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
        # The last entry is for what lies in no triangle.
        kept = np.r_[sides.max(axis=1) < _GAP * max(np.median(sides), within), False]
        inside |= kept[mesh.find_simplex(np.moveaxis(np.indices(shape[1:]), 0, -1) * steps[1:])]
        outline = np.r_[mesh.simplices[~kept[:-1]].ravel(), mesh.convex_hull.ravel()]
        growth = 1 / (1 - _MISSED * len(np.unique(outline)) / len(points))
    distances = ndimage.distance_transform_edt(~inside, steps[1:])
    rim = np.quantile(distances, min(growth * inside.mean(), 1))
    return Regions((distances <= rim)[None].astype(np.int8))
