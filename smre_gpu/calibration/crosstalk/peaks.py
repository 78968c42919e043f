"""The peaks of each channel, with what all channels show at the same positions."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from smre_gpu.core.arrays import Array, to_host
from smre_gpu.core.noise import Noise, Poisson, units
from smre_gpu.core.recording import Recording
from smre_gpu.core.saturation import saturation_level
from smre_gpu.statistics.blocks import spread

_SIGMAS = 1.4, 2.1, 4.2
"""A peak's height is the difference of two of these Gaussians: at a fine scale, or a coarse one."""
_NARROWER = 0.8, 0.4
_BLOCK, _BLOCKS, _FIRST_BLOCKS = 128, 16, 4
"""The most side of a block, and how many are searched in all and at first."""
_SLAB, _MOST_SLABS, _MOST_VOXELS = 4, 8, 2**22
"""Planes or frames are averaged in slabs of so many. The other two limit what is read."""
_MOST_PEAKS = 400
_RING = 3 * np.exp(2j * np.pi * np.arange(12) / 12)
"""In sigmas. What lies here tells how much a peak's neighbours disturb it."""
_COARSER = 2.0
"""Peaks are sought at the coarse scale where it gives so many times the signal over the noise."""
_SIGNIFICANT, _LIFT = 6.0, 0.7
"""In standard errors: the least height, and how far noise lifts the peaks that it has chosen."""
_LONE_PIXEL = 0.7
"""A peak with this share of its height in one pixel is a hot pixel."""


@dataclass(frozen=True)
class Peaks:
    """Those of one channel. The arrays go by peak, by scale and by channel."""

    scaled_heights: Array
    scaled_rings: Array
    """The heights round it, along a further axis."""
    levels: Array
    """The pixel values there, from which the noise follows."""
    passed: Array
    """The variance of a height over that of a pixel, which is the same for all channels."""

    @property
    def heights(self) -> Array:
        """At the first scale, which is the one in use."""
        return self.scaled_heights[:, 0]

    @property
    def rings(self) -> Array:
        return self.scaled_rings[:, 0]

    def with_other_scale(self, chosen: Array) -> "Peaks":
        order = np.where(np.broadcast_to(chosen, len(self))[:, None], [1, 0], [0, 1])
        return self[np.arange(len(self))[:, None], order]

    def __len__(self) -> int:
        return len(self.levels)

    def __getitem__(self, chosen: Array) -> "Peaks":
        return Peaks(*(getattr(self, own.name)[chosen] for own in fields(self)))

    @classmethod
    def joined(cls, parts: Sequence["Peaks"], channel: int) -> "Peaks":
        """The highest of them all."""
        whole = cls(*(np.concatenate([getattr(p, own.name) for p in parts]) for own in fields(cls)))
        return whole[np.argsort(-whole.heights[:, channel], kind="stable")[:_MOST_PEAKS]]

    def variances(self, noises: Sequence[Noise]) -> Array:
        """Of the heights. A Poisson channel with no photon there might have had one."""
        scales, origins = np.transpose([units(noise) for noise in noises])
        passed = self.passed[:, 0]
        photons = np.maximum((self.levels[:, 0] - origins) / scales, passed / 2)
        counted = [isinstance(noise, Poisson) for noise in noises]
        return np.asarray(passed * scales**2 * np.where(counted, photons, 1))

    def significant(self, channel: int, noises: Sequence[Noise]) -> "Peaks":
        errors = np.sqrt(self.variances(noises)[:, channel])
        heights = self.scaled_heights.copy()
        heights[..., channel] -= (
            _LIFT * errors[:, None] * (self.passed / self.passed[:, :1])[..., 0] ** 0.5
        )
        lowered = replace(self, scaled_heights=heights)
        return lowered[self.heights[:, channel] > _SIGNIFICANT * errors]

    def combined(self, weights: Array) -> "Peaks":
        """With each channel's heights replaced by the sum that its row of `weights` gives."""
        heights, rings = self.scaled_heights @ weights.T, weights @ self.scaled_rings
        return replace(self, scaled_heights=heights, scaled_rings=rings)


@dataclass(frozen=True, eq=False)
class Blocks:
    """The parts of a recording with most contrast. A position is in one, whatever its depth."""

    values: Array
    """By channel and block, busiest first, with NaN where saturated."""
    planes: int
    """How many each is the mean of."""

    @classmethod
    def of(cls, recording: Recording) -> "Blocks":
        return cls(*_busiest_blocks(recording))

    @cached_property
    def peaks(self) -> list[Peaks]:
        """For each channel, highest first."""
        return _peaks_in(self.values, self.planes)

    def first_peaks(self) -> list[Peaks]:
        """Those of a few blocks, for a quick look."""
        few = self.values[:, :_FIRST_BLOCKS]
        return self.peaks if few.size == self.values.size else _peaks_in(few, self.planes)


def _peaks_in(blocks: Array, planes: int) -> list[Peaks]:
    spoiled = ~np.isfinite(blocks).all(axis=0)
    blocks = np.where(spoiled, np.float32(0), blocks)
    smooth = [ndimage.gaussian_filter(blocks, (0, 0, s, s), truncate=3) for s in _SIGMAS]
    heights = smooth[0] - smooth[1], smooth[1] - smooth[2]
    found = []
    for channel, own in enumerate(blocks):
        fine, coarse = (np.quantile(h[channel].ravel()[::3], 0.999) for h in heights)
        k = int(coarse / _passed(1) ** 0.5 > _COARSER * fine / _passed(0) ** 0.5)
        sigma, height = _SIGMAS[k], heights[k][channel]
        side = 2 * round(1.5 * sigma) + 1
        tops = (height == ndimage.maximum_filter(height, (1, side, side))) & (height > 0)
        if spoiled.any():
            tops &= ~ndimage.maximum_filter(spoiled, (1, 2 * side + 1, 2 * side + 1))
        at = np.nonzero(tops)
        weight = (sigma**-2 - _SIGMAS[k + 1] ** -2) / (2 * math.pi)
        share = weight * (own[at] - smooth[k + 1][channel][at])
        at = tuple(index[share < _LONE_PIXEL * height[at]] for index in at)
        order = np.argsort(-height[at], kind="stable")
        number, y, x = (index[order[:_MOST_PEAKS]] for index in at)
        scales = (_at(heights[n], smooth[n], n, planes, number, y, x) for n in (k, 1 - k))
        found.append(Peaks(*(np.stack(pair, axis=1) for pair in zip(*scales, strict=True))))
    return found


def _at(heights: Array, smooth: Array, scale: int, planes: int, *at: Array) -> tuple[Array, ...]:
    """The arrays of `Peaks` for one scale, at these blocks, rows and columns."""
    ways = _SIGMAS[scale] * np.array([_RING.imag, _RING.real])
    ring = (
        np.rint(index[:, None] + way).astype(int).clip(0, length - 1)
        for index, way, length in zip(at[1:], ways, heights.shape[2:], strict=True)
    )
    own, rings = heights[:, *at].T, heights[:, at[0][:, None], *ring].swapaxes(0, 1)
    # The noise is weighted by the filter's square, which is narrower than the filter.
    levels = smooth[:, *at].T + _NARROWER[scale] * np.maximum(own, 0)
    return own, rings, levels, np.full((len(own), 1), _passed(scale) / planes)


def _passed(scale: int) -> float:
    """The variance of a height in white noise of variance 1."""
    narrow, wide = (sigma**2 for sigma in _SIGMAS[scale : scale + 2])
    return (1 / narrow + 1 / wide - 4 / (narrow + wide)) / (4 * math.pi)


def _busiest_blocks(recording: Recording) -> tuple[Array, int]:
    *depth, height, width = (1,) * (2 - len(recording.space)) + recording.volume_shape
    planes = list(itertools.product(range(recording.count("T")), range(math.prod(depth))))
    size, channels = min(_SLAB, len(planes)), range(recording.count("C"))
    count = min(len(planes) // size, _MOST_SLABS, max(_MOST_VOXELS // (size * height * width), 1))
    whole = [slice(0, n) for n in recording.volume_shape[-2:]]
    rows, columns = -(-height // _BLOCK), -(-width // _BLOCK)
    sides = height // rows, width // columns

    def read(channel: int, time: int, z: int) -> Array:
        box = *[slice(z, z + 1)] * len(depth), *whole
        stored = to_host(recording.volume(time, channel, box)).reshape(height, width)
        plane = stored[: rows * sides[0], : columns * sides[1]].astype(np.float32)
        if (ceiling := saturation_level(stored)) is not None:
            plane[plane == ceiling] = np.nan
        return plane

    best = np.zeros((len(channels), rows * columns, *sides), np.float32)
    most = np.full((len(channels), rows * columns), -1.0)
    for start in (size * k for k in spread(len(planes) // size, count)):
        slab = np.array([sum(read(c, *p) for p in planes[start : start + size]) for c in channels])
        slab = (
            slab.reshape(-1, rows, sides[0], columns, sides[1]).swapaxes(2, 3).reshape(best.shape)
        )
        contrast = np.nan_to_num(slab[..., ::2, ::2], posinf=0, neginf=0).var(axis=(2, 3))
        better = np.prod(contrast + 1e-9, axis=0) > np.prod(most.clip(0), axis=0)
        best[:, better], most[:, better] = slab[:, better] / size, contrast[:, better]
    ranks = np.argsort(np.argsort(-most, axis=1, kind="stable"), axis=1).min(axis=0)
    return best[:, np.argsort(ranks, kind="stable")[:_BLOCKS]], size
