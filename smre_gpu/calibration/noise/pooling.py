"""One noise model for several images of one detector."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from smre_gpu.calibration.noise.estimate import NoiseEstimate, fitted_noise
from smre_gpu.calibration.noise.settling import SAME_DETECTOR, settle_noise, unsaturated
from smre_gpu.calibration.noise.variance import (
    Curve,
    Values,
    clean_planes,
    ratio_to,
    sparse_curve,
    variance_curve,
)
from smre_gpu.core.microscope import Interval
from smre_gpu.core.noise import Noise, Poisson, units
from smre_gpu.core.options import Options

_SAME_GAIN = 1.2
"""One detector's gain lies within this factor of the interval that each image gives."""


@dataclass(frozen=True)
class NoiseSample:
    """What one image shows of its detector."""

    estimate: NoiseEstimate
    curve: Curve | None
    sparse: Curve | None
    extremes: Values

    @classmethod
    def of(cls, blocks: Values, options: Options) -> "NoiseSample":
        estimate, (usable, _) = settle_noise(blocks, options, True), unsaturated(blocks)
        extremes = np.array([np.nanmin(usable), np.nanmax(usable)])
        planes = clean_planes(usable)
        curve = variance_curve(planes) if np.ptp(extremes) else None
        return cls(estimate, curve, sparse_curve(planes), extremes)

    @property
    def is_blank(self) -> bool:
        return not np.ptp(self.extremes)

    def agrees_with(self, noise: Noise) -> bool:
        if self.curve is None or noise == self.estimate.noise:
            return True
        if isinstance(noise, Poisson) and self.extremes[0] < min(noise.offset, 0):
            return False
        # On an even level, any gain has an offset with which it fits.
        own, gain = self.estimate.gain_interval, units(noise)[0]
        unlike = own and not own.low / _SAME_GAIN < gain < own.high * _SAME_GAIN
        if unlike and isinstance(noise, Poisson):
            return False
        return 1 / SAME_DETECTOR < ratio_to(noise, self.curve) < SAME_DETECTOR


def pooled_noise(samples: Sequence[NoiseSample]) -> tuple[Noise | None, Interval | None]:
    """The model that most of the images agree with, and the interval of its gain if it is fitted.

    Together they span more brightness than each alone, which is what tells a gain from an offset.
    """
    raw = [sample for sample in samples if sample.estimate.validity != "void"]
    counted = [sample.estimate.noise for sample in raw if not sample.estimate.fitted]
    measured = [sample for sample in raw if sample.curve is not None]
    if not measured:
        return next(iter(counted), None), None
    fitted = [_together(measured)[0], *(s.estimate.noise for s in raw if s.estimate.fitted)]
    candidates = dict.fromkeys([*counted, *fitted])
    best = max(candidates, key=lambda noise: sum(sample.agrees_with(noise) for sample in raw))
    if best in counted:
        return best, None
    return _together([sample for sample in measured if sample.agrees_with(best)] or measured)


def _together(samples: Sequence[NoiseSample]) -> tuple[Noise, Interval | None]:
    curve, sparse = _joined([s.curve for s in samples]), _joined([s.sparse for s in samples])
    assert curve is not None
    found = fitted_noise(curve, np.concatenate([sample.extremes for sample in samples]), sparse)
    return found.noise, found.gain_interval


def _joined(given: Sequence[Curve | None]) -> Curve | None:
    if not (curves := [curve for curve in given if curve is not None]):
        return None
    parts = [(c.means, c.variances, c.error * c.spreads * np.ones_like(c.means)) for c in curves]
    means, variances, errors = np.hstack(parts)
    return Curve(means, variances, float(errors.mean()), errors / errors.mean())
