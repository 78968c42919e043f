"""A periodic piece of specimen to draw on, and the random draws that all structures share."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft

Field = NDArray[np.float64]


@dataclass(frozen=True)
class Canvas:
    """Lengths are in lateral pixels. A 2D canvas has one plane."""

    shape: tuple[int, int, int]
    rng: np.random.Generator
    step: float = 1.0
    """The distance between planes."""

    @property
    def flat(self) -> bool:
        return self.shape[0] == 1

    @property
    def voxel(self) -> Field:
        return np.array([self.step, 1.0, 1.0])

    @property
    def size(self) -> Field:
        return self.voxel * self.shape

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def between(self, low: float, high: float) -> float:
        """Uniform in the logarithm."""
        return math.exp(self.rng.uniform(math.log(low), math.log(high)))

    def count(self, low: float, high: float) -> int:
        """From `low` to `high` things to 64 x 64 pixels, and as many to every few planes."""
        room = math.prod(self.shape) / 4096 / self.shape[0] ** 0.45
        return max(1, round(self.between(low, high) * room))

    def places(self, count: int) -> Field:
        return self.rng.uniform(0, self.size, (count, 3)) * (not self.flat, 1, 1)

    def directions(self, *shape: int, tilt: float = 1.0) -> Field:
        vectors = self.rng.normal(size=(*shape, 3)) * (0 if self.flat else tilt, 1, 1)
        return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))

    def coordinates(self, warp: float = 0.0, scale: float = 8.0) -> Field:
        """Each voxel's place, along the last axis, moved by about `warp` over `scale`."""
        places = np.moveaxis(np.indices(self.shape), 0, -1) * self.voxel
        for axis in range(self.flat, 3) if warp else ():
            places[..., axis] += warp * self.noise(scale)
        return np.asarray(places)

    def frequencies(self) -> Field:
        """The squared frequency at each entry of a half spectrum."""
        z, y = fft.fftfreq(self.shape[0], self.step), fft.fftfreq(self.shape[1])
        return np.asarray(
            z[:, None, None] ** 2 + y[:, None] ** 2 + fft.rfftfreq(self.shape[2]) ** 2
        )

    def filtered(self, image: Field, gain: Field) -> Field:
        return np.asarray(fft.irfftn(fft.rfftn(image) * gain, self.shape))

    def bell(self, sigma: float) -> Field:
        return np.exp(-2 * (np.pi * sigma) ** 2 * self.frequencies())

    def blurred(self, image: Field, sigma: float) -> Field:
        return np.maximum(self.filtered(image, self.bell(sigma)), 0)

    def noise(self, scale: float) -> Field:
        """Smooth, with no direction, mean 0 and variance 1."""
        return self.coloured_noise(self.bell(min(scale, self.shape[1] / 4)))

    def coloured_noise(self, gain: Field) -> Field:
        values = self.filtered(self.rng.normal(size=self.shape), gain)
        return np.asarray((values - values.mean()) / values.std())

    def mottle(self, most: float, finest: float, coarsest: float) -> Field:
        """A factor near 1 that makes a label uneven."""
        return np.exp(self.rng.uniform(0, most) * self.noise(self.between(finest, coarsest)))

    def splat(self, points: Field, weights: Field | float) -> Field:
        """Share each point's weight among its nearest voxels."""
        places = (points / self.voxel).reshape(-1, 3)
        weights = np.broadcast_to(weights, points.shape[:-1]).ravel()
        low, image = np.floor(places).astype(int), np.zeros(math.prod(self.shape))
        for corner in np.ndindex(1 if self.flat else 2, 2, 2):
            share = np.prod(1 - np.abs(places - low - corner), axis=1)
            index = np.ravel_multi_index(tuple((low + corner).T), self.shape, mode="wrap")
            image += np.bincount(index, weights * share, image.size)
        return image.reshape(self.shape)
