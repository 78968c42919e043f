"""The mean of a frame and its neighbours, in the places where they show the same thing.

A neighbour counts less where it differs from the frame by more than noise over a wide area. It does
not count at all round an event: a place where one frame differs from the rest, or where the frames
before some moment differ from those after it.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from smre_gpu.arrays import Array, block_sums
from smre_gpu.defaults import FRAMES_EACH_WAY
from smre_gpu.model.noise import Flicker
from smre_gpu.movies.motion import CELL, enlarged, motion, moved_back, pyramid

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

    def of(self, frames: Sequence[Array], own: int) -> tuple[Array, Array]:
        """For frame `own`: the pooled image, and how many frames each of its pixels is worth.

        The frames are in noise units, with NaN where they were not measured.
        """
        frame = np.nan_to_num(frames[own])
        moved, ratios = zip(*self._aligned(frames, own), strict=True)
        filled = [np.where(np.isnan(a), frame, a) for a in moved]
        weights = self._weights([block_sums(a, _SIDE) for a in filled], own)
        total, worth = frame.copy(), np.ones_like(frame)
        for k in (k for k in range(len(frames)) if k != own):
            # A dimmer frame has fewer photons to give, and a brighter one is not to outvote.
            share = np.minimum(ratios[k], 1) ** (1 if self.poisson else 2)
            weight = enlarged(weights[k] * share, _SIDE, frame.shape) * ~np.isnan(moved[k])
            total += weight * filled[k]
            worth += weight
        return total / worth, worth

    def _aligned(self, frames: Sequence[Array], own: int) -> Iterator[tuple[Array, Array]]:
        """Each frame with the place and the brightness of `own`, and its former brightness."""
        frame, missing = np.nan_to_num(frames[own]), np.isnan(frames[own])
        target, halved = self._pyramid(frame), block_sums(frame, _SIDE).shape
        for k, other in enumerate(frames):
            if k == own:
                yield frame, np.ones(())
                continue
            field = motion(target, self._pyramid(np.where(np.isnan(other), frame, other)))
            moved = moved_back(other, field)
            moved[missing] = np.nan
            shared = ~np.isnan(moved)
            light = [self._brightness(np.where(shared, a, 0)) for a in (moved, frame)]
            ratio = np.clip(light[0] / light[1], 0.25, 4)
            moved /= enlarged(ratio, CELL, frame.shape)
            yield moved, enlarged(ratio, CELL // _SIDE, halved)

    def _pyramid(self, frame: Array) -> list[Array]:
        planes = frame.reshape(-1, *frame.shape[-2:])
        return pyramid(planes.sum(0) / (1 if self.poisson else len(planes) ** 0.5), self.poisson)

    def _brightness(self, frame: Array) -> Array:
        cells = block_sums(frame.reshape(-1, *frame.shape[-2:]).sum(0), CELL)
        smooth = ndimage.gaussian_filter(cells, _BLEACHING_AREA)
        return np.maximum(smooth, 0) + (0.5 if self.poisson else CELL)

    def _weights(self, sums: list[Array], own: int) -> list[Array]:
        spot = np.maximum(np.divide(self.widths, 2.355), 1.2)
        spot[-2:] /= _SIDE
        spot[:-2] = np.divide(self.widths[:-2], 2.355)
        fine, wide = (_Smoothed(sums, k * spot, self) for k in (1, _WIDE))
        everyone, weights = range(len(sums)), []
        for k in everyone:
            squares = fine.sigmas({own: 1}, {k: 1}) ** 2, wide.sigmas({own: 1}, {k: 1}) ** 2 / 2
            misfit = np.maximum(*(self._around(a, _AREA * spot) for a in squares))
            weights.append(1 / (1 + _STRICTNESS * np.maximum(misfit - _CHANCE, 0)) ** 2)

        def differ(first: Sequence[int], second: Sequence[int]) -> Array:
            return np.abs(fine.sigmas(*({k: weights[k] for k in ks} for ks in (first, second))))

        events = [differ([k], [j for j in everyone if j != k]) for k in everyone]
        for way in (everyone[own:], everyone[own::-1]):
            for near, far in itertools.pairwise(way):
                cut = max(near, far)
                change = differ(everyone[:cut], everyone[cut:])
                events[far] = np.maximum(events[far], np.maximum(change, events[own]))
                for further in way[abs(far - own) + 1 :]:
                    events[further] = np.maximum(events[further], change)
        size = 2 * np.rint(_EVENT_REACH * 2.355 * spot).astype(int) + 1
        return [
            weight
            * special.expit((_EVENT_SIGMAS - ndimage.maximum_filter(event, size)) / _EVENT_EDGE)
            for weight, event in zip(weights, events, strict=True)
        ]

    @staticmethod
    def _around(values: Array, sigmas: Array) -> Array:
        """A wide mean, taken on a coarse grid for speed."""
        side = CELL // _SIDE
        coarse = block_sums(values, side) / block_sums(np.ones(values.shape[-2:]), side)
        smooth = ndimage.gaussian_filter(coarse, (*(sigmas[:-2] / _AREA), *(sigmas[-2:] / side)))
        return enlarged(smooth, side, values.shape)


class _Smoothed:
    """Aligned frames at one scale, whose weighted means can be compared."""

    def __init__(self, sums: list[Array], sigmas: Array, pool: Pool) -> None:
        self._frames = [ndimage.gaussian_filter(a, sigmas, truncate=3) for a in sums]
        self._poisson = pool.poisson
        self._passed = 1 / math.prod(max(2 * math.sqrt(math.pi) * s, 1) for s in sigmas)
        length = round(3.5 * _SIDE * sigmas[-1])
        self._inflation = 1 if pool.flicker is None else pool.flicker.inflation(length)

    def sigmas(self, first: dict[int, Array], second: dict[int, Array]) -> Array:
        """The difference between two weighted means of frames, over its noise."""
        counts = [sum(weights.values()) + 1e-6 for weights in (first, second)]
        totals = [sum(w * self._frames[k] for k, w in side.items()) for side in (first, second)]
        variance: Array = _SIDE**2
        if self._poisson:  # The floor of one photon keeps a lone photon from being an event.
            variance = np.maximum(sum(totals) / sum(counts), 0) + self._passed
        variance = variance * self._passed * self._inflation * (1 / counts[0] + 1 / counts[1])
        return ((totals[0] / counts[0] - totals[1] / counts[1]) / np.sqrt(variance)).astype("f4")


def neighbourhood(time: int, length: int) -> range:
    """The time points that can touch the result at `time`, in a movie of that length."""
    return range(max(time - FRAMES_EACH_WAY, 0), min(time + FRAMES_EACH_WAY + 1, length))
