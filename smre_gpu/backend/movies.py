"""The definition of each kernel, which the CPU runs. The first axis counts the frames."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from smre_gpu.backend.movie_steps import sigmas_between
from smre_gpu.core.arrays import Array, Shape, block_sums, filters_for


class MovieKernels:
    """Each returns a new array."""

    def __init__(self, xp: Any) -> None:
        self.xp = xp

    def pointwise(self, step: Callable[..., Array], *arguments: Array) -> Array:
        return step(*arguments)

    def block_sums(self, images: Array, side: int, flat: bool = False) -> Array:
        """Over squares of the last two axes and, with `flat`, over the planes of each frame."""
        return block_sums(images.sum(axis=1) if flat and images.ndim > 3 else images, side)

    def smoothed(self, images: Array, sigmas: Sequence[float], truncate: float, mode: str) -> Array:
        """By a Gaussian along the last axes. The `mode` is "reflect" or "nearest"."""
        sigmas = (0.0,) * (images.ndim - len(sigmas)) + tuple(map(float, sigmas))
        return filters_for(images).gaussian_filter(images, sigmas, mode=mode, truncate=truncate)

    def enlarged(self, coarse: Array, factor: int, shape: Shape) -> Array:
        """Linear interpolation from the centres of squares to their pixels, on the last two axes of
        `shape`. A frame of one plane is repeated through the planes of `shape`."""
        xp = self.xp
        for axis in (-1, -2) if factor > 1 else ():
            last = coarse.shape[axis] - 1
            positions = np.clip((np.arange(shape[axis]) + 0.5) / factor - 0.5, 0, last)
            below, share = positions.astype(int), xp.asarray((positions % 1).astype(np.float32))
            ends = below, below + (below < last)
            low, rise = (xp.take(coarse, xp.asarray(k), axis) for k in ends)
            rise -= low
            rise *= share if axis == -1 else share[:, None]
            coarse = xp.add(low, rise, out=low)
        return xp.broadcast_to(coarse[:, None], shape) if coarse.ndim < len(shape) else coarse

    def moved_back(self, frames: Array, offsets: Array) -> Array:
        """By whole pixels along y and x, which keeps the counts independent. NaN comes in from
        outside the frame."""
        xp, (height, width) = self.xp, frames.shape[-2:]
        y, x = xp.rint(offsets).astype(np.int32)
        y += xp.arange(height, dtype=np.int32)[:, None]
        x += xp.arange(width, dtype=np.int32)
        inside = (y >= 0) & (y < height) & (x >= 0) & (x < width)
        shape = len(frames), *[1] * (frames.ndim - 3), height, width
        inside, positions = inside.reshape(shape), ((y * width + x) * inside).reshape(shape)
        return xp.where(inside, self._taken(frames, positions), np.float32(np.nan))

    def motion_products(self, own: Array, others: Array, offsets: Array, side: int) -> Array:
        """The five terms of Lucas and Kanade's least squares, on planes of squares of `side`."""
        others = self._sampled(others, offsets / side)
        (y, x), change = self.xp.gradient((own + others) / (2 * side), axis=(1, 2)), own - others
        return self.xp.stack([y * y, x * x, y * x, y * change, x * change])

    def motion_refined(self, field: Array, products: Array, damping: float, most: float) -> Array:
        yy, xx, yx, down, across = products
        yy, xx = yy + damping, xx + damping
        step = self.xp.stack([xx * down - yx * across, yy * across - yx * down])
        return field + self.xp.clip(step / (yy * xx - yx * yx), -most, most)

    def events(self, frames: Array, weights: Array, own: int, shot: float, floor: float) -> Array:
        """In sigmas: how far each frame differs from the rest, or the frames before some moment
        between it and frame `own` from those after."""
        xp, each = self.xp, (weights * frames, weights)
        so_far = [xp.cumsum(a, axis=0) for a in each]

        def from_the_rest(totals: Array, counts: Array) -> Array:
            rest = so_far[0][-1] - totals, xp.maximum(so_far[1][-1] - counts, 0)
            return xp.abs(sigmas_between(totals, counts, *rest, shot, floor))

        events, changes = from_the_rest(*each), from_the_rest(*(a[:-1] for a in so_far))
        for way in (range(own + 1, len(frames)), range(own - 1, -1, -1)):
            between = events[own]
            for k in way:
                between = xp.maximum(between, changes[k - (k > own)])
                events[k] = xp.maximum(events[k], between)
        return events

    def pooled(self, frame: Array, others: Array, weights: Array) -> tuple[Array, Array]:
        """The weighted mean of a frame and what is measured of others, and its whole weight."""
        missing = self.xp.isnan(others)
        weights = self.xp.where(missing, 0, weights)
        worth = 1 + weights.sum(axis=0)
        weights *= self.xp.where(missing, 0, others)
        return (frame + weights.sum(axis=0)) / worth, worth

    def _taken(self, images: Array, positions: Array) -> Array:
        """From each plane, the pixels at its own flat `positions`."""
        leading = images.shape[:-2]
        starts = self.xp.arange(0, images.size, images.size // math.prod(leading))
        return self.xp.take(images, positions + starts.reshape(*leading, 1, 1))

    def _sampled(self, images: Array, offsets: Array) -> Array:
        """Each pixel's value at its offset along y and x, and as at the edge beyond it."""
        xp, (height, width), ends = self.xp, images.shape[-2:], []
        for length, shape, offset in zip((height, width), ((-1, 1), (1, -1)), offsets, strict=True):
            own = xp.arange(length, dtype=np.float32).reshape(shape)
            positions = xp.clip(offset + own, 0, length - 1)
            below = xp.minimum(xp.floor(positions), length - 2)
            ends.append((below.astype(np.int32), positions - below))
        (y, down), (x, across) = ends
        a, b, c, d = (self._taken(images, y * width + x + k) for k in (0, 1, width, width + 1))
        above = a + across * (b - a)
        return above + down * (c + across * (d - c) - above)
