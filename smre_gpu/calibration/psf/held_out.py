"""Judging a PSF by how well the learned restoration of some photons predicts the others."""

import math
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from smre_gpu import progress
from smre_gpu.arrays import Array, to_host
from smre_gpu.backend.base import Backend
from smre_gpu.calibration.splitting import split
from smre_gpu.operators.convolution import Convolution
from smre_gpu.priors.learned.proposal import Proposer
from smre_gpu.priors.observation import Observation
from smre_gpu.priors.scales import Scales
from smre_gpu.psf.arrays import Psf, trimmed

_TRAINING_SHARE = 0.7
"""More gives a better restoration, and leaves fewer photons to score it."""
_MOST_PHOTONS, _MOST_AT_PEAK = 80, 200
"""Brighter crops are thinned, or the scores would measure the network's own small errors."""
_FAINT_LIGHT = 0.004
"""This share of a PSF's light is cut off, which keeps the crops' margins narrow."""
_VOTER = 32
"""The side of the squares over which scores are summed."""


@dataclass(frozen=True)
class Advantage:
    """How much better one prediction is than another, in log likelihood, in each square."""

    gains: Array
    variances: Array

    def sigmas(self, among: Array = ...) -> float:
        return float(self.gains[among].sum() / math.sqrt(self.variances[among].sum() + 1e-12))


class HeldOut:
    def __init__(self, crops: Observation, scales: Scales, backend: Backend) -> None:
        """`crops` are on the host, and `scales` are those of the image that they come from."""
        data, dimming, power = crops.data, 1.0, 1 if crops.poisson else 2
        excess = max(scales.level**power / _MOST_PHOTONS, scales.peak**power / _MOST_AT_PEAK)
        if excess > 1:
            data, _, dimming = split(data, crops.poisson, 1 / excess, seed=1)
        self._training, self._unseen, factor = split(data, crops.poisson, _TRAINING_SHARE)
        factor *= dimming
        self._background, self._poisson = crops.background * factor, crops.poisson
        self._level, self._backend = scales.level * factor, backend

    def prediction(self, psf: Psf) -> Array:
        psf, shape = trimmed(psf, _FAINT_LIGHT), self._training.shape[1:]
        proposer = Proposer.suited_to(shape, psf, self._poisson, self._level, "open")
        grid, training = (
            proposer.grid(shape),
            Observation(self._training, self._background, self._poisson),
        )
        backend, blur, count = self._backend, Convolution(psf, grid.shape), len(self._training)

        def predict(crops: slice) -> Array:
            seen = training[crops].mapped(lambda a: backend.asarray(a, np.float32)).on(grid)
            return to_host(seen.expected(blur.apply(proposer.propose(seen))))

        size = -(-count // backend.lanes())
        jobs = [partial(predict, slice(k, k + size)) for k in range(0, count, size)]
        # Lanes would report over each other.
        silence = progress.listening(None) if len(jobs) > 1 else nullcontext()
        with backend.activated(), progress.portion(0, 1), silence:
            return grid.crop(np.concatenate(backend.side_by_side(jobs))).astype(np.float64)

    @cached_property
    def featureless(self) -> Array:
        """The prediction that each square is even."""
        means = _square_sums(self._training) / np.maximum(
            _square_sums(np.isfinite(self._training)), 1
        )
        rows, columns = (
            np.minimum(np.arange(n) // _VOTER, k - 1)
            for n, k in zip(self._training.shape[-2:], means.shape[1:], strict=True)
        )
        planes = means[:, rows[:, None], columns]
        return np.broadcast_to(
            planes if self._training.ndim == 3 else planes[:, None], self._training.shape
        )

    def advantage(self, first: Array, second: Array) -> Advantage:
        exposure = (1 - _TRAINING_SHARE) / _TRAINING_SHARE
        if self._poisson:
            first, second = (np.maximum(a, 0) + 0.01 * min(self._level, 1) for a in (first, second))
            slope, spread = np.log(first / second), (first + second) / 2
            gains = self._unseen * slope - (first - second)
        else:
            slope, spread = first - second, 1.0
            gains = slope * (self._unseen - (first + second) / 2)
        variances = np.where(np.isnan(gains), np.nan, spread * slope**2)
        return Advantage(*(exposure * _square_sums(a).ravel() for a in (gains, variances)))


def _square_sums(crops: Array) -> Array:
    """Over all planes; the last square on each axis takes what is left."""
    values = (
        np.nan_to_num(crops.astype(np.float64))
        .reshape(len(crops), -1, *crops.shape[-2:])
        .sum(axis=1)
    )
    for axis in (1, 2):
        values = np.add.reduceat(
            values, _VOTER * np.arange(max(values.shape[axis] // _VOTER, 1)), axis
        )
    return values
