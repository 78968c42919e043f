"""The mean of a frame and its neighbours, where they show the same once they are aligned.

All frames go through each step together, on either device, so that a GPU gets few launches.

A neighbour counts less where it differs from the frame by more than noise over a wide area. It does
not count at all round an event: a place where one frame differs from the rest, or where the frames
before some moment differ from those after it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from smre_gpu.backend import movie_steps
from smre_gpu.backend.movies import MovieKernels
from smre_gpu.core.arrays import Array, is_on_gpu, stacked
from smre_gpu.core.noise import Flicker
from smre_gpu.psf.arrays import FWHM_PER_SIGMA

FRAMES_EACH_WAY = 3
"""So many frames before and after a frame can touch its result."""
CELL = 8
"""The field has one value for each square of this many pixels."""
_LEVELS = 8, 4, 2
"""The motion is refined on sums over squares of these sides in turn."""
_WINDOW = 1.3
"""The sigma, in cells, over which the specimen is taken to move as one."""
_WIDE_WINDOW = 5.0
"""The same for the first guess, which carries drift across empty places."""
_USUAL_STEP = 1.0
"""Each refinement is damped as if steps of this many pixels were usual."""

_SIDE = 2
"""Frames are compared in sums over squares of this many pixels."""
_EVENT_SIGMAS, _EVENT_EDGE = 3.0, 0.2
"""An event is believed from about the first figure on, give or take the second."""
_EVENT_REACH, _EVENT_DEPTH = 1.9, 1.7
"""An event's effect fades with a sigma of so many of the PSF's, from this strength."""
_WIDE = 3.0
"""Wide differences are sought at this many times the scale of a spot."""
_AREA = 5.0
"""The sigma, in sigmas of a spot, over which squared differences are averaged."""
_CHANCE, _STRICTNESS = 1.2, 2.0
"""A neighbour's weight falls this fast with a mean squared difference beyond chance."""
_BLEACHING_AREA = 4.0
"""The sigma, in cells, over which the frames' brightness is matched."""


def pyramid(kernels: MovieKernels, frames: Array, poisson: bool) -> list[Array]:
    """Smoothed sums over the planes, in which the noise has about the same size everywhere."""
    levels, sums, planes = [], frames, frames.shape[1] if frames.ndim > 3 else 1
    for side in reversed(_LEVELS):
        sums = kernels.block_sums(sums, 2, flat=True)
        if poisson:
            even = kernels.pointwise(movie_steps.root, sums, 2.0, 1.0)
        else:
            even = kernels.pointwise(movie_steps.scaled, sums, 1 / (side * planes**0.5))
        levels.append(kernels.smoothed(even, (1, 1), 3, "nearest"))
    return levels[::-1]


def motion(kernels: MovieKernels, own: list[Array], others: list[Array]) -> Array:
    """The pixels along y and x, for each other frame and each cell, to where it shows the same.

    Each pass is one damped step of Lucas and Kanade's least squares.
    """
    field = kernels.xp.zeros((2, *others[0].shape), np.float32)
    passes = [(0, _WIDE_WINDOW), (0, _WIDE_WINDOW), (1, 2 * _WINDOW), (1, _WINDOW), (2, _WINDOW)]
    for level, window in passes:
        if min(own[level].shape[-2:]) > 1:
            side = _LEVELS[level]
            offsets = kernels.enlarged(field, CELL // side, own[level].shape)
            products = kernels.motion_products(own[level], others[level], offsets, side)
            products = kernels.block_sums(products, CELL // side)
            products = kernels.smoothed(products, (window, window), 3, "reflect")
            damping = 1 / (4 * np.pi * (window * _USUAL_STEP * side / 2) ** 2)
            field = kernels.motion_refined(field, products, damping, side)
    return field


@dataclass(frozen=True)
class Pool:
    kernels: MovieKernels
    poisson: bool
    widths: tuple[float, ...]
    """The PSF's, in pixels along each axis."""
    flicker: Flicker | None

    def of(self, frames: Sequence[Array], own: int) -> tuple[Array, Array]:
        """For frame `own`: the pooled image, and how many frames each of its pixels is worth.

        The frames are in noise units, with NaN where they were not measured.
        """
        kernels, step = self.kernels, self.kernels.pointwise
        frame = step(movie_steps.zero_in_gaps, frames[own], frames[own])
        if len(frames) == 1:
            return frame, kernels.xp.ones_like(frame)
        others, target = _without(frames, own), pyramid(kernels, frame[None], self.poisson)
        # A GPU gains from few launches, and a CPU from arrays that stay in its cache.
        groups = [others] if is_on_gpu(others) else others[:, None]
        aligned = [self._aligned(group, frame, frames[own], target) for group in groups]
        moved, ratios = (
            a[0] if len(a) == 1 else np.concatenate(a) for a in zip(*aligned, strict=True)
        )
        del others, groups, aligned
        sums = [*kernels.block_sums(step(movie_steps.filled, moved, frame), _SIDE)]
        sums.insert(own, kernels.block_sums(frame, _SIDE))
        weights = _without(self._weights(stacked(sums), own), own)
        # A dimmer frame has fewer photons to give, and a brighter one is not to outvote.
        shares = kernels.enlarged(ratios, CELL // _SIDE, weights.shape)
        weights = step(movie_steps.at_most_as_bright, weights, shares, 1.0 if self.poisson else 2.0)
        return kernels.pooled(frame, moved, kernels.enlarged(weights, _SIDE, moved.shape))

    def plain_mean(self, frames: Sequence[Array]) -> Array:
        rows = stacked(frames).reshape(1, len(frames), -1, frames[0].shape[-1])
        total = self.kernels.block_sums(rows, 1, flat=True).reshape(frames[0].shape)
        return self.kernels.pointwise(movie_steps.scaled, total, 1 / len(frames))

    def _aligned(
        self, others: Array, frame: Array, with_gaps: Array, target: list[Array]
    ) -> tuple[Array, Array]:
        """With the place and the brightness of the frame; and their former brightness over its."""
        kernels, step = self.kernels, self.kernels.pointwise
        field = motion(
            kernels, target, pyramid(kernels, step(movie_steps.filled, others, frame), self.poisson)
        )
        moved = kernels.moved_back(others, kernels.enlarged(field, CELL, frame.shape[-2:]))
        moved = step(movie_steps.with_gaps, moved, with_gaps)
        sums = (
            kernels.block_sums(step(movie_steps.zero_in_gaps, moved, a), CELL, True)
            for a in (moved, frame)
        )
        intensity = (kernels.smoothed(a, (_BLEACHING_AREA,) * 2, 4, "reflect") for a in sums)
        ratios = step(
            movie_steps.brightness_ratio, *intensity, 0.5 if self.poisson else float(CELL)
        )
        return step(
            movie_steps.quotient, moved, kernels.enlarged(ratios, CELL, moved.shape)
        ), ratios

    def _weights(self, sums: Array, own: int) -> Array:
        kernels, step = self.kernels, self.kernels.pointwise
        spot: Array = np.divide(self.widths, FWHM_PER_SIGMA)
        spot[-2:] = np.maximum(spot[-2:], 1.2) / _SIDE
        fine, wide = (
            (kernels.smoothed(sums, k * spot, 3, "reflect"), self._noise(k * spot))
            for k in (1, _WIDE)
        )
        squares = (step(movie_steps.squared_sigmas, a, a[own], *noise) for a, noise in (fine, wide))
        misfits = (self._around(a, _AREA * spot) for a in squares)
        weights = step(movie_steps.agreement, *misfits, _CHANCE, _STRICTNESS)
        events = kernels.events(fine[0], weights, own, *fine[1])
        believed, reach = (
            step(movie_steps.belief, events, _EVENT_SIGMAS, _EVENT_EDGE),
            _EVENT_REACH * spot,
        )
        # A Gaussian is round. The edges of a box would show in the picture.
        area = math.prod(max(math.sqrt(2 * math.pi) * float(sigma), 1) for sigma in reach)
        near = kernels.smoothed(believed, reach, 4, "reflect")
        return step(movie_steps.unless_near, weights, near, _EVENT_DEPTH * area)

    def _noise(self, sigmas: Array) -> tuple[float, float]:
        """Smoothed sums have the variance `first * mean + second`."""
        passed = 1 / math.prod(max(2 * math.sqrt(math.pi) * float(s), 1) for s in sigmas)
        length = round(3.5 * _SIDE * sigmas[-1])
        share = passed * (1 if self.flicker is None else float(self.flicker.inflation(length)))
        # The floor of one photon keeps a lone photon from being an event.
        return (share, share * passed) if self.poisson else (0.0, share * _SIDE**2)

    def _around(self, values: Array, sigmas: Array) -> Array:
        """A wide mean, taken on a coarse grid for speed."""
        kernels, side = self.kernels, CELL // _SIDE
        ones = kernels.xp.full(values.shape[-2:], 1.0, np.float32)
        coarse = kernels.pointwise(
            movie_steps.quotient, *(kernels.block_sums(a, side) for a in (values, ones))
        )
        widths = *(sigmas[:-2] / _AREA), *(sigmas[-2:] / side)
        return kernels.enlarged(kernels.smoothed(coarse, widths, 4, "reflect"), side, values.shape)


def _without(frames: Sequence[Array], own: int) -> Array:
    return stacked([*frames[:own], *frames[own + 1 :]])


def neighbourhood(time: int, length: int) -> range:
    """The time points that can touch the result at `time`, in a movie of that length."""
    return range(max(time - FRAMES_EACH_WAY, 0), min(time + FRAMES_EACH_WAY + 1, length))
