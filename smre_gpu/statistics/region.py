"""The confidence region: the images whose window sums are all consistent with the counts."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smre_gpu.backend.devices import backend_of
from smre_gpu.core.arrays import Array, Box, Shape, as_volumes, namespace, three_axes, to_host
from smre_gpu.solvers.windows import box_sums, window_positions, window_shape

_NORMAL = NormalDist()

_FEW = 3000
"""Up to this many windows of a side are quicker to paint one by one than by a filter."""


def default_windows(shape: Shape) -> tuple[int, ...]:
    """Powers of two, up to windows of a few hundred pixels, and no longer than the image."""
    largest = {1: 64, 2: 16, 3: 8}[max(1, sum(length > 1 for length in shape))]
    return tuple(2**k for k in range(7) if 2**k <= min(largest, max(shape)))


def thresholds(shape: Shape, sides: Sequence[int], confidence: float) -> tuple[float, ...]:
    """One threshold per side. The sides share `1 - confidence` equally.

    >>> [round(z, 2) for z in thresholds((256, 256), (1, 16), 0.9)]
    [4.94, 4.68]
    """
    risk = (1 - confidence) / len(sides) / 2  # A window can fail either way.
    return tuple(scan_threshold(shape, window_shape(side, shape), risk) for side in sides)


@lru_cache(256)
def scan_threshold(shape: Shape, box: Shape, risk: float) -> float:
    """The level that the largest standardised sum over a moving `box` passes with `risk`."""
    threshold = 4.0
    for _ in range(8):
        tries = math.prod(
            1 + (n - k) * _fresh_share(threshold, k) for n, k in zip(shape, box, strict=True)
        )
        threshold = -_NORMAL.inv_cdf(max(risk / tries, 1e-300))
    return threshold


def _fresh_share(threshold: float, length: int) -> float:
    """How much of an independent try it is to slide a window by one pixel.

    Overlapping windows fail in clumps. This is Siegmund's approximation for the maximum of a
    moving sum, with Siegmund and Yakir's closed form for the overshoot correction.
    """
    if length == 1:
        return 1.0
    half = threshold / math.sqrt(2 * length)
    below = _NORMAL.cdf(half)
    overshoot = (below - 0.5) / (half * (half * below + _NORMAL.pdf(half)))
    # The approximation is for high thresholds, and undercounts at the low ones of tiny images.
    return min(1.0, (threshold**2 + 1) / length * overshoot)


class Region:
    """The multiscale test for a batch of images, in photons or in units of Gaussian noise.

    A window sums its measured pixels; `data` is NaN at the others.
    """

    def __init__(
        self, data: Array, poisson: bool, sides: Sequence[int], thresholds: Sequence[float]
    ) -> None:
        self.backend = backend_of(data)
        self.data = data
        self.poisson = poisson
        self.sides = tuple(sides)
        self.thresholds = tuple(thresholds)
        self.shape = data.shape[1:]

    @cached_property
    def has_gaps(self) -> bool:
        return math.isnan(self.data.sum())

    def on(self, data: Array) -> "Region":
        """The same test of other data."""
        return Region(data, self.poisson, self.sides, self.thresholds)

    def of_image(self, number: int) -> "Region":
        if len(self.data) == 1:
            return self
        return self.on(self.backend.xp.ascontiguousarray(self.data[number : number + 1]))

    def mass(self, data: Array) -> Array:
        """What sets a window's interval when summed: the photons, or the number of pixels."""
        xp = self.backend.xp
        return xp.where(xp.isnan(data), 0, data if self.poisson else xp.ones_like(data))

    def scan(self, fitted: Array) -> Iterator[tuple[int, Array, NDArray[np.float64]]]:
        """For each side: its number, the excess of every window, and each image's worst excess.

        The excess is in half-widths, at the window's first corner, and positive where `fitted` is
        too bright. Its array is reused for the next side.
        """
        worst = self.backend.xp.zeros((len(self.sides), len(fitted)), np.float64)
        for number, excess in enumerate(self._excesses(fitted, worst)):
            yield number, excess, to_host(worst[number])

    def violation(self, fitted: Array) -> NDArray[np.float64]:
        """Each image's worst excess."""
        worst = self.backend.xp.zeros(len(fitted), np.float64)
        for _ in self._excesses(fitted, [worst] * len(self.sides)):
            pass
        return np.asarray(to_host(worst))

    def _excesses(self, fitted: Array, worsts: Array) -> Iterator[Array]:
        """Each side raises its row of `worsts`, on the device."""
        xp, ndim = self.backend.xp, len(self.shape)
        residual = xp.ascontiguousarray(fitted - self.data)
        if self.has_gaps:
            residual = xp.where(xp.isnan(self.data), 0, residual)
        plain = self.poisson and not self.has_gaps
        mass = xp.ascontiguousarray(self.data if plain else self.mass(self.data))
        first, second, third = (xp.empty_like(residual) for _ in range(3))
        for side, threshold, worst in zip(self.sides, self.thresholds, worsts, strict=True):
            box = window_shape(side, self.shape)
            residuals = box_sums(residual, box, buffers=(first, second))
            spare = first if residuals is second else second
            masses = box_sums(mass, box, buffers=(spare, third))
            excess = spare if masses is third else third
            self.backend.kernels.window_excess(
                as_volumes(residuals, ndim),
                as_volumes(masses, ndim),
                three_axes(window_positions(side, self.shape), 1),
                threshold,
                self.poisson,
                as_volumes(excess, ndim),
                worst,
            )
            yield excess

    def rejection_map(self, fitted: Array, brightest: Array | None = None) -> Array:
        """Per pixel, on the host, the signed worst excess of the windows that cover it.

        With `brightest`, the fit is only known to lie between `fitted` and that.
        """
        result = np.zeros(self.data.shape, self.data.dtype)
        for sign, values in ((1, fitted), (-1, fitted if brightest is None else brightest)):
            for number, excess, worst in self.scan(values):
                signed = sign * to_host(excess) if worst.any() else np.zeros(1)
                if signed.max() > 0:
                    box = (1, *window_shape(self.sides[number], self.shape))
                    origin = [(length - 1) // 2 for length in box]
                    covering = ndimage.maximum_filter(signed, box, mode="constant", origin=origin)
                    result = np.where(covering > np.abs(result), sign * covering, result)
        return result


@dataclass(frozen=True)
class Failures:
    """The windows of one image that fail the test. All arrays are on the host."""

    shape: Shape
    corners: NDArray[np.int64]
    """A flat index for each window."""
    sides: NDArray[np.int64]
    excess: NDArray[np.float64]
    """How far each lies outside its interval, in half-widths. It is positive where the fit is too
    bright."""

    @classmethod
    def of(cls, region: Region, fitted: Array, least: float) -> "Failures":
        """The windows whose excess is over `least`, for a batch of one image."""
        xp, columns = namespace(fitted), [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        for number, excess, worst in region.scan(fitted):
            if worst[0] > least:
                corners = xp.flatnonzero(xp.abs(excess) > least)
                sides = np.full(corners.size, region.sides[number])
                columns.append((to_host(corners), sides, to_host(excess.reshape(-1)[corners])))
        return cls(region.shape, *(np.concatenate(parts) for parts in zip(*columns, strict=True)))

    @property
    def worst(self) -> float:
        return float(np.abs(self.excess).max(initial=0))

    def cover(self) -> NDArray[np.bool_]:
        """The pixels under any of the windows."""
        covered = np.zeros(self.shape, bool)
        for side in np.unique(self.sides):
            box, corners = window_shape(int(side), self.shape), self.corners[self.sides == side]
            if len(corners) <= _FEW:
                for corner in np.transpose(np.unravel_index(corners, self.shape)):
                    covered[tuple(map(slice, corner, corner + box))] = True
            else:
                marks = np.zeros(self.shape, bool)
                marks.flat[corners] = True
                origin = [(length - 1) // 2 for length in box]
                covered |= ndimage.maximum_filter(marks, box, mode="constant", origin=origin)
        return covered

    def places(self) -> Iterator[tuple[tuple[int, ...], Box]]:
        """Each connected group of windows, worst first: the centre of its worst, and its extent."""
        labels, _ = ndimage.label(self.cover())
        extents = ndimage.find_objects(labels)
        order = np.argsort(-np.abs(self.excess), kind="stable")
        numbers, first = np.unique(labels.flat[self.corners[order]], return_index=True)
        for rank, number in sorted(zip(first, numbers, strict=True)):
            corner = np.unravel_index(self.corners[order[rank]], self.shape)
            box = window_shape(int(self.sides[order[rank]]), self.shape)
            yield (
                tuple(int(k + n // 2) for k, n in zip(corner, box, strict=True)),
                extents[number - 1],
            )
