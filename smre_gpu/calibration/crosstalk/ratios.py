"""Telling a leak from true partners.

Under a leak every peak of one channel has a copy in the other, of its own shape and at one ratio to
within the noise. Partners add to some copies. Partners alone leave some peaks bare, or have ratios
that scatter. Each account is a mixture of densities for the ratios, and the likeliest one decides.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from smre_gpu.calibration.crosstalk.peaks import Peaks
from smre_gpu.core.arrays import Array
from smre_gpu.core.noise import Noise, Poisson, units

LEAK_ERROR = 0.04
"""A real leak varies by about this share of itself from one object to the next."""
_LARGEST, _LARGEST_BESIDE_OWN = 0.32, 0.45
"""One ratio that is larger may be that of beads, or of one dye on two detectors. The second holds
where the target also has objects of its own, which those have not."""
_FAINT = np.geomspace(0.01, 0.4, 12)
_PARTNERS = list(itertools.product(np.geomspace(0.06, 3, 8), (0.4, 0.9)))
"""The ratios that are tried, in photons: of a faint copy, and of partners, with their scatter."""
_PARTNERED, _PRICES = np.array([0.03, 0.3, 0.55, 0.8], "f4"), np.array([0, 3, 4, 7])
"""The shares of the peaks with a partner that are tried, and what each costs in log likelihood."""
_RIVALS = {(0.35, 0.02): 0.0, (0.18, 0.02): -3.0, (LEAK_ERROR, 0.4): 2.0, (LEAK_ERROR, 0.12): -3.0}
_OVER_NONE, _OVER_PARTNERS = 7.0, 0.0
"""What a leak must gain in log likelihood: over faint copies with this scatter of the ratios'
logarithm and this share of the peaks bare; over no copies; and over a partner for every peak."""
_TWO_STAINS = (0.11, 0.02), 3.0
"""Where the target shows nothing but the copies, a leak would erase it. So it must also gain this
over two stains of one structure, whose ratios scatter so little."""
_FEWEST_OWN = 3
_DOUBT = 3.0
"""A leak that falls short by less than this is suspected."""
_OTHER_SHAPE, _SIGMAS = 1.2, 3.5
_PLAINLY_BARE = 0.012
"""A first look gives up where two fifths of the highest peaks have a lower ratio."""


class Finding(NamedTuple):
    ratio: float = 0.0
    """In the image's units."""
    certain: bool = False

    @property
    def proven(self) -> float:
        return self.ratio if self.certain else 0.0


@dataclass(frozen=True, eq=False)
class Copies:
    """What a `target` channel shows at the significant peaks of a `source`."""

    peaks: Peaks
    source: int
    target: int
    noises: Sequence[Noise]
    largest: float = _LARGEST
    has_own: bool = True
    """Whether the target also has objects where the source has none."""

    @cached_property
    def ratios(self) -> Array:
        return self.peaks.heights[:, self.target] / self.peaks.heights[:, self.source]

    @property
    def unit(self) -> float:
        """The ratio at which both channels get as many photons."""
        pair = self.noises[self.target], self.noises[self.source]
        counted = all(isinstance(noise, Poisson) for noise in pair)
        return units(pair[0])[0] / units(pair[1])[0] if counted else 1.0

    def errors(self, ratio: Array) -> Array:
        """Of each of the `ratios`, were `ratio` the true one. A column of them gives a row each."""
        peaks, noise = self.peaks, self.noises[self.target]
        own, theirs = peaks.variances(self.noises)[:, [self.target, self.source]].T
        heights = peaks.heights[:, self.source]
        if isinstance(noise, Poisson):
            # Halfway between the photons that were seen and those that the ratio expects.
            each = 2 * peaks.passed[:, 0, 0] * noise.gain * heights
            own = (own + np.maximum(own + each * (ratio - self.ratios), each * ratio)) / 2
        near, under = peaks.rings[:, self.target], peaks.rings[:, self.source]
        sums = (np.mean(a * b, axis=1) for a, b in ((near, near), (near, under), (under, under)))
        around = next(sums) - 2 * ratio * next(sums) + ratio**2 * next(sums)
        return np.asarray(np.sqrt(np.maximum(own + ratio**2 * theirs, around)) / heights)

    def deviations(self, ratio: float) -> Array:
        """In standard errors, which allow for a leak's own scatter."""
        errors = np.hypot(self.errors(ratio), 2 * LEAK_ERROR * ratio)
        return np.asarray((self.ratios - ratio) / errors)

    def refined(self, ratio: float) -> tuple[float, float]:
        """The weighted mean of the ratios near a first guess, and its standard error."""
        for _ in range(3):
            weights = self._weights(ratio)
            if not weights.any():
                return ratio, math.inf
            ratio = max(float(np.average(self.ratios, weights=weights)), 0)
        return ratio, float(weights.sum() ** -0.5)

    @cached_property
    def leak(self) -> Finding:
        if not len(self.peaks):
            return Finding()
        tried = np.r_[
            min(self.unit, 1) * _FAINT, np.quantile(self.ratios, np.linspace(0.03, 0.7, 16))
        ]
        tried = np.r_[0, tried[tried >= min(self.unit, 1) * _FAINT[0]]][:, None]
        excess, errors = (a.astype("f4") for a in (self.ratios - tried, self.errors(tried)))
        bare, wide = _density(excess[0], errors[0]), 0.2 * self.unit + 5 * errors[0]
        stray = 0.01 / math.pi / wide / (1 + (excess[0] / wide) ** 2)
        partners = np.array([_density(excess, errors, self.unit * m, s) for m, s in _PARTNERS])

        def likelihoods(scatter: float, none: float) -> Array:
            """For each ratio that is tried, with the partners that suit it best."""
            copies = _density(excess[0], errors, tried.astype("f4"), scatter)
            lit = copies + _PARTNERED[:, None, None, None] * (partners - copies)
            totals = np.log((1 - none) * lit + (none * bare + stray)).sum(axis=-1).max(axis=1)
            return np.max(totals - _PRICES[:, None], axis=0)

        leaks = np.maximum(*(likelihoods(k * LEAK_ERROR, 0.02) for k in (1, 2)))
        if leaks.max() < leaks[0] + _OVER_NONE:
            return Finding()
        typical = np.quantile(tried, np.linspace(0, 1, 30))[:, None]
        alone = (
            _density(excess[0], self.errors(typical), typical, s) for s in (0.33, 0.45, 0.6, 0.8)
        )
        bars = [np.log(own + stray).sum(axis=1).max() + _OVER_PARTNERS for own in alone]
        bars += [likelihoods(*rival).max() + gain for rival, gain in _RIVALS.items()]
        ratio = float(f"{self.refined(float(tried[leaks.argmax(), 0]))[0]:.4g}")
        if leaks.max() < max(bars) - _DOUBT or not _FAINT[0] < ratio <= self.largest * min(
            self.unit, 1
        ):
            return Finding()
        if not self.have_its_shape(ratio):
            return Finding()
        rival, gain = _TWO_STAINS
        sure = (
            self.has_own
            or likelihoods(LEAK_ERROR / 2, 0.02).max() > likelihoods(*rival).max() + gain
        )
        return Finding(ratio, bool(sure and leaks.max() > max(bars)))

    def have_its_shape(self, ratio: float) -> bool:
        """A STED image has the objects of its confocal twin at one ratio, but they are sharper."""
        by_scale = self.peaks.scaled_heights
        telling = (self._weights(ratio) > 0) & (by_scale[..., self.source].min(axis=1) > 0)
        fine = self.peaks[telling].with_other_scale(
            np.diff(self.peaks.passed[telling, :, 0])[:, 0] > 0
        )
        heights = fine.scaled_heights
        sharp, soft = (heights[..., self.target] / heights[..., self.source]).T
        # The target's own objects disturb a few of them, and another PSF changes nearly all.
        limits = sharp > _OTHER_SHAPE * soft, soft > _OTHER_SHAPE * sharp
        return len(sharp) < 4 or all(np.mean(beyond) < 0.7 for beyond in limits)

    def rule_out(self, ratio: float) -> bool:
        """Whether many peaks have a far fainter copy than such a leak would give them."""
        telling = ratio > _SIGMAS * self.errors(ratio)
        faint = np.sum(self.deviations(ratio) < -_SIGMAS)
        return bool(faint >= max(3, 0.2 * telling.sum()))

    def at_their_best(self) -> "Copies":
        """The coarse scale takes in more photons, and the fine one less of the neighbours."""
        guess = max(np.median(self.ratios), _FAINT[0] * self.unit) if len(self.peaks) else 0
        usable = self.peaks.scaled_heights[:, 1, self.source] > 0
        other = replace(self, peaks=self.peaks.with_other_scale(usable))
        better = other.errors(guess) < self.errors(guess)
        return replace(self, peaks=self.peaks.with_other_scale(usable & better))

    def _weights(self, ratio: float) -> Array:
        errors = np.hypot(self.errors(ratio), LEAK_ERROR * ratio)
        return np.asarray((np.abs(self.ratios - ratio) < 3 * errors) / errors**2)


def _density(ratios: Array, errors: Array, typical: Array = 0.0, scatter: float = 0.0) -> Array:
    """Near that of a log-normal ratio with normal noise."""
    variance = errors**2 + scatter**2 * typical * np.maximum(ratios, typical / 4)
    squares = np.minimum((ratios - typical) ** 2 / variance, 100)
    return np.asarray(np.exp(-squares / 2) / np.sqrt(2 * math.pi * variance), np.float32)


def may_leak(peaks: Sequence[Peaks]) -> bool:
    """A first look that needs no noise model, and spares most images the rest."""
    for source, own in enumerate(peaks):
        if len(heights := own.heights) > 4:
            highest = heights[heights[:, source] >= 0.4 * heights[4, source]]
            ratios = np.quantile(highest / highest[:, [source]], 0.4, axis=0)
            if np.delete(ratios, source).max() > _PLAINLY_BARE:
                return True
    return False


def copies_in(
    peaks: Sequence[Peaks], noises: Sequence[Noise], matrix: Array, target: int, source: int
) -> Copies:
    """Both channels are first cleared of the other leaks in the `matrix`."""
    others = matrix.copy()
    others[target, source] = others[source, target] = 0
    own = peaks[source].significant(source, noises)
    cleared = own.combined(np.linalg.inv(others))
    real = cleared.heights[:, source] > own.heights[:, source] / 2
    # What is itself a copy of the target's peak says nothing of this leak.
    real &= cleared.heights[:, source] > 2 * matrix[source, target] * cleared.heights[:, target]
    theirs = peaks[target].significant(target, noises).heights
    apart = int(np.sum(theirs[:, source] < 0.5 * theirs[:, target]))
    largest = _LARGEST_BESIDE_OWN if apart >= max(5, 0.2 * len(theirs)) else _LARGEST
    copies = Copies(cleared[real], source, target, noises, largest, apart >= _FEWEST_OWN)
    return copies.at_their_best()


def with_proven_leaks(
    peaks: Sequence[Peaks], noises: Sequence[Noise], matrix: Array, open_: Array
) -> Array:
    """The matrix, with the entries that are `open_` filled in from the peaks."""
    matrix, strengths = matrix.copy(), [len(p.significant(k, noises)) for k, p in enumerate(peaks)]
    # The richest channel goes first, since a channel that holds only its leak would pass it on.
    order = np.argsort(strengths, kind="stable")[::-1].tolist()
    for _ in range(2):
        before = matrix.copy()
        for source, target in itertools.permutations(order, 2):
            if open_[target, source]:
                matrix[target, source] = copies_in(
                    peaks, noises, matrix, target, source
                ).leak.proven
        if np.array_equal(before, matrix) or len(matrix) == 2:
            break
    return matrix
