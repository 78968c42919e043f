"""The kernels of a movie on a GPU."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from smre_gpu.backend.cuda.launcher import Launcher, require_size
from smre_gpu.backend.movie_steps import STEPS
from smre_gpu.backend.movies import MovieKernels
from smre_gpu.core.arrays import Array, Shape

_SINGLE = np.dtype(np.float32)


class CudaMovieKernels(MovieKernels):
    def __init__(self, cupy: Any, launcher: Launcher) -> None:
        super().__init__(cupy)
        self._launcher = launcher

    def pointwise(self, step: Callable[..., Array], *arguments: Array) -> Array:
        arrays = [self.xp.ascontiguousarray(a) for a in arguments if np.ndim(a)]
        first, second, numbers = arrays[0], arrays[-1], (*arguments[len(arrays) :], 0.0, 0.0)
        out = self.xp.empty_like(first)
        require_size(first.shape[first.ndim - second.ndim :], second)
        arguments = STEPS.index(step), first, second, second.size, *numbers[:2], out
        self._launcher.over("movie_step", out.dtype, out.size, *arguments)
        return out

    def block_sums(self, images: Array, side: int, flat: bool = False) -> Array:
        *leading, height, width = images.shape
        depth = leading.pop() if flat and images.ndim > 3 else 1
        out = self._empty((*leading, -(-height // side), -(-width // side)))
        self._over("sum_blocks", out.size, images, out, side, depth, height, width)
        return out

    def smoothed(self, images: Array, sigmas: Sequence[float], truncate: float, mode: str) -> Array:
        for axis, sigma in enumerate(sigmas, -len(sigmas)):
            images = self._along(images, axis, sigma, int(truncate * sigma + 0.5), mode)
        return images

    def enlarged(self, coarse: Array, factor: int, shape: Shape) -> Array:
        depth = shape[1] if coarse.ndim < len(shape) else 1
        out = self._empty(shape if coarse.ndim < len(shape) else (*coarse.shape[:-2], *shape[-2:]))
        require_size((*coarse.shape[:-2], depth, *shape[-2:]), out)
        sizes = *coarse.shape[-2:], depth, *shape[-2:]
        self._over("enlarge_frames", out.size, coarse, out, factor, *sizes)
        return out

    def moved_back(self, frames: Array, offsets: Array) -> Array:
        out, depth = self._empty(frames.shape), math.prod(frames.shape[1:-2])
        require_size((2, len(frames), *frames.shape[-2:]), offsets)
        self._over("moved_back", out.size, frames, offsets, out, depth, *frames.shape[-2:])
        return out

    def motion_products(self, own: Array, others: Array, offsets: Array, side: int) -> Array:
        out = self._empty((5, *others.shape))
        require_size(others.shape[1:], own)
        require_size((2, *others.shape), offsets)
        self._over("motion_products", others.size, own, others, offsets, out, side, *own.shape[-2:])
        return out

    def motion_refined(self, field: Array, products: Array, damping: float, most: float) -> Array:
        out = self._empty(field.shape)
        require_size((5, *field.shape[1:]), products)
        self._over("motion_refined", out.size // 2, field, products, out, damping, most)
        return out

    def events(self, frames: Array, weights: Array, own: int, shot: float, floor: float) -> Array:
        out = self._empty(frames.shape)
        require_size(frames.shape, weights)
        self._over("find_events", out[own].size, frames, weights, out, len(out), own, shot, floor)
        return out

    def pooled(self, frame: Array, others: Array, weights: Array) -> tuple[Array, Array]:
        out = self._empty((2, *frame.shape))
        require_size((len(others), *frame.shape), others, weights)
        self._over("pool_frames", frame.size, frame, others, weights, out, len(others))
        return out[0], out[1]

    def _along(self, images: Array, axis: int, sigma: float, reach: int, mode: str) -> Array:
        out, sizes = self._empty(images.shape), images.shape[axis:]
        how = sigma, reach, int(mode == "reflect"), sizes[0], math.prod(sizes[1:])
        self._over("filter_frames", out.size, images, out, *how)
        return out

    def _empty(self, shape: Shape) -> Array:
        return self.xp.empty(shape, _SINGLE)

    def _over(self, name: str, count: int, *arguments: Any) -> None:
        self._launcher.over(name, _SINGLE, count, *arguments)
