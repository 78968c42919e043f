"""The mean of a frame and its neighbours, in the places where they show the same thing.

A neighbour counts less where it differs from the frame by more than noise over a wide area. It does
not count at all round an event: a place where one frame differs from the rest, or where the frames
before some moment differ from those after it.
"""

import math
from dataclasses import dataclass

import numpy as np

from smre_gpu.arrays import Array, block_sums, filters_for, is_on_gpu, namespace
from smre_gpu.defaults import FRAMES_EACH_WAY
from smre_gpu.model.noise import Flicker
from smre_gpu.movies.motion import CELL, enlarged, motion, moved_back, pyramid, smoothed
from smre_gpu.psf.arrays import FWHM_PER_SIGMA

_SIDE = 2
"""Frames are compared in sums over squares of this many pixels."""
_EVENT_SIGMAS, _EVENT_EDGE = 3.0, 0.2
"""An event is believed from about the first figure on, give or take the second."""
_EVENT_REACH = 1.3
"""So many widths of the PSF cover most of an event's light."""
_WIDE = 3.0
"""Wide differences are sought at this many times the scale of a spot."""
_AREA = 5.0
"""The sigma, in sigmas of a spot, over which squared differences are averaged."""
_CHANCE, _STRICTNESS = 1.2, 2.0
"""A neighbour's weight falls this fast with a mean squared difference beyond chance."""
_BLEACHING_AREA = 4.0
"""The sigma, in cells, over which the frames' brightness is matched."""


@dataclass(frozen=True)
class Pool:
    poisson: bool
    widths: tuple[float, ...]
    """The PSF's, in pixels along each axis."""
    flicker: Flicker | None

    def of(self, frames: Array, own: int) -> tuple[Array, Array]:
        """For frame `own`: the pooled image, and how many frames each of its pixels is worth.

        The frames are in noise units, with NaN where they were not measured.
        """
        xp = namespace(frames)
        frame = xp.where(xp.isnan(frames[own]), 0, frames[own])
        if len(frames) == 1:
            return frame, xp.ones_like(frame)
        moved, target = _without(frames, own), self._pyramid(frame[None])
        # A GPU gains from few launches, and a CPU from arrays that stay in its cache.
        groups = [moved] if is_on_gpu(moved) else moved[:, None]
        gaps = xp.isnan(frames[own])
        ratios = xp.concatenate([self._align(group, frame, gaps, target) for group in groups])
        missing = xp.isnan(moved)
        moved = xp.where(missing, frame, moved)
        sums = block_sums(moved, _SIDE)
        sums = xp.concatenate([sums[:own], block_sums(frame[None], _SIDE), sums[own:]])
        # A dimmer frame has fewer photons to give, and a brighter one is not to outvote.
        shares = xp.minimum(enlarged(ratios, CELL // _SIDE, sums.shape), 1)
        weights = _without(self._weights(sums, own), own) * shares ** (1 if self.poisson else 2)
        weights = enlarged(weights, _SIDE, frame.shape)
        weights *= ~missing
        worth = 1 + weights.sum(axis=0)
        weights *= moved
        return (frame + weights.sum(axis=0)) / worth, worth

    def _align(self, others: Array, frame: Array, missing: Array, target: list[Array]) -> Array:
        """Give them the place and the brightness of the frame, and return their former one."""
        xp = namespace(frame)
        filled = self._pyramid(xp.where(xp.isnan(others), frame, others))
        moved = moved_back(others, motion(target, filled))
        moved = xp.where(missing, np.float32(np.nan), moved)
        apart = xp.isnan(moved)
        light = [self._brightness(xp.where(apart, 0, a)) for a in (moved, frame)]
        ratios = xp.clip(light[0] / light[1], 0.25, 4)
        ratios = ratios.reshape(len(others), *[1] * (frame.ndim - 2), *ratios.shape[1:])
        xp.divide(moved, enlarged(ratios, CELL, frame.shape), out=others)
        return ratios

    def _pyramid(self, frames: Array) -> list[Array]:
        planes = 1 if self.poisson else math.prod(frames.shape[1:-2])
        return pyramid(_flat(frames) / planes**0.5, self.poisson)

    def _brightness(self, frames: Array) -> Array:
        smooth = smoothed(block_sums(_flat(frames), CELL), (_BLEACHING_AREA,) * 2, truncate=4)
        return namespace(frames).maximum(smooth, 0) + (0.5 if self.poisson else CELL)

    def _weights(self, sums: Array, own: int) -> Array:
        xp, spot = namespace(sums), np.divide(self.widths, FWHM_PER_SIGMA)
        spot[-2:] = np.maximum(spot[-2:], 1.2) / _SIDE
        fine, wide = (_Smoothed(sums, k * spot, self) for k in (1, _WIDE))
        squares = [
            scale.sigmas(scale.frames[own], 1, scale.frames, 1) ** 2 for scale in (fine, wide)
        ]
        misfit = xp.maximum(*(_around(a, _AREA * spot) for a in (squares[0], squares[1] / 2)))
        weights = 1 / (1 + _STRICTNESS * xp.maximum(misfit - _CHANCE, 0)) ** 2

        def differs_from_the_rest(totals: Array, counts: Array) -> Array:
            rest = xp.maximum(so_far[1][-1] - counts, 0)
            return xp.abs(fine.sigmas(totals, counts, so_far[0][-1] - totals, rest))

        each = weights * fine.frames, weights
        so_far = [xp.cumsum(a, axis=0) for a in each]
        events, changes = (
            differs_from_the_rest(*each),
            differs_from_the_rest(*(a[:-1] for a in so_far)),
        )
        # What happens between the own frame and another also parts it from those further away.
        for way in (range(own + 1, len(sums)), range(own - 1, -1, -1)):
            between = events[own]
            for k in way:
                between = xp.maximum(between, changes[k - (k > own)])
                events[k] = xp.maximum(events[k], between)
        size = 2 * np.rint(_EVENT_REACH * FWHM_PER_SIGMA * spot).astype(int) + 1
        events = filters_for(sums).maximum_filter(events, (1, *size.tolist()))
        return weights * (1 + xp.tanh((_EVENT_SIGMAS - events) / (2 * _EVENT_EDGE))) / 2


def _without(frames: Array, own: int) -> Array:
    return namespace(frames).concatenate([frames[:own], frames[own + 1 :]])


def _flat(frames: Array) -> Array:
    """Each frame's sum over its planes."""
    return frames if frames.ndim == 3 else frames.sum(axis=1)


def _around(values: Array, sigmas: Array) -> Array:
    """A wide mean, taken on a coarse grid for speed."""
    side, ones = CELL // _SIDE, namespace(values).ones(values.shape[-2:], np.float32)
    coarse = block_sums(values, side) / block_sums(ones, side)
    smooth = smoothed(coarse, (*(sigmas[:-2] / _AREA), *(sigmas[-2:] / side)), truncate=4)
    return enlarged(smooth, side, values.shape)


class _Smoothed:
    """Aligned frames at one scale, whose weighted means can be compared."""

    def __init__(self, sums: Array, sigmas: Array, pool: Pool) -> None:
        self.frames, self._poisson = smoothed(sums, sigmas), pool.poisson
        self._passed = 1 / math.prod(max(2 * math.sqrt(math.pi) * float(s), 1) for s in sigmas)
        length = round(3.5 * _SIDE * sigmas[-1])
        self._inflation = 1 if pool.flicker is None else float(pool.flicker.inflation(length))

    def sigmas(self, first: Array, its_count: Array, second: Array, count: Array) -> Array:
        """The difference between the means of two weighted sums of frames, over its noise."""
        xp, its_count, count = namespace(first), its_count + 1e-6, count + 1e-6
        variance: Array = _SIDE**2
        if self._poisson:  # The floor of one photon keeps a lone photon from being an event.
            variance = xp.maximum((first + second) / (its_count + count), 0) + self._passed
        variance = variance * (self._passed * self._inflation * (1 / its_count + 1 / count))
        return (first / its_count - second / count) / variance**0.5


def neighbourhood(time: int, length: int) -> range:
    """The time points that can touch the result at `time`, in a movie of that length."""
    return range(max(time - FRAMES_EACH_WAY, 0), min(time + FRAMES_EACH_WAY + 1, length))
