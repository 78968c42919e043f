"""Whether an image shows anything beyond its noise, as a negative control must not."""

import math

import numpy as np
from scipy import special

from smre_gpu.arrays import Array, block_sums
from smre_gpu.model.noise import Flicker

_SIDES = 16, 4, 64
"""Of the blocks whose scatter is measured. The first is the quickest to show a usual specimen."""
_SIGMAS = 3.5
_SPOT_SIGMAS = 1.2, 2.2, 4.5
"""The sizes of the spots that are looked for, in pixels."""
_FLICKER_MARGIN = 1.25
"""Flicker is only estimated, and may be this many times as strong."""
_ODDS = 10.0
"""One spot somewhere must be this many times as likely as none."""


def mean_level(data: Array, background: Array = 0.0, gain: Array = None) -> float:
    """The even specimen for which `gain * specimen + background` has the light of host `data`."""
    measured = ~np.isnan(data)

    def mean(values: Array) -> float:
        if not np.ndim(values):
            return float(values)
        return float(np.mean(values if measured.all() else values[measured], dtype=np.float64))

    return (mean(data) - mean(background)) / (1.0 if gain is None else mean(gain))


def even_level(
    data: Array,
    poisson: bool,
    flicker: Flicker | None,
    pixels: int | None = None,
    background: Array = 0.0,
    gain: Array = None,
) -> float | None:
    """The `mean_level` of a host image in noise units, if it has no texture and no spot.

    For a part of an image, `pixels` counts the whole, so that a spot needs the same proof there.
    """
    measured = ~np.isnan(data)
    if not measured.any():
        return None
    level = mean_level(data, background, gain)
    expected = background + (level if gain is None else level * gain)
    photons = np.maximum(expected, 0) if poisson else None
    variances = np.where(measured, np.float32(1 if photons is None else photons), np.float32(0))
    if not variances.any():
        return None
    deviations = np.where(measured, data - expected, 0)
    for side in _SIDES:
        if _scatter(deviations, variances, side, poisson, _inflation(flicker, side)) > _SIGMAS:
            return None
    for sigma in _SPOT_SIGMAS:
        inflation = _inflation(flicker, round(3.5 * sigma))
        if _log_odds(deviations, sigma, photons, inflation, pixels or data.size) > math.log(_ODDS):
            return None
    return level


def _inflation(flicker: Flicker | None, length: int) -> float:
    return 1.0 if flicker is None else 1 + _FLICKER_MARGIN * (flicker.inflation(length) - 1)


def _scatter(
    deviations: Array, variances: Array, side: int, poisson: bool, inflation: float
) -> float:
    """By how many sigmas the sums over blocks scatter more than noise does."""
    sums, variances = (block_sums(a, side) for a in (deviations, variances))
    sums, variances = sums[variances > 0], variances[variances > 0] * inflation
    spread = 2 * len(sums) + (np.sum(inflation / variances) if poisson else 0)
    # The cube root makes the sum of squares about normal, even where there are few blocks.
    ratio = np.mean(sums**2 / variances)
    return float(3 * (np.cbrt(ratio) - 1) * len(sums) / math.sqrt(spread))


def _log_odds(
    deviations: Array, sigma: float, photons: Array | None, inflation: float, pixels: int
) -> float:
    """The mean, over all places, of the likelihood ratio for a spot that is just bright enough
    to tell from noise. `photons` are those expected with no spot, as a number or an image."""
    from scipy import optimize, signal  # They are slow to import, and few images come this far.

    lateral = signal.windows.gaussian(2 * round(3 * sigma) + 1, sigma)
    spot = np.outer(lateral, lateral) if deviations.ndim > 1 else lateral
    if deviations.ndim == 3:
        spot = signal.windows.gaussian(2 * round(sigma) + 1, sigma / 2)[:, None, None] * spot
    needed = inflation * math.log(pixels + 1)
    if photons is None:
        weights = spot * math.sqrt(2 * needed / np.sum(spot**2))
        on_noise = -needed
    else:
        usual = np.mean(photons)
        contrast = optimize.brentq(
            lambda c: usual * special.kl_div(1 + c * spot, 1).sum() - needed, 0, 1e15
        )
        weights = np.log1p(contrast * spot)
        if np.ndim(photons):
            on_noise = signal.fftconvolve(photons, weights - contrast * spot, "same")
        else:
            on_noise = photons * np.sum(weights - contrast * spot)
    ratios = signal.fftconvolve(deviations, weights.astype(deviations.dtype), "same") + on_noise
    return float(special.logsumexp(ratios / inflation) - math.log(pixels))
