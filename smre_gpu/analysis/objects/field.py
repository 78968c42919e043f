"""An image with objects in it, cut into a patch for each: its own, and its neighbours'."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import spatial

from smre_gpu.analysis.objects.fitting import Patches
from smre_gpu.analysis.objects.shapes import HALF, PLACE, Blur
from smre_gpu.arrays import Array
from smre_gpu.model.noise import Flicker

_RADIUS = np.array([1.7, 2.3, 2.3])
"""A patch reaches this many widths of its object's image, to measure the background round it."""
_GROWTH, _MOST_GROWTH = 1.4, 4
"""Patches come in a few sizes, each larger than the last by this factor."""
_OVERLAPPING = 1.1
"""Objects are fitted together within this many times the sum of their images' widths."""
_FELT = 2.5
"""In widths of the PSF. An object further outside a patch adds only a slope to it."""
_MOST_TOGETHER = 3
"""Further neighbours keep the light that their own fit last gave them."""
_PIXELS_AT_ONCE = 120_000


@dataclass(frozen=True)
class Batch:
    numbers: Array
    """The number of the object to which each patch belongs."""
    corners: Array
    patches: Patches
    start: Array
    """(patch, object, column), with the patch's own object first and places from its corner."""

    def __getitem__(self, chosen: Array) -> "Batch":
        parts = self.numbers, self.corners, self.patches, self.start
        return Batch(*(part[chosen] for part in parts))

    def placed(self, objects: Array) -> Array:
        """One object for each patch, with its place in the whole image."""
        objects = objects.copy()
        objects[:, PLACE] += self.corners
        return objects


@dataclass(frozen=True)
class Field:
    data: Array
    """A volume in noise units."""
    poisson: bool
    flicker: Flicker | None
    blur: Blur

    def batches(self, objects: Array, chosen: Array) -> Iterator[Batch]:
        """The patches of the chosen objects, which must ascend, gathered by size and company."""
        if not len(chosen):
            return
        blur, places = self.blur, objects[:, PLACE]
        sizes = blur.total_widths(objects)
        sizes[:, 1:] += np.hypot(*objects[:, HALF].T)[:, None] / 2
        growth = np.log(sizes / blur.widths)[:, :2] / np.log(_GROWTH)
        classes = np.clip(np.ceil(growth - 0.35), 0, _MOST_GROWTH).astype(int)[:, [0, 1, 1]]
        radii = np.ceil(_RADIUS * np.maximum(blur.widths, 2) * _GROWTH**classes).astype(int)
        sides = np.minimum(2 * radii + 1, self.data.shape)
        corners = np.clip(np.rint(places) - radii, 0, self.data.shape - sides).astype(int)
        tree = spatial.KDTree(places / blur.widths)
        reach = np.max(radii / blur.widths, axis=1) + _FELT
        found = tree.query_ball_point(tree.data[chosen], reach[chosen], np.inf)
        counts = np.array([len(near) for near in found])
        owners, others = np.repeat(chosen, counts), np.concatenate(found)
        distances = (places[others] - places[owners]) / (sizes[others] + sizes[owners])
        apart, offsets = np.linalg.norm(distances, axis=1), places[others] - corners[owners]
        apart[np.any((offsets < -1) | (offsets > sides[owners]), axis=1)] = np.inf
        apart[others == owners] = -1  # A patch's own object comes first.
        starts = np.cumsum(counts) - counts
        nearest_first = np.split(others[np.lexsort((apart, owners))], starts[1:])
        company = np.minimum(np.add.reduceat(apart < _OVERLAPPING, starts), _MOST_TOGETHER + 1)
        is_long, groups = objects[:, HALF].any(axis=1), defaultdict(list)
        for shape, near, count in zip(sides[chosen].tolist(), nearest_first, company, strict=True):
            together, fixed = near[:count], near[count:]
            groups[tuple(shape), count, is_long[together].any()].append((together, fixed))
        for (shape, *_), members in groups.items():
            size = max(_PIXELS_AT_ONCE // int(np.prod(shape)), 1)
            for first in range(0, len(members), size):
                fitted, known = zip(*members[first : first + size], strict=True)
                numbers = np.array(fitted)
                yield self._batch(objects, numbers, list(known), corners[numbers[:, 0]], shape)

    def _batch(
        self, objects: Array, together: Array, fixed: list[Array], corners: Array, shape: Array
    ) -> Batch:
        windows = np.lib.stride_tricks.sliding_window_view(self.data, shape)
        data = windows[tuple(corners.T)].reshape(len(corners), -1)
        start, known = objects[together], np.zeros_like(data)
        start[..., PLACE] -= corners[:, None]
        owners = np.repeat(np.arange(len(fixed)), [len(others) for others in fixed])
        others = objects[np.concatenate(fixed)]
        others[:, PLACE] -= corners[owners]
        for long in (False, True):
            if (alike := others[:, HALF].any(axis=1) == long).any():
                lit, starts = np.unique(owners[alike], return_index=True)
                known[lit] += np.add.reduceat(self.blur.light(others[alike], shape), starts)
        patches = Patches(data, known, shape, self.poisson, self.flicker)
        return Batch(together[:, 0], corners, patches, start)
