"""An image with objects in it, cut into a patch for each: its own, and its neighbours'."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import spatial

from smre_gpu.arrays import Array
from smre_gpu.noise import Flicker
from smre_gpu.objects.fitting import Patches
from smre_gpu.objects.shapes import HALF, PLACE, Blur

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
        """The patches of the chosen objects, gathered by their size and their company."""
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
        tree, groups = spatial.KDTree(places / blur.widths), defaultdict(list)
        reach = np.max(radii / blur.widths, axis=1) + _FELT
        for k, found in zip(
            chosen, tree.query_ball_point(tree.data[chosen], reach[chosen], np.inf), strict=True
        ):
            together, fixed = [k], np.array([j for j in found if j != k], int)
            if len(fixed):
                apart = np.linalg.norm(
                    (places[fixed] - places[k]) / (sizes[fixed] + sizes[k]), axis=1
                )
                offsets = places[fixed] - corners[k]
                apart[np.any((offsets < -1) | (offsets > sides[k]), axis=1)] = np.inf
                order = np.argsort(apart)
                count = min(np.count_nonzero(apart < _OVERLAPPING), _MOST_TOGETHER)
                together, fixed = [k, *fixed[order[:count]]], fixed[order[count:]]
            long = bool(objects[together, HALF].any())
            groups[tuple(sides[k].tolist()), len(together), long].append((together, fixed))
        for (shape, *_), members in groups.items():
            size = max(_PIXELS_AT_ONCE // int(np.prod(shape)), 1)
            for first in range(0, len(members), size):
                together, fixed = zip(*members[first : first + size], strict=True)
                numbers = np.array(together)
                yield self._batch(objects, numbers, list(fixed), corners[numbers[:, 0]], shape)

    def _batch(
        self, objects: Array, together: Array, fixed: list[Array], corners: Array, shape: Array
    ) -> Batch:
        windows = np.lib.stride_tricks.sliding_window_view(self.data, shape)
        data = windows[tuple(corners.T)].reshape(len(corners), -1)
        start, known = objects[together], np.zeros_like(data)
        start[..., PLACE] -= corners[:, None]
        for rank in range(max(map(len, fixed))):
            owners = np.array([k for k, others in enumerate(fixed) if len(others) > rank])
            others = objects[[fixed[k][rank] for k in owners]]
            others[:, PLACE] -= corners[owners]
            for long in (False, True):
                if (alike := others[:, HALF].any(axis=1) == long).any():
                    known[owners[alike]] += self.blur.light(others[alike], shape)
        patches = Patches(data, known, shape, self.poisson, self.flicker)
        return Batch(together[:, 0], corners, patches, start)
