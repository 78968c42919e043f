"""Testing for a spot or a ridge at every position and several scales, with one risk for them all.

A probe is a box, or three in a row, and it finds a ridge if it holds more light than both of its
copies to either side. On a flat, sloping or stepped field one copy expects at least as much, so
an edge is no ridge. Scanning follows Proksch, Werner and Munk (arXiv 1611.04537).
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from smre_gpu.core.arrays import Array, Shape, namespace
from smre_gpu.solvers.windows import box_sums
from smre_gpu.statistics.region import scan_threshold

SCALES = 3, 5, 9, 15
"""The sides of the boxes, in pixels."""
_REACH = 1.3
"""A flank lies this many sides away: past a spot's halo, but before its neighbour."""
_MOST_SLOPE = 1.5
"""Along a ridge the light may change by this many times its height. A curved edge changes more."""
_MOST_OUTSHONE = 1.5
"""A ridge that a box nearby exceeds by this many times its height is light from that box."""
_LATERAL = (
    ((0, 0, 1), (0, 1, 0)),
    ((0, 1, 0), (0, 0, 1)),
    ((0, 1, 1), (0, 1, -1)),
    ((0, 1, -1), (0, 1, 1)),
)
"""Steps across a ridge and along it."""
_AXIAL = 1, 0, 0

Step = tuple[int, ...]


@dataclass(frozen=True)
class Scale:
    side: int
    box: Shape
    threshold: float
    """The height that a probe must reach, in sigmas."""

    @property
    def flank(self) -> Shape:
        return tuple(max(round(_REACH * n), n) for n in self.box)


def plan_scales(shape: Shape, spacing: Sequence[float], confidence: float) -> list[Scale]:
    """For a volume. The scales that fit, and their probes, share the risk equally."""
    finest = min(step for step, n in zip(spacing, shape, strict=True) if n > 1 or max(shape) == 1)
    boxes = {}
    for side in SCALES:
        box = [2 * round((side * finest / step - 1) / 2) + 1 for step in spacing]
        box[0] = max(box[0], 3)  # Any PSF spreads a spot over some planes.
        if (1 + 2 * _REACH) * side <= max(shape):
            boxes[side] = tuple(
                min(max(k, 1), n - 1 + n % 2) for k, n in zip(box, shape, strict=True)
            )
    probes = 2 * len(_LATERAL) + (shape[0] > 1) if shape[1] > 1 else 1 + (shape[0] > 1)
    risk = (1 - confidence) / (probes * max(len(boxes), 1))
    return [Scale(side, box, scan_threshold(shape, box, risk)) for side, box in boxes.items()]


def margins(scales: Sequence[Scale]) -> Shape:
    """How far a probe's verdict depends on the data."""
    reaches = [[2 * f + n for f, n in zip(s.flank, s.box, strict=True)] for s in scales]
    return tuple(np.max(reaches or [[0, 0, 0]], axis=0).tolist())


def finest_scales(data: Array, poisson: bool, scales: Sequence[Scale]) -> Array:
    """For a volume in noise units, the side of the finest probe that finds something; else 0."""
    xp = namespace(data)
    found = xp.zeros(data.shape, data.dtype)
    missing = xp.isnan(data)
    values, missing = xp.where(missing, 0, data), missing.astype(data.dtype)
    for scale in scales:
        offsets = [-(n // 2) for n in scale.box]
        total, gaps, finer = (box_sums(a, scale.box, offsets) for a in (values, missing, found))
        sums = _Sums(xp.where(gaps > 0.5, math.nan, total), poisson, scale)
        # A box that holds finer evidence would only draw a halo round it.
        found = xp.where(sums.ridges() & (finer < 0.5), data.dtype.type(scale.side), found)
    return found


class _Sums:
    """Box sums, with NaN around them where a box is not whole."""

    def __init__(self, sums: Array, poisson: bool, scale: Scale) -> None:
        xp, self._shape, self._scale, self._poisson = namespace(sums), sums.shape, scale, poisson
        self._pad = tuple(
            2 * k if n > 1 else 0 for k, n in zip(scale.flank, sums.shape, strict=True)
        )
        padded = tuple(n + 2 * k for n, k in zip(sums.shape, self._pad, strict=True))
        self._sums = xp.full(padded, math.nan, sums.dtype)
        sides = zip(scale.box[1:], sums.shape[1:], strict=True)
        whole = slice(None), *(slice(k // 2, n - k // 2) for k, n in sides)
        self._at(self._sums, (0, 0, 0))[whole] = sums[whole]

    def ridges(self) -> Array:
        xp, box, flank = namespace(self._sums), self._scale.box, self._scale.flank
        single, found = self._stabilised(self._sums, 1), xp.zeros(self._shape, bool)
        outshone = self._outshone()
        for across, along in _LATERAL if self._shape[1] > 1 else _LATERAL[:1]:
            side, run = _scaled(across, flank), _scaled(along, box)
            height = self._height(single, side)
            candidates = height > self._scale.threshold
            if self._shape[1] > 1:
                candidates |= self._long_ridges(single, side, run, height)
            candidates &= ~self._on_an_edge(side, _scaled(along, flank))
            found |= candidates & ~(outshone > _MOST_OUTSHONE * self._height(self._sums, side))
        if self._shape[0] >= box[0] + 2 * flank[0]:
            side, ends = _scaled(_AXIAL, flank), flank[0] + box[0] // 2
            sheets = self._height(single, side) > self._scale.threshold
            for along in ((0, 1, 0), (0, 0, 1)):
                sheets &= ~self._on_an_edge(side, _scaled(along, flank))
            found[ends:-ends] |= sheets[ends:-ends]
        return found

    def _outshone(self) -> Array:
        """How much more light the brightest box nearby holds."""
        xp, centre = namespace(self._sums), self._at(self._sums, (0, 0, 0))
        brightest, reach = centre, self._scale.flank
        for y, x in itertools.product(range(-2, 3), repeat=2) if self._shape[1] > 1 else ():
            step = 0, y * reach[1] // 2, x * reach[2] // 2 * (self._shape[2] > 1)
            brightest = xp.fmax(brightest, self._at(self._sums, step))
        return brightest - centre

    def _long_ridges(self, single: Array, side: Step, run: Step, height: Array) -> Array:
        """Three boxes in a row, of which each stands out a little, lest one spot make a ridge."""
        back, triple = _scaled(run, (-1, -1, -1)), namespace(single).full_like(single, math.nan)
        self._at(triple, (0, 0, 0))[...] = sum(
            self._at(self._sums, step) for step in (back, (0, 0, 0), run)
        )
        ridges = (self._height(self._stabilised(triple, 3), side) > self._scale.threshold) & (
            height > 1
        )
        for end in (back, run):
            ridges &= self._height(single, side, end) > 1
        return ridges

    def _height(self, values: Array, side: Step, centre: Step = (0, 0, 0)) -> Array:
        """How far the middle rises above the higher of its flanks."""
        flanks = (
            self._at(values, tuple(c + way * s for c, s in zip(centre, side, strict=True)))
            for way in (1, -1)
        )
        return self._at(values, centre) - namespace(values).maximum(*flanks)

    def _on_an_edge(self, side: Step, along: Step) -> Array:
        if any(k and n == 1 for k, n in zip(along, self._shape, strict=True)):
            return namespace(self._sums).zeros(self._shape, bool)
        slope = abs(
            self._at(self._sums, along) - self._at(self._sums, _scaled(along, (-1, -1, -1)))
        )
        return slope > _MOST_SLOPE * self._height(self._sums, side)

    def _stabilised(self, sums: Array, boxes: int) -> Array:
        """Such that the difference of two has unit variance. The 1 keeps few photons on the safe
        side.
        """
        if self._poisson:
            return namespace(sums).sqrt(2 * sums + 2)
        return sums * (2 * boxes * math.prod(self._scale.box)) ** -0.5

    def _at(self, padded: Array, step: Step) -> Array:
        spans = zip(self._pad, step, self._shape, strict=True)
        return padded[tuple(slice(p + k, p + k + n) for p, k, n in spans)]


def _scaled(step: Step, lengths: Shape) -> Step:
    return tuple(k * n for k, n in zip(step, lengths, strict=True))
