"""Whether an image shows anything beyond its noise, as a negative control must not."""

import math

import numpy as np
from scipy import special

from smre_gpu.backend.devices import backend_of
from smre_gpu.core.arrays import Array, namespace, three_axes, total
from smre_gpu.core.noise import Flicker
from smre_gpu.solvers.convolution import Convolution, Grid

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
    """The even specimen for which `gain * specimen + background` has the light of `data`."""
    return _Squares(data, _SIDES[0]).level(background, gain)


class _Squares:
    """Sums over the measured pixels of an image's squares. Only they come to the host."""

    def __init__(self, data: Array, side: int) -> None:
        self._data, self.side = data, side
        self.sums, self.counts = self._of(data)

    def of(self, values: Array) -> Array:
        """For a number, or for an image like the data."""
        if not np.ndim(values):
            return values * self.counts
        xp = namespace(self._data)
        return self._of(xp.where(xp.isnan(self._data), math.nan, values))[0]

    def level(self, background: Array, gain: Array) -> float:
        intensity = self.sums.sum() - self.of(background).sum()
        return float(intensity / self.of(1.0 if gain is None else gain).sum())

    def _of(self, image: Array) -> Array:
        planes = image.reshape(-1, *three_axes(image.shape, 1)[1:])
        return backend_of(image).pixels.square_sums(planes, self.side)


def even_level(
    data: Array,
    poisson: bool,
    flicker: Flicker | None,
    pixels: int | None = None,
    background: Array = 0.0,
    gain: Array = None,
) -> float | None:
    """The `mean_level` of an image in noise units, if it has no texture and no spot.

    For a part of an image, `pixels` counts the whole, so that a spot needs the same proof there.
    """
    xp, first = namespace(data), _Squares(data, _SIDES[0])
    if not first.counts.any():
        return None
    level = first.level(background, gain)
    expected = background + (level if gain is None else level * gain)
    photons = None
    if poisson:
        photons = xp.maximum(expected, 0) if np.ndim(expected) else max(expected, 0)
    for side in _SIDES:
        squares = first if side == first.side else _Squares(data, side)
        variances = squares.of(1.0 if photons is None else photons)
        sums, inflation = squares.sums - squares.of(expected), _inflation(flicker, side)
        if not variances.any() or _scatter(sums, variances, poisson, inflation) > _SIGMAS:
            return None
    deviations = xp.where(xp.isnan(data), 0, data - expected)
    for sigma in _SPOT_SIGMAS:
        inflation = _inflation(flicker, round(3.5 * sigma))
        if _log_odds(deviations, sigma, photons, inflation, pixels or data.size) > math.log(_ODDS):
            return None
    return level


def _inflation(flicker: Flicker | None, length: int) -> float:
    return 1.0 if flicker is None else 1 + _FLICKER_MARGIN * (flicker.inflation(length) - 1)


def _scatter(sums: Array, variances: Array, poisson: bool, inflation: float) -> float:
    """By how many sigmas the sums over squares scatter more than noise does."""
    sums, variances = sums[variances > 0], variances[variances > 0] * inflation
    spread = 2 * len(sums) + (np.sum(inflation / variances) if poisson else 0)
    # The cube root makes the sum of squares about normal, even where there are few blocks.
    ratio = np.mean(sums**2 / variances)
    return float(3 * (np.cbrt(ratio) - 1) * len(sums) / math.sqrt(spread))


def _log_odds(
    deviations: Array, sigma: float, photons: Array | None, inflation: float, pixels: int
) -> float:
    """The mean, over all positions, of the likelihood ratio for a spot that is just bright enough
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
        usual = float(np.mean(photons))
        contrast = optimize.brentq(
            lambda c: usual * special.kl_div(1 + c * spot, 1).sum() - needed, 0, 1e15
        )
        weights = np.log1p(contrast * spot)
        if np.ndim(photons):
            on_noise = _filtered(photons, weights - contrast * spot)
        else:
            on_noise = photons * float(np.sum(weights - contrast * spot))
    ratios = (_filtered(deviations, weights) + on_noise) / inflation
    peak = float(ratios.max())
    return peak + math.log(float(total(namespace(ratios).exp(ratios - peak))) / pixels)


def _filtered(image: Array, kernel: Array) -> Array:
    """Zero lies past the edges."""
    grid = Grid(image.shape, kernel.shape, "open")
    return grid.crop(Convolution(kernel, grid.shape).apply(grid.embed(image, 0)))
