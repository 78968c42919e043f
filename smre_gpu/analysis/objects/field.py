"""An image with objects in it, cut into a patch for each: its own, and its neighbours'."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import spatial

from smre_gpu.analysis.objects.background import bodies_in
from smre_gpu.analysis.objects.fitting import Patches
from smre_gpu.analysis.objects.shapes import COLUMNS, HALF, PLACE, Blur
from smre_gpu.analysis.objects.smoothing import passed_by, sigmas_at, smoothed
from smre_gpu.arrays import Array, Shape
from smre_gpu.model.noise import Flicker

_RADIUS = np.array([1.7, 2.3, 2.3])
"""A patch reaches this many widths of its object's image, to measure the background round it."""
_GROWTH, _MOST_GROWTH = 1.4, 4
"""Patches come in a few sizes, each larger than the last by this factor."""
_OVERLAPPING = 0.95
"""Objects are fitted together within this many times the sum of their images' widths."""
_FELT = 2.5
"""In widths of the PSF. An object further outside a patch adds only a slope to it."""
_COMPACT = 1.7
"""In widths of the PSF. A wider object would trade its light with the glow that it has left."""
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

    def inflation(self, width: float) -> float:
        """How many times the flicker raises the variance of a sum over an object of this width."""
        return 1.0 if self.flicker is None else self.flicker.inflation(round(2 * width))

    @cached_property
    def filled(self) -> tuple[Array, Array]:
        """The data with unmeasured pixels filled in from the nearest, and where an object may lie.

        It may lie in a gap that is mostly surrounded by data, as a saturated object's centre is.
        """
        measured = ~np.isnan(self.data)
        if measured.all():
            return self.data, measured
        values, weights = np.nan_to_num(self.data), measured.astype(np.float32)
        near, far = (sigmas_at(self.blur, scale) for scale in (1, 3))
        coverage = smoothed(weights, far)
        wide = smoothed(values, far) / (coverage + 1e-6)
        guess = (smoothed(values, near) + 1e-3 * wide) / (smoothed(weights, near) + 1e-3)
        return np.where(measured, self.data, guess).astype(np.float32), measured | (coverage > 0.5)

    @cached_property
    def lightly_smoothed(self) -> tuple[Array, float]:
        """It keeps the dip between close objects. The second is its variance for unit noise."""
        sigmas = sigmas_at(self.blur, 0.6)
        return smoothed(self.filled[0], sigmas), passed_by(sigmas)

    @cached_property
    def smooth(self) -> Array:
        return smoothed(self.filled[0], sigmas_at(self.blur, 1))

    @cached_property
    def bodies(self) -> Array:
        return bodies_in(self.smooth, self.blur.widths)

    def compact(self, objects: Array) -> Array:
        return np.asarray(self._sizes(objects)[:, 2] < _COMPACT * self.blur.widths[2])

    def stays(self, start: Array, found: Array) -> Array:
        """A fit that leaves its peak follows the background or a halo, and no object."""
        moved = np.abs(found - start)[:, PLACE]
        reach = np.maximum(self.blur.total_widths(np.maximum(start, found)), 2)
        reach[:, 1:] += np.abs(start[:, HALF])
        return np.all(moved <= reach, axis=1)

    def light_of(self, objects: Array) -> Array:
        """Their image, with no background."""
        image, (corners, sides) = np.zeros_like(self.data), self._boxes(objects, 1.5)[:2]
        kinds = np.c_[sides, objects[:, HALF].any(axis=1)]
        for kind in np.unique(kinds, axis=0):
            shape, alike = tuple(kind[:3].tolist()), np.flatnonzero((kinds == kind).all(axis=1))
            for some in np.array_split(
                alike, len(alike) * int(np.prod(shape)) // _PIXELS_AT_ONCE + 1
            ):
                moved = objects[some]
                moved[:, PLACE] -= corners[some]
                lights = self.blur.light(moved, shape) if len(some) else ()
                for corner, light in zip(corners[some].tolist(), lights, strict=True):
                    image[tuple(map(slice, corner, np.add(corner, shape)))] += light.reshape(shape)
        return image

    def _sizes(self, objects: Array) -> Array:
        """Those of their images along each axis, with a part of a rod's length."""
        sizes = self.blur.total_widths(objects)
        sizes[:, 1:] += np.hypot(*objects[:, HALF].T)[:, None] / 2
        return sizes

    def _boxes(self, objects: Array, factor: float = 1.0) -> tuple[Array, Array, Array, Array]:
        """Each patch's corner, sides and radii, and the size of its object's image."""
        blur, sizes = self.blur, self._sizes(objects)
        growth = np.log(sizes / blur.widths)[:, [0, 2]] / np.log(_GROWTH)
        classes = np.clip(np.ceil(growth - 0.35), 0, _MOST_GROWTH).astype(int)[:, [0, 1, 1]]
        radii = np.ceil(factor * _RADIUS * np.maximum(blur.widths, 2) * _GROWTH**classes).astype(
            int
        )
        sides = np.minimum(2 * radii + 1, self.data.shape)
        corners = np.clip(np.rint(objects[:, PLACE]) - radii, 0, self.data.shape - sides).astype(
            int
        )
        return corners, sides, radii, sizes

    def batches(self, objects: Array, chosen: Array, glow: Array) -> Iterator[Batch]:
        """The patches of the chosen objects, which must ascend, gathered by size and company."""
        if not len(chosen):
            return
        blur, places = self.blur, objects[:, PLACE]
        corners, sides, radii, sizes = self._boxes(objects)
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
        # The glow is found beneath fitted objects, and lone ones have had no fit by then.
        clustered = self.compact(objects)
        clustered[chosen] &= counts > 1
        for shape, near, count in zip(sides[chosen].tolist(), nearest_first, company, strict=True):
            together, fixed = near[:count], near[count:]
            # Those in company are few, and cost less in one batch than round and long ones apart.
            groups[tuple(shape), count, count == 1 and is_long[near[0]]].append((together, fixed))
        for (shape, *_), members in groups.items():
            size = max(_PIXELS_AT_ONCE // int(np.prod(shape)), 1)
            for first in range(0, len(members), size):
                fitted, known = zip(*members[first : first + size], strict=True)
                numbers = np.array(fitted)
                at = corners[numbers[:, 0]]
                beneath = np.where(
                    clustered[numbers[:, :1]], _cut(glow, at, shape), _cut(self.bodies, at, shape)
                )
                yield self._batch(objects, numbers, list(known), at, shape, beneath)

    def _batch(
        self,
        objects: Array,
        together: Array,
        fixed: list[Array],
        corners: Array,
        shape: Shape,
        glow: Array,
    ) -> Batch:
        start, known = objects[together], glow.copy()
        start[..., PLACE] -= corners[:, None]
        owners = np.repeat(np.arange(len(fixed)), [len(others) for others in fixed])
        others = objects[np.concatenate(fixed)]
        others[:, PLACE] -= corners[owners]
        for long in (False, True):
            if (alike := others[:, HALF].any(axis=1) == long).any():
                lit, starts = np.unique(owners[alike], return_index=True)
                known[lit] += np.add.reduceat(self.blur.light(others[alike], shape), starts)
        patches = Patches(
            _cut(self.data, corners, shape), known, glow, shape, self.poisson, self.flicker
        )
        return Batch(together[:, 0], corners, patches, start)


class Drawing:
    """The light of a field's objects. Later rounds change few, and only those are drawn again."""

    def __init__(self, field: Field) -> None:
        self._field, self._drawn = field, np.zeros((0, COLUMNS))
        self.light = np.zeros_like(field.data)

    def rest_after(self, objects: Array) -> Array:
        """What their light leaves of the data."""
        field, gone = self._field, _not_among(self._drawn, objects)
        if 2 * len(gone) > len(objects):
            self.light = field.light_of(objects)
        else:
            self.light += field.light_of(_not_among(objects, self._drawn)) - field.light_of(gone)
        self._drawn, rest = objects.copy(), field.filled[0] - self.light
        return np.where(np.isnan(field.data), np.minimum(rest, 0), rest)


def _not_among(objects: Array, others: Array) -> Array:
    known = {row.tobytes() for row in others}
    return objects[[row.tobytes() not in known for row in objects]]


def _cut(image: Array, corners: Array, shape: Shape) -> Array:
    windows = np.lib.stride_tricks.sliding_window_view(image, shape)
    return np.asarray(windows[tuple(corners.T)].reshape(len(corners), -1))
