"""A band of pixels, summed in steps along its length. No pixel is interpolated or used twice, so
the sums are still independent counts."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage, spatial, special

from smre_gpu.core.arrays import Array, Shape
from smre_gpu.core.errors import InputError

_STEP, _LONGEST, _DIRECTIONS = 0.5, 1e5, 6
_SMOOTHING = 4.0
"""In pixels. A hand's tremor and the steps of the pixels would lengthen a line, and its period."""


@dataclass(frozen=True, eq=False)
class Sums:
    """One entry for each step that has any pixel. Lengths are in pixels along x."""

    positions: Array
    spreads: Array
    """The mean and the variance of its pixels' distances from the start."""
    pixels: Array
    totals: Array
    leaked: Array = 0.0
    """The variance that a leak adds to the totals, where it has been taken out of them."""

    @property
    def means(self) -> Array:
        return self.totals / self.pixels

    def interval(self, poisson: bool, inflation: float, confidence: float) -> tuple[Array, Array]:
        """For the means, in noise units. Flicker multiplies the variance by `inflation`."""
        tail = (1 - confidence) / 2
        if not poisson:
            margin = -special.ndtri(tail) * np.sqrt(inflation / self.pixels)
            return self.means - margin, self.means + margin
        # This is Jeffreys's interval, which holds its level down to a few photons.
        counts = np.maximum(self.totals, 0) / inflation
        low, high = (special.gammaincinv(counts + 0.5, p) * inflation for p in (tail, 1 - tail))
        return np.where(counts > 0, low, 0) / self.pixels, high / self.pixels


@dataclass(frozen=True, eq=False)
class Band:
    points: Array
    """Along y and x."""
    width: float
    aspect: float = 1.0
    """A pixel's width over its height."""

    @classmethod
    def of(cls, path: Any, width: Any) -> "Band":
        try:
            points = np.array([(float(y), float(x)) for y, x in path]).reshape(-1, 2)
            across = float(width)
        except (TypeError, ValueError) as error:
            raise InputError(
                "a line goes from one position (y, x) to another, and has a width"
            ) from error
        if len(points) < 2 or not 2 <= math.hypot(*np.ptp(points, axis=0)) < _LONGEST:
            raise InputError("the ends of a line must be at least 2 pixels apart")
        if not 1 <= across < _LONGEST:
            raise InputError(f"the width of a line is at least 1 pixel, not {width}")
        return cls(points, across)

    @cached_property
    def _course(self) -> tuple[Array, Array]:
        """Close points along it as `x + iy`, and their distances. Both are in pixels along x."""
        drawn = self.points[:, 1] + 1j * self.points[:, 0] / self.aspect
        distances = _distances(drawn)
        even = np.linspace(0, distances[-1], math.ceil(distances[-1] / _STEP) + 1)
        course = np.interp(even, distances, drawn)
        if len(drawn) > 2:
            reach = round(4 * _SMOOTHING / _STEP)
            wide = np.pad(course, reach, "reflect", reflect_type="odd")
            course = ndimage.gaussian_filter1d(wide, _SMOOTHING / _STEP)[reach:-reach]
        return course, _distances(course)

    @property
    def length(self) -> float:
        return float(self._course[1][-1])

    @cached_property
    def _ways(self) -> Array:
        return np.exp(1j * np.angle(np.gradient(self._course[0])))

    @property
    def directions(self) -> Array:
        """A few along it, as `x + iy` of length 1."""
        count = _DIRECTIONS if len(self.points) > 2 else 1
        return self._ways[(2 * np.arange(count) + 1) * len(self._ways) // (2 * count)]

    def require_inside(self, shape: Shape) -> None:
        if np.any((self.points < 0) | (self.points > np.subtract(shape, 1))):
            raise InputError(
                f"the line must lie inside the image of {shape[0]} x {shape[1]} pixels"
            )

    def moved(self, y: float, x: float) -> "Band":
        return replace(self, points=self.points + np.array([y, x]))

    def at(self, distances: Array) -> tuple[Array, Array]:
        course, own = self._course
        beyond = distances - np.clip(distances, 0, own[-1])
        found = np.interp(distances, own, course) + beyond * self._ways[np.where(beyond < 0, 0, -1)]
        return found.imag * self.aspect, found.real

    def edges(self) -> list[tuple[Array, Array]]:
        """The y and x of its two sides."""
        sides = (self._course[0] + way * self.width * self._ways for way in (-0.5j, 0.5j))
        return [(side.imag * self.aspect, side.real) for side in sides]

    def sums(self, plane: Array) -> Sums:
        """NaN pixels are left out. Each pixel goes with the nearest point of the line."""
        y, x, along = self._pixels(plane.shape)
        values = plane[y, x]
        along, values = (a[np.isfinite(values)] for a in (along, values))
        steps = np.floor(along + 0.5).astype(int)
        pixels = np.bincount(steps)
        first, second, totals = (
            np.bincount(steps, a)[pixels > 0] for a in (along, along**2, values)
        )
        pixels = pixels[pixels > 0]
        return Sums(
            first / pixels, np.maximum(second / pixels - (first / pixels) ** 2, 0), pixels, totals
        )

    def _pixels(self, shape: Shape) -> tuple[Array, Array, Array]:
        """Their rows and columns, and their distances along the line."""
        (course, distances), reach = self._course, self.width / 2 + 1
        near = np.zeros(shape, bool)
        spots = zip((course.imag * self.aspect, course.real), shape, strict=True)
        near[tuple(np.rint(own).astype(int).clip(0, n - 1) for own, n in spots)] = True
        side = 2 * math.ceil(reach * max(self.aspect, 1)) + 1
        (box,) = ndimage.find_objects(near.view(np.uint8))
        box = tuple(slice(max(own.start - side, 0), own.stop + side) for own in box)
        y, x = np.nonzero(ndimage.maximum_filter(near[box], side))
        y, x = y + box[0].start, x + box[1].start
        tree = spatial.KDTree(np.c_[course.real, course.imag])
        nearest = tree.query(np.c_[x, y / self.aspect])[1]
        offsets = (x + 1j * y / self.aspect - course[nearest]) / self._ways[nearest]
        along = np.round(distances[nearest] + offsets.real, 9)
        used = (along >= -0.5) & (np.floor(along + 0.5) <= self.length + 0.5)
        used &= (np.abs(offsets.imag + 1e-6) < self.width / 2) & (np.abs(offsets) < reach)
        return y[used], x[used], along[used]


def _distances(course: Array) -> Array:
    return np.r_[0, np.cumsum(np.abs(np.diff(course)))]
