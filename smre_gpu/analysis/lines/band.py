"""A band of pixels, summed in steps along its length. No pixel is interpolated or used twice, so
the sums are still independent counts."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from smre_gpu.core.arrays import Array, Shape
from smre_gpu.core.errors import InputError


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


@dataclass(frozen=True)
class Band:
    start: tuple[float, float]
    end: tuple[float, float]
    width: float
    aspect: float = 1.0
    """A pixel's width over its height."""

    @classmethod
    def of(cls, start: Any, end: Any, width: Any) -> "Band":
        try:
            (a, b), (c, d), across = map(float, start), map(float, end), float(width)
        except (TypeError, ValueError) as error:
            raise InputError(
                "a line goes from one place (y, x) to another, and has a width"
            ) from error
        if not (math.isfinite(a + b + c + d + across) and math.hypot(c - a, d - b) >= 2):
            raise InputError("the ends of a line must be at least 2 pixels apart")
        if across < 1:
            raise InputError(f"the width of a line is at least 1 pixel, not {width}")
        return cls((a, b), (c, d), across)

    @property
    def course(self) -> complex:
        """From its start to its end, as `x + iy` in pixels along x."""
        return complex(self.end[1] - self.start[1], (self.end[0] - self.start[0]) / self.aspect)

    def require_inside(self, shape: Shape) -> None:
        ends = np.array([self.start, self.end])
        if np.any((ends < 0) | (ends > np.subtract(shape, 1))):
            raise InputError(
                f"the line must lie inside the image of {shape[0]} x {shape[1]} pixels"
            )

    def along(self, y: Array, x: Array) -> Array:
        """Offsets in pixels, as `along + i across`."""
        return (x + 1j * y / self.aspect) * (abs(self.course) / self.course)

    def at(self, distances: Array) -> tuple[Array, Array]:
        shares = distances / abs(self.course)
        y, x = (a + shares * (b - a) for a, b in zip(self.start, self.end, strict=True))
        return y, x

    def sums(self, plane: Array) -> Sums:
        """NaN pixels are left out."""
        reach = self.width * max(self.aspect, 1) / 2 + 1
        y, x = np.ogrid[
            tuple(
                slice(max(int(min(a, b) - reach), 0), min(int(max(a, b) + reach) + 1, n))
                for a, b, n in zip(self.start, self.end, plane.shape, strict=True)
            )
        ]
        values, positions = plane[y, x], self.along(y - self.start[0], x - self.start[1])
        steps, across = np.floor(positions.real + 0.5).astype(int), positions.imag + 1e-6
        used = (steps >= 0) & (steps <= abs(self.course) + 0.5) & (np.abs(across) < self.width / 2)
        used &= np.isfinite(values)
        pixels = np.bincount(steps[used])
        first, second, totals = (
            np.bincount(steps[used], a[used])[pixels > 0]
            for a in (positions.real, positions.real**2, values)
        )
        pixels = pixels[pixels > 0]
        return Sums(
            first / pixels, np.maximum(second / pixels - (first / pixels) ** 2, 0), pixels, totals
        )
