"""Reading the noise model off an image.

A blurred specimen has almost nothing at the highest spatial frequencies, so what a high-pass filter
leaves is noise. How its variance grows with the brightness tells counts from Gaussian noise.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smre_gpu.statistics.noise import Gaussian, Noise, Poisson

Values = NDArray[np.float64]
Validity = Literal["exact", "approximate", "void"]

_ORDER = 6
_COUNTS_TOLERANCE = 0.12
"""Real photon counters miss `variance = mean` by up to this share, by dead time and afterpulses."""
_CORRELATED = 1.6
"""Noise counts as correlated if it is this much stronger at half the highest frequency."""


@dataclass(frozen=True)
class NoiseFinding:
    noise: Noise
    validity: Validity
    """How far the confidence statement holds under this model."""
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Curve:
    """Noise variance against brightness, in bins."""

    means: Values
    variances: Values
    error: float
    """The relative standard error of one bin's variance."""

    def line(self) -> tuple[float, float, float, float]:
        """Slope and intercept of the variance, then their standard errors."""
        centre = self.means.mean()
        design = np.stack([self.means - centre, np.ones_like(self.means)], axis=1)
        scale = np.maximum(
            self.variances, 0.02 * np.median(self.variances) + 1e-6 * self.variances.max()
        )
        for _ in range(4):
            solver = np.linalg.pinv(design / scale[:, None])
            slope, middle = solver @ (self.variances / scale)
            fitted = np.maximum(design @ (slope, middle), 0.5 * scale.min())
            # Bins far off the line, where bright detail leaks through the filter, count for less.
            scale = fitted * np.maximum(1, np.abs(self.variances / fitted - 1) / (2 * self.error))
        rows = np.array([solver[0], solver[1] - centre * solver[0]])
        errors = self.error * np.linalg.norm(rows, axis=1)
        return float(slope), float(middle - slope * centre), float(errors[0]), float(errors[1])

    def gain(self, offset: float) -> float:
        lit = self.means > offset
        return (
            float(np.median(self.variances[lit] / (self.means[lit] - offset))) if lit.any() else 0
        )


def estimate_noise(blocks: Values, blurred: bool) -> NoiseFinding:
    """The noise of a batch of image blocks, in which NaN marks pixels to leave out."""
    values = blocks[np.isfinite(blocks)]
    whole = bool(np.all(values == np.rint(values)) and values.min() >= 0)
    planes = _clean_planes(blocks)
    curve = _variance_curve(planes)
    if curve is None or not curve.variances.any():
        if whole:
            return NoiseFinding(Poisson(), "exact")
        note = "no noise could be measured, so the confidence statement is void"
        return NoiseFinding(Gaussian(_fallback_sigma(values)), "void", (note,))
    if values.min() >= 0 and (counts := _as_counts(curve, values)):
        return NoiseFinding(counts, "exact")
    correlation = _power_ratio(_filter(planes, 1), _filter(planes, 1, dilation=2))
    # Bright detail also has more power there, but not among the very highest frequencies.
    if correlation > _CORRELATED and (
        _power_ratio(_filter(planes, 1, order=14), _filter(planes, 1, order=4)) > 1.15
    ):
        boost = correlation if blurred else 1.0  # without a blur it may be the specimen's texture
        finding = _fit(_Curve(curve.means, boost * curve.variances, curve.error), values)
        note = (
            "neighbouring pixels have correlated noise, as after smoothing, resampling or lossy "
            "compression, so the confidence statement is void; use the raw counts if you have them"
        )
        return NoiseFinding(finding.noise, "void", (note,))
    return _fit(curve, values)


def estimate_sigma(blocks: Values) -> float:
    """The standard deviation of Gaussian noise in a batch of image blocks."""
    curve, values = _variance_curve(_clean_planes(blocks)), blocks[np.isfinite(blocks)]
    if curve is None:
        return _fallback_sigma(values)
    return max(math.sqrt(np.median(curve.variances)), _least_sigma(values))


def _as_counts(curve: _Curve, values: Values) -> Poisson | None:
    """Counts take evenly spaced values, and one step between them is the gain."""
    levels = np.unique(values)
    if len(levels) < 3 and list(levels) != [0, 1]:
        return None  # any two values are evenly spaced
    steps = np.rint(
        (levels - levels[0]) / np.median(np.sort(np.diff(levels))[: len(levels) // 4 + 1])
    )
    step = float(f"{(levels[-1] - levels[0]) / max(steps[-1], 1):.6g}")
    if np.abs(levels[0] + step * steps - levels).max() > 0.05 * step:
        return None
    tolerance = _COUNTS_TOLERANCE + 3 * curve.error / math.sqrt(len(curve.means))
    dark = np.median((curve.means - curve.variances / step)[: len(curve.means) // 4 + 1])
    offsets = [float(levels[0] - step * max(round((levels[0] - dark) / step), 0))]
    if abs(levels[0] / step - round(levels[0] / step)) < 0.05:
        offsets.insert(0, 0.0)
    slope, _, slope_error, _ = curve.line()
    for offset in offsets:
        # Some offset fits any noise at one brightness, so the variance must also grow as it should.
        grows = (
            abs(slope / step - 1) < (3 if offset == 0 else 1) * tolerance + 3 * slope_error / step
        )
        grows = grows and (offset == 0 or slope > 3 * slope_error)
        if offset >= 0 and grows and abs(curve.gain(offset) / step - 1) < tolerance:
            return Poisson(step, offset)
    return None


def _fit(curve: _Curve, values: Values) -> NoiseFinding:
    slope, intercept, slope_error, intercept_error = curve.line()
    typical = float(np.median(curve.variances))
    grows = slope > 4 * slope_error and slope * np.ptp(curve.means) > 0.25 * typical
    negative = values.min() < 0
    if grows and not negative:
        offset = min(-intercept / slope, float(curve.means.min()))
        if abs(intercept) < 2 * intercept_error:
            slope, offset = curve.gain(0), 0.0
        noise = Poisson(slope, offset)
        note = f"these are not raw counts: taken as {noise}, so the confidence is approximate"
        return NoiseFinding(noise, "approximate", (note,))
    # Where the noise does grow, the bright parts must set sigma or their noise would be fitted.
    variance = float(curve.variances.max()) if grows else typical
    gaussian = Gaussian(max(math.sqrt(variance), _least_sigma(values)))
    reason = "negative values are not photon counts" if negative else "these are not photon counts"
    note = f"{reason}: taken as {gaussian}, so the confidence is approximate"
    return NoiseFinding(gaussian, "approximate", (note,))


def _least_sigma(values: Values) -> float:
    """Single precision cannot fit an image much more closely than this."""
    return float(max(1e-4 * np.ptp(values), 1e-5 * np.abs(values).max())) or 1.0


def _fallback_sigma(values: Values) -> float:
    steps = np.abs(np.diff(values)) if values.size > 1 else np.zeros(1)
    return max(float(np.median(steps)), _least_sigma(values))


def _clean_planes(blocks: Values) -> Values:
    """The blocks as planes, with NaN for lone spikes that would swamp any variance."""
    planes = blocks.reshape(-1, *blocks.shape[-2:]).astype(np.float64)
    floor = np.nanmin(planes)
    filled = np.nan_to_num(planes, nan=floor) - floor
    ring = np.ones((1, 3, 3), bool)
    ring[0, 1, 1] = False
    around = ndimage.maximum_filter(filled, footprint=ring, mode="constant")
    step = np.diff(np.unique(filled)[:2]).sum()
    planes[filled > 4 * around + 10 * max(np.percentile(filled, 50), step)] = np.nan
    return planes


def _filter(planes: Values, power: int, dilation: int = 1, order: int = _ORDER) -> Values:
    """The high-pass filter, its square (`power=2`) or a box of its size (0), where it fits."""
    highest = order
    for axis in (1, 2):
        order = min(highest, (planes.shape[axis] - 1) // (4 * dilation) * 2)
        taps = np.array([(-1) ** k * math.comb(order, k) for k in range(order + 1)], float)
        weights = np.zeros(order * dilation + 1)
        weights[::dilation] = (taps / np.linalg.norm(taps)) ** power
        reach = order * dilation // 2
        kept = slice(reach, planes.shape[axis] - reach)
        planes = ndimage.correlate1d(planes, weights, axis)[(slice(None),) * axis + (kept,)]
    return planes


def _variance_curve(planes: Values) -> _Curve | None:
    if max(planes.shape[1:]) < 5:
        return None
    floor = np.nanmin(planes)
    noise, mean, box = (_filter(planes - floor, power).ravel() for power in (1, 2, 0))
    # Binning by the box's total leaves counts' variance equal to `mean` in every bin.
    order = np.argsort(box, kind="stable")[: np.isfinite(box).sum()]
    if len(order) < 16:
        return None
    bins = np.array_split(order, int(np.clip(len(order) // 800, 1, 24)))
    means, variances = np.empty(len(bins)), np.empty(len(bins))
    for k, members in enumerate(bins):
        squares = noise[members] ** 2
        # Edges leak through the filter. Lone photons look alike, but `mean` rises with them.
        limit = 5 * np.percentile(squares, 90)
        kept = squares <= limit * np.maximum(1, mean[members] / max(mean[members].mean(), 1e-300))
        kept |= limit == 0
        means[k], variances[k] = mean[members][kept].mean() + floor, squares[kept].mean()
    # The filter's outputs overlap: about seven of them are worth one independent value.
    return _Curve(means, variances, math.sqrt(2 * 7 / len(bins[0])))


def _power_ratio(fine: Values, coarse: Values) -> float:
    """The power of one filtered image over that of another, in the quieter patches."""
    shape = np.minimum(fine.shape, coarse.shape)[1:]
    if shape.min() < 13:
        return 1.0
    rows, columns = np.minimum(shape, 32)
    down, across = shape // (rows, columns)
    powers = []
    for filtered in (fine, coarse):
        top, left = (filtered.shape[1:] - shape) // 2
        squares = filtered[:, top : top + down * rows, left : left + across * columns] ** 2
        powers.append(np.nansum(squares.reshape(-1, rows, across, columns), axis=(1, 3)).ravel())
    noisy = powers[0] > 1e-3 * np.median(powers[0])
    return float(np.percentile(powers[1][noisy] / powers[0][noisy], 25)) if noisy.any() else 1.0


def variance_ratio(data: Values, poisson: bool) -> float:
    """The measured noise variance of a batch in noise units, over what its model says.

    An excess that chance could explain counts as none.
    """
    curve = _variance_curve(_clean_planes(data))
    if curve is None:
        return 1.0
    ratio = curve.gain(0) if poisson else float(np.median(curve.variances))
    return ratio if ratio > 1 + 3 * curve.error / math.sqrt(len(curve.means)) else min(ratio, 1)
