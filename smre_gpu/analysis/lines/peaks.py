"""The peaks of a profile, fitted to the raw photons through the PSF."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage, optimize, signal

from smre_gpu.analysis.lines.band import Sums
from smre_gpu.core.arrays import Array

_KNOTS = 12.0
"""In widths of the PSF. The background is straight between knots that lie at least so far apart."""
_NARROWEST = -0.12
"""The least variance, as a share of the PSF's width squared. At 0, intervals would not hold."""
_FLOOR = 0.1
"""Photons that keep an empty step from weighing too much."""


@dataclass(frozen=True)
class Peaks:
    values: Array
    errors: Array
    """A row for each peak: its light per pixel of the band's width, its position, its variance."""


def fitted_peaks(
    sums: Sums,
    poisson: bool,
    inflation: float,
    transfer: Callable[[Array], Array],
    psf_width: float,
    threshold: float,
) -> Peaks:
    """Each is a Gaussian ridge across the band. Those under `threshold` sigmas are dropped."""
    model = _Model(sums, transfer, psf_width)
    smooth = ndimage.gaussian_filter1d(sums.means, psf_width / 4)
    level = (np.maximum(smooth, _FLOOR) if poisson else 1) + sums.leaked / sums.pixels
    noise = np.sqrt(inflation * level / sums.pixels / psf_width)
    # A peak that an end of the line cuts must be fitted too, or it would distort the rest.
    wide = np.pad(smooth, 1, constant_values=np.quantile(smooth, 0.2))
    tops, shape = signal.find_peaks(wide, prominence=2.5 * np.pad(noise, 1, "edge"), width=0)
    tops -= 1
    variances = np.maximum(shape["widths"] ** 2 - psf_width**2, 0) / 5.55 + 0.1
    peaks = np.c_[1.5 * shape["prominences"] * shape["widths"], sums.positions[tops], variances]
    levels = np.full(len(model.background), max(np.quantile(smooth, 0.2), _FLOOR))
    while len(peaks):
        levels, peaks, covariance = model.fit(levels, peaks, poisson)
        errors = np.sqrt(inflation * np.abs(np.diag(covariance))[len(levels) :]).reshape(-1, 3)
        # A real peak's position is sharp, also when its light trades with the background.
        sigmas = np.sqrt(psf_width**2 / 5.55 + np.maximum(peaks[:, 2], 0))
        significance = np.maximum(peaks[:, 0] / errors[:, 0], sigmas / errors[:, 1])
        if significance.min() > threshold:
            return Peaks(peaks, errors)
        # Neighbours share their errors, so only the weaker of two goes at a time.
        peaks = peaks[
            (significance > threshold) | (significance > ndimage.minimum_filter1d(significance, 3))
        ]
    return Peaks(peaks, peaks)


def plain_fit(sums: Sums, variances: Array, peaks: Peaks, psf_width: float) -> tuple[Peaks, Array]:
    """The same peaks as Gaussians with no PSF, by plain least squares; and the fitted means.

    `variances` are those of the sums.
    """
    model = _Model(sums, np.ones_like, psf_width)
    start = peaks.values + np.array([0, 0, psf_width**2 / 5.55])
    levels = np.full(len(model.background), np.quantile(sums.means, 0.2))
    noise = np.sqrt(sums.pixels)
    found = model.least_squares(np.r_[levels, start.ravel()], noise, 0.05)
    influence = np.linalg.pinv(found.jac) / noise
    errors = np.sqrt(influence**2 @ variances)
    own = Peaks(*(a[len(levels) :].reshape(-1, 3) for a in (found.x, errors)))
    return own, model.at(found.x)[0] / sums.pixels


class _Model:
    def __init__(self, sums: Sums, transfer: Callable[[Array], Array], psf_width: float) -> None:
        self._sums, self._width, self._length = sums, psf_width, float(np.ptp(sums.positions))
        knots = np.linspace(
            sums.positions[0],
            sums.positions[-1],
            max(int(self._length / psf_width / _KNOTS) + 1, 2),
        )
        self.background = np.array(
            [np.interp(sums.positions, knots, k) for k in np.eye(len(knots))]
        )
        period = 1.3 * self._length + 16 * psf_width
        frequencies = np.arange(period / 2) / period
        self._waves = 2 * np.pi * frequencies
        gain = transfer(frequencies) * np.where(frequencies > 0, 2, 1) / period
        within = np.exp(-np.outer(self._waves**2, sums.spreads) / 2)
        self._series = gain[:, None] * within * np.exp(1j * np.outer(self._waves, sums.positions))

    def at(self, values: Array) -> tuple[Array, Array]:
        """The mean of each sum, and its derivatives."""
        levels, peaks = np.split(values, [len(self.background)])
        intensity, position, variance = peaks.reshape(-1, 3, 1).swapaxes(0, 1)
        fading = variance * self._waves**2 / 2
        slope, moved = np.exp(-np.clip(fading, 0, 30)), np.exp(-1j * position * self._waves)
        own = moved * (slope - np.minimum(fading, 0))
        spectra = (
            own,
            -1j * self._waves * own * intensity,
            -(self._waves**2) / 2 * moved * slope * intensity,
        )
        images = (np.stack(spectra, 1).reshape(len(peaks), -1) @ self._series).real
        mean = levels @ self.background + intensity[:, 0] @ images[::3]
        return mean * self._sums.pixels, np.vstack([self.background, images]) * self._sums.pixels

    def fit(self, levels: Array, peaks: Array, poisson: bool) -> tuple[Array, Array, Array]:
        """By least squares, weighted again and again by the fit, which ends at the likeliest."""
        sums, values = self._sums, np.r_[levels, peaks.ravel()]
        means = ndimage.uniform_filter1d(sums.totals, 3)
        for _ in range(3):
            variances = np.maximum(means, 0) + _FLOOR if poisson else sums.pixels
            noise = np.sqrt(variances + sums.leaked)
            found = self.least_squares(values, noise, _NARROWEST * self._width**2)
            values = found.x
            means = self.at(values)[0]
        scales = np.linalg.norm(found.jac, axis=0) + 1e-30
        information = found.jac.T @ found.jac / np.outer(scales, scales) + 1e-9 * np.eye(
            len(scales)
        )
        covariance = np.linalg.inv(information) / np.outer(scales, scales)
        return values[: len(levels)], values[len(levels) :].reshape(-1, 3), covariance

    def least_squares(self, values: Array, noise: Array, narrowest: float) -> Any:
        sums, knots = self._sums, len(self.background)
        # Left free, one of many peaks can widen until it stands in for the background.
        positions = values[knots + 1 :: 3]
        gaps = np.abs(positions[:, None] - positions) + np.diag(np.full(len(positions), np.inf))
        room = np.clip(gaps.min(axis=1), self._width, self._length / 2 + self._width)
        ones, ends = np.ones(len(positions)), sums.positions[[0, -1]] + (-1, 1)
        least = np.c_[1e-6 * ones, np.maximum(positions - room / 2, ends[0]), narrowest * ones]
        most = np.c_[np.inf * ones, np.minimum(positions + room / 2, ends[1]), (room / 2) ** 2]
        limits = (
            np.r_[np.full(knots, -np.inf), least.ravel()],
            np.r_[np.full(knots, np.inf), most.ravel()],
        )
        return optimize.least_squares(
            lambda v: (self.at(v)[0] - sums.totals) / noise,
            np.clip(values, *limits),
            lambda v: (self.at(v)[1] / noise).T,
            limits,
            x_scale="jac",
            ftol=1e-4,
            max_nfev=60,
        )
