"""Noise that the pixels of a scan line share, as when molecules blink from one line to the next.

Differences of a high order between neighbouring lines leave noise and next to no specimen. If sums
of them along the line vary more than their pixels explain, and sums across it do not, it flickers.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from smre_gpu.backend.threads import run_at_once
from smre_gpu.calibration.noise.samples import band_sums, filtered, high_pass
from smre_gpu.core.arrays import Array
from smre_gpu.core.noise import Flicker

_ORDERS = 6, 12, 24
"""Of the differences. A higher one leaks less of a sharp specimen, and leaves less to measure."""
_LENGTHS = np.array([1, 2, 4, 8, 16])
_PATCH = 8, 32
"""Lines, and pixels along them, whose sums are pooled. Patches are nearly independent."""
_FEWEST_PATCHES = 8
_SIGMAS = 3.0
_LEAST_EXCESS = 0.18
"""Less extra variance in sums of eight pixels changes neither the picture nor the test."""
_LEAKING, _ALL_LEAK = 1.6, 3.0
"""Flicker is the same at every order. An excess that falls by these factors to the next order is
partly the specimen's, or wholly."""
_REMNANT = 0.25
"""A specimen that leaks at the lowest order leaves about this much excess at the higher ones."""
_OUTLIER = 5.0
"""No patch counts as more than this many times the typical one, lest an edge decide."""
_BRIGHTER = 4.0
"""Blinking adds over this many times as much in the brighter places as in the dimmer."""
_SHARED_OVER = np.geomspace(0.6, 12, 28)
_STRIPE_LENGTH, _STRIPE_GROWTH, _STRIPE_EXCESS = 64, 2.2, 5.0
"""Where whole lines differ, the excess goes on growing with the length of the sum."""


@dataclass(frozen=True)
class LineNoise:
    flicker: Flicker | None = None
    striped: str | None = None
    """The axis, "y" or "x", along which whole lines share an offset."""
    in_the_dark: bool = False
    """Whether dim places share as much as bright ones, as under an amplifier but not blinking."""


def find_line_noise(data: Array, poisson: bool, aspect: float = 1.0) -> LineNoise:
    """Measure the noise that neighbours on a scan line share, in a host batch in noise units.

    `aspect` is a pixel's width over its height. A specimen leaks alike along both axes only on
    square pixels, so the noise must stand out on those too.
    """
    planes = data.reshape(-1, *data.shape[-2:])
    found = _line_noise(planes, poisson)
    if found.flicker is None or (count := round(max(aspect, 1 / aspect))) == 1:
        return found
    axis = 2 if aspect < 1 else 1
    starts = np.arange(0, planes.shape[axis] - count + 1, count)
    square = sum(planes.take(starts + k, axis) for k in range(count))
    on_squares = _line_noise(square / (1 if poisson else math.sqrt(count)), poisson).flicker
    return found if on_squares and on_squares.axis == found.flicker.axis else LineNoise()


def _line_noise(planes: Array, poisson: bool) -> LineNoise:
    if min(planes.shape[1:]) < 2 * _ORDERS[1]:
        return LineNoise()
    views = {"x": planes, "y": planes.transpose(0, 2, 1).copy()}
    jobs = [partial(_Lines, view, poisson, _ORDERS[0]) for view in views.values()]
    first = dict(zip(views, run_at_once(jobs), strict=True))
    axis, other = sorted(views, key=lambda name: -first[name].excess)
    if not _stands_out(first[axis], first[other]) and first[other].excess < _LEAST_EXCESS:
        return LineNoise()
    # A bright specimen can leak along either axis, so each gets the order that is clear of it.
    found = {name: _clear_of_leaks(views[name], poisson, first[name]) for name in views}
    axis, other = sorted(views, key=lambda name: -found[name].excess)
    lines = found[axis]
    if lines.leaks or not _stands_out(lines, found[other]):
        return LineNoise()
    long, short = (lines.ratio(length)[0] / lines.white - 1 for length in (_STRIPE_LENGTH, 16))
    striped = long > max(_STRIPE_GROWTH * short, _STRIPE_EXCESS)
    dim, bright = lines.excess_by_brightness()
    return LineNoise(_fitted(lines, axis), axis if striped else None, dim > bright / _BRIGHTER)


class _Lines:
    """The differences between the rows of some planes, and the variance that their model gives."""

    def __init__(self, planes: Array, poisson: bool, order: int) -> None:
        self.order, self.leaks = order, False
        taps, single_tap = high_pass(order), np.ones(1)
        self._noise = filtered(planes, taps, single_tap)
        self._variance = filtered(planes, taps**2, single_tap) if poisson else 0 * self._noise + 1
        self._banded_variance = band_sums(self._variance, _PATCH[0])
        (single, _), (pairs, _), (summed, self.error) = map(self.ratio, (1, 2, 8))
        # A pixel's variance less what it shares with the next is the part that nothing shares.
        self.white = max(2 * single - pairs, 0.1)
        self.excess = summed / self.white - 1 if self.error < math.inf else 0.0

    def excess_by_brightness(self) -> tuple[float, float]:
        """Of sums of eight pixels: in the dimmer half of those that hold light, and in the rest."""
        sums, expected = (band_sums(a, 1, 8).ravel() for a in (self._noise, self._variance))
        ratios = sums[expected > 0] ** 2 / expected[expected > 0]
        halves = np.array_split(ratios[np.argsort(expected[expected > 0], kind="stable")], 2)
        dim, bright = (float(half.mean()) / self.white - 1 for half in halves)
        return dim, bright

    def ratio(self, length: int) -> tuple[float, float]:
        """The variance of sums along a row over the model's, and its relative standard error."""
        if length > self._noise.shape[2]:
            return 1.0, math.inf
        bands = (
            band_sums(self._noise, _PATCH[0], length, 2),
            band_sums(self._banded_variance, 1, length),
        )
        side = max(_PATCH[1] // max(length // 2, 1), 1)
        starts = side * np.arange(max(bands[0].shape[2] // side, 1))
        found, expected = (np.add.reduceat(a, starts, 2).ravel() for a in bands)
        found, expected = found[expected > 0], expected[expected > 0]
        if len(found) < _FEWEST_PATCHES:
            return 1.0, math.inf
        # Patches count alike once they hold some photons, so that no bright place decides.
        weights = np.minimum(expected, np.median(expected))
        ratios = found / expected
        order = np.argsort(ratios)
        middle = order[np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]
        found = weights * np.minimum(ratios, _OUTLIER * ratios[middle])
        ratio = float(found.sum() / weights.sum())
        return ratio, float(np.linalg.norm(found - ratio * weights) / max(found.sum(), 1e-30))


def _stands_out(lines: _Lines, across: _Lines) -> bool:
    # What leaks along both axes does so unevenly, in proportion to its size.
    leak, remnant = max(across.excess, 0), _REMNANT if lines.order > _ORDERS[0] else 0
    excess = (lines.excess - leak - remnant) / (1 + leak)
    return excess > _LEAST_EXCESS and math.log1p(excess) > _SIGMAS * lines.error


def _clear_of_leaks(planes: Array, poisson: bool, lines: _Lines) -> _Lines:
    for order in _ORDERS[1:]:
        if lines.excess < _LEAST_EXCESS or planes.shape[1] < 2 * order:
            return lines
        finer = _Lines(planes, poisson, order)
        if finer.error == math.inf or lines.excess < _LEAKING * finer.excess:
            return lines
        finer.leaks = order == _ORDERS[-1] and lines.excess > _ALL_LEAK * finer.excess
        lines = finer
    return lines


def _fitted(lines: _Lines, axis: str) -> Flicker:
    """The strength and the reach that best give the variances of all the sums."""
    ratios, errors = np.transpose([lines.ratio(length) for length in _LENGTHS])
    weights, best = 1 / (ratios * np.maximum(errors, 0.01)), (math.inf, 0.0, 1.0)
    for sigma in _SHARED_OVER:
        shape = [Flicker(axis, 1, sigma).inflation(length) - 1 for length in _LENGTHS]
        design = np.stack([np.ones(len(shape)), shape], axis=1) * weights[:, None]
        (white, shared), *_ = np.linalg.lstsq(design, ratios * weights)
        misfit = float(np.sum((design @ (white, shared) - ratios * weights) ** 2))
        # The test needs a sum's whole variance, also where single pixels miss the model's.
        best = min(best, (misfit, white + shared - 1, float(sigma)))
    _, excess, sigma = best
    # A little too much costs a little detail, and too little costs the stated confidence.
    excess = (1 + excess) * (1 + min(lines.error, 0.15)) - 1
    return Flicker(axis, float(f"{max(excess, 0.05):.3g}"), float(f"{sigma:.3g}"))
