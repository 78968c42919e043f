"""The noise variance of an image at each brightness.

A blurred specimen has almost nothing at the highest spatial frequencies, so what a high-pass filter
leaves is noise.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from smre_gpu.calibration.noise.samples import (
    ascending,
    doubles,
    filtered,
    high_pass,
    in_bins,
    quantile,
    spikes,
    weighted_means,
)
from smre_gpu.core.noise import Noise, Poisson, units

Values = NDArray[np.float64]

_ORDER = 6
"""Of the high-pass filter. A higher one leaks less detail, and keeps less of the noise."""
_OUTSHINING = 4
"""So many times a bin's median brightness."""
_FEWEST = 30
"""The least pixels in a bin, and the photons up to which a box of pixels is dark."""
_INTERPOLATED = 1.12
_CORRELATED = 1.6
"""Noise counts as correlated if it is this much stronger at half the highest frequency."""


@dataclass(frozen=True)
class Curve:
    """Noise variance against brightness, in bins."""

    means: Values
    variances: Values
    error: float
    """The relative standard error of one bin's variance."""
    spreads: Values | float = 1.0
    """Where bins differ in size, the error of each over that."""

    def line(self) -> tuple[float, float, float, float]:
        """Slope and intercept of the variance, then their standard errors."""
        centre = self.means.mean()
        design = np.stack([self.means - centre, np.ones_like(self.means)], axis=1)
        scale = np.maximum(
            self.variances, 0.02 * np.median(self.variances) + 1e-6 * self.variances.max()
        )
        for _ in range(4):
            solver = np.linalg.pinv(design / (scale * self.spreads)[:, None])
            slope, middle = solver @ (self.variances / (scale * self.spreads))
            fitted = np.maximum(design @ (slope, middle), 0.5 * scale.min())
            # Bins far off the line, where bright detail leaks through the filter, count for less.
            off = np.abs(self.variances / fitted - 1) / (2 * self.error * self.spreads)
            scale = fitted * np.maximum(1, off)
        rows = np.array([solver[0], solver[1] - centre * solver[0]])
        errors = self.error * np.linalg.norm(rows, axis=1)
        return float(slope), float(middle - slope * centre), float(errors[0]), float(errors[1])

    def gain(self, offset: float) -> float:
        lit = self.means > offset
        return (
            float(np.median(self.variances[lit] / (self.means[lit] - offset))) if lit.any() else 0
        )

    def in_units_of(self, noise: Noise) -> "Curve":
        scale, origin = units(noise)
        return Curve(
            (self.means - origin) / scale, self.variances / scale**2, self.error, self.spreads
        )

    def ratio(self, poisson: bool) -> float:
        """In noise units, the variance over what the model says; 1 if chance explains the rest."""
        ratio = self.gain(0) if poisson else float(np.median(self.variances))
        return ratio if abs(ratio - 1) > 3 * self.error / math.sqrt(len(self.means)) else 1.0


def clean_planes(blocks: Values) -> Values:
    """The blocks as planes, with NaN for lone spikes that would swamp any variance."""
    planes: Values = doubles(blocks.reshape(-1, *blocks.shape[-2:]))
    lone = spikes(planes, 10.0)
    return np.where(lone, np.nan, planes) if lone.any() else planes


def _filter(
    planes: Values, power: int, dilation: int = 1, order: int = _ORDER, floor: float = 0.0
) -> Values:
    """The high-pass filter, its square (`power=2`) or a box of its size (0), where it fits."""
    taps = []
    for length in planes.shape[1:]:
        own = min(order, (length - 1) // (4 * dilation) * 2)
        taps.append(np.zeros(own * dilation + 1))
        taps[-1][::dilation] = high_pass(own) ** power
    return np.asarray(filtered(planes, taps[0], taps[1], floor))


def variance_curve(planes: Values) -> Curve | None:
    if max(planes.shape[1:]) < 5:
        return None
    floor = np.nanmin(planes)
    noise, mean, box = (_filter(planes, power, floor=floor).ravel() for power in (1, 2, 0))
    # Binning by the box's total leaves counts' variance equal to `mean` in every bin.
    order = ascending(box)
    if len(order) < 16:
        return None
    bins = np.array_split(order, int(np.clip(len(order) // 800, 1, 24)))
    means, variances = np.empty(len(bins)), np.empty(len(bins))
    for k, (own_noise, own, totals) in enumerate(in_bins((noise, mean, box), bins)):
        squares = own_noise**2
        # A place that outshines the rest of its bin must not speak for all of it.
        most = _OUTSHINING * box[bins[k][len(totals) // 2]]
        # Edges leak through the filter. Lone photons look alike, but `mean` rises with them.
        limit = 5 * quantile(squares, 0.9)
        means[k], variances[k] = weighted_means(squares, own, totals, most, limit)
        means[k] += floor
    # The filter's outputs overlap: about seven of them are worth one independent value.
    return Curve(means, variances, math.sqrt(2 * 7 / len(bins[0])))


def sparse_curve(planes: Values) -> Curve | None:
    """With bins by brightness, where much of the image is one even level.

    Equal bins would lump the spots together, and spread the level by its noise alone.
    """
    if min(planes.shape[1:]) < 2 * _ORDER + 2:
        return None
    noise, mean, box = (_filter(planes, power).ravel() for power in (1, 2, 0))
    noise, mean, box = (values[np.isfinite(box)] for values in (noise, mean, box))
    if not (len(box) and (sigma := (_ORDER + 1) * math.sqrt(np.mean(noise**2)))):
        return None
    bins = np.log2(np.maximum((box - quantile(box, 0.1)) / (2.5 * sigma), 1)).astype(int)
    counts = np.bincount(bins)
    full = counts >= _FEWEST
    if full.sum() < 2 or counts[0] < counts.sum() / 3:
        return None
    means, variances = (np.bincount(bins, own)[full] / counts[full] for own in (mean, noise**2))
    if variances[0] < 1 and not np.any(planes % 1 > 0):
        return None  # Rounding hides the noise of the level.
    # The outputs overlap, and a bin spans some range: about eleven are worth one value.
    return Curve(means, variances, 1.0, np.sqrt(2 * 11 / counts[full]))


def dark_dispersion(planes: Values) -> tuple[float, float]:
    """Variance over mean in the darker part, from neighbours, and its standard error for counts."""
    box = _filter(planes, 0, order=4)
    top, left = np.subtract(planes.shape, box.shape)[1:] // 2
    inner = planes[:, top : top + box.shape[1], left : left + box.shape[2]]
    if not (known := box[np.isfinite(box)]).size:
        return 1.0, math.inf
    # Among many bright spots even the darker part lies on their flanks, which would pass for noise.
    level = min(quantile(known, 0.6), 3 * quantile(known, 0.2))
    dark = (box <= max(level, _FEWEST))[..., 1:-1]
    left, middle, right = (inner[..., k : k + dark.shape[2]][dark] for k in range(3))
    expected = left + 4 * middle + right
    if not expected.any():
        return 1.0, math.inf
    error = 2 * math.sqrt(abs(np.sum(expected**2 - left - 16 * middle - right)))
    return float(np.sum((left - 2 * middle + right) ** 2) / expected.sum()), error / expected.sum()


def quietest(planes: Values) -> Values:
    """The quarter of the planes whose noise is least."""
    power = np.fmax(_filter(planes, 1) ** 2, 0).sum(axis=(1, 2))
    lit = np.flatnonzero(power > 0)
    return planes[lit[np.argsort(power[lit])[: -(-len(lit) // 4)]]] if len(lit) else planes


def is_interpolated(planes: Values) -> bool:
    """A keener test than `correlation`, for values that have less noise than photons."""
    return _power_ratio(_filter(planes, 1), _filter(planes, 1, dilation=2)) > _INTERPOLATED


def correlation(planes: Values) -> float:
    """How much stronger the noise is at half the highest frequency; 1 where it is white."""
    ratio = _power_ratio(_filter(planes, 1), _filter(planes, 1, dilation=2))
    # Bright detail also has more power there, but not among the very highest frequencies.
    if (
        ratio > _CORRELATED
        and _power_ratio(_filter(planes, 1, order=14), _filter(planes, 1, order=4)) > 1.15
    ):
        return ratio
    return 1.0


def _power_ratio(fine: Values, coarse: Values) -> float:
    """The power of one filtered image over that of another, in the quieter patches."""
    shape = np.minimum(fine.shape, coarse.shape)[1:]
    if shape.min() < 13:
        return 1.0
    rows, columns = np.minimum(shape, 32)
    down, across = shape // (rows, columns)
    powers = []
    for image in (fine, coarse):
        top, left = (image.shape[1:] - shape) // 2
        squares = image[:, top : top + down * rows, left : left + across * columns] ** 2
        powers.append(
            np.fmax(squares, 0).reshape(-1, rows, across, columns).sum(axis=1).sum(axis=2).ravel()
        )
    noisy = powers[0] > 1e-3 * np.median(powers[0])
    return float(np.percentile(powers[1][noisy] / powers[0][noisy], 25)) if noisy.any() else 1.0


def ratio_to(noise: Noise, curve: Curve | None) -> float:
    """`Curve.ratio` of a curve in the image's units."""
    return 1.0 if curve is None else curve.in_units_of(noise).ratio(isinstance(noise, Poisson))


def variance_ratio(data: Values, poisson: bool) -> float:
    """`Curve.ratio` of a batch in noise units."""
    curve = variance_curve(clean_planes(data))
    return 1.0 if curve is None else curve.ratio(poisson)
