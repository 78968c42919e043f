"""How much an image with weighted bins tells of the specimen, and the best weights."""

from dataclasses import dataclass

import numpy as np

from smre_gpu.core.arrays import Array

_LEAST_GAIN, _LEAST_NATS = 0.03, 3.0
"""Weights must add this share to the information that the sum has, and so much in all."""
_FAINT = 0.2
"""A band counts by half where its signal has this share of the noise's power."""


@dataclass(frozen=True)
class Bands:
    """For each band of frequency, the products of each two bins, summed over its `counts`."""

    sums: Array
    counts: Array
    noises: Array

    def __add__(self, other: "Bands") -> "Bands":
        return Bands(self.sums + other.sums, self.counts + other.counts, self.noises)

    def signal(self, weights: Array) -> Array:
        """The power in each band that stands clear of the noise."""
        counts, noise = np.maximum(self.counts, 1), weights**2 @ self.noises
        power = weights @ self.sums @ weights / counts - noise
        return np.asarray(np.maximum(power - 2 * noise * np.sqrt(2 / counts), 0))

    def information(self, weights: Array) -> float:
        """Shannon's, in nats: what the weighted image tells of the specimen."""
        return float(
            self.counts @ np.log1p(self.signal(weights) / (weights**2 @ self.noises + 1e-30))
        )

    def gains_by(self, weights: Array, information: float) -> bool:
        plain = self.information(np.ones(len(weights)))
        return information - plain > max(_LEAST_GAIN * plain, _LEAST_NATS)

    def best_weights(self) -> Array:
        """They set the gradient of the information to zero, and the largest is 1."""
        weights = np.ones(len(self.noises))
        clean = self.sums - self.counts[:, None, None] * np.diag(self.noises)
        for _ in range(8):
            signal, noise = self.signal(weights), weights**2 @ self.noises
            # A band with next to no signal would add only its noise.
            trust = (signal / (signal + _FAINT * noise)) / (signal + noise)
            if not (found := np.maximum(trust @ (clean @ weights), 0) / self.noises).any():
                break
            weights = found / found[self.noises > 1e-3 * self.noises.sum()].max(initial=1e-30)
        return np.minimum(weights, 1)
