"""The period of a profile, where the raw photons prove one."""

import math
from collections.abc import Callable

import numpy as np
from scipy import ndimage, optimize, special

from smre_gpu.analysis.lines.band import Sums
from smre_gpu.core.arrays import Array
from smre_gpu.core.microscope import Interval

_FEWEST_PERIODS = 4
_FAINTEST = 0.05
"""No period is sought of which the PSF leaves less contrast than this."""
_OVERSAMPLING = 16
_TRIALS_PER_CYCLE = 3
"""A peak can lie between independent frequencies, so each counts as about so many trials."""
_OVERTONES = 4
_FEWEST_FREQUENCIES = 6
_CLUMPS = 1.4, 2.0, 2.8, 4.0, 5.6, 8.0, 11.0
"""The sigmas, in pixels, of those that are tried."""


def period_of(
    sums: Sums, variances: Array, transfer: Callable[[Array], Array], confidence: float
) -> Interval | None:
    """`variances` are those of the sums, and `transfer` gives the PSF's contrast by frequency.

    The periodogram's peak must stand out from the photons' noise, and also from the power that a
    label with no period leaves, which is grainy too.
    """
    length = float(np.ptp(sums.positions))
    frequencies = np.arange(_FEWEST_PERIODS * _OVERSAMPLING, _OVERSAMPLING * length / 2.5)
    frequencies = frequencies / (_OVERSAMPLING * length)
    passed = np.abs(transfer(frequencies)) ** 2
    frequencies, passed = (
        a[np.minimum.accumulate(passed) > _FAINTEST**2] for a in (frequencies, passed)
    )
    if len(frequencies) < _FEWEST_FREQUENCIES * _OVERSAMPLING:
        return None
    sigma = length / _FEWEST_PERIODS / 2
    totals, pixels = (ndimage.gaussian_filter1d(1.0 * a, sigma) for a in (sums.totals, sums.pixels))
    waves = np.exp(2j * np.pi * np.outer(frequencies, sums.positions))
    power = np.abs(waves @ (sums.totals - sums.pixels * totals / pixels)) ** 2 / variances.sum()
    trials, everywhere = _TRIALS_PER_CYCLE * len(power) / _OVERSAMPLING, np.ones(len(power), bool)
    top = int(np.argmax(power / _continuum(power, frequencies, passed, everywhere)[0]))
    # A strong peak raises the background round it, so an overtone can stand out more than it does.
    for order in range(_OVERTONES, 0, -1):
        near = np.flatnonzero(np.abs(frequencies - frequencies[top] / order) < 0.3 / length)
        if not len(near):
            continue
        best = top if order == 1 else int(near[power[near].argmax()])
        # Its own peak and those of its overtones are no part of the background.
        tones = frequencies[best] * np.arange(1, max(order, 2) + 1)[:, None]
        apart = np.abs(frequencies - tones).min(axis=0) * length
        continuum, known = _continuum(power, frequencies, passed, apart > 1.5)
        # The background is itself estimated, so the ratio follows an F distribution.
        # Both peaks must pass, or each order would be one more chance for noise.
        chance = trials * (1 + (power / continuum)[[best, top]].min() / known) ** -known
        if chance <= 1 - confidence and 0 < best < len(power) - 1:
            break
    else:
        return None
    near = np.flatnonzero(np.abs(frequencies - frequencies[best]) < 0.3 / length)
    top = near[power[near].argmax()]
    own = slice(max(top - 3, 0), top + 4)
    bend, slope, _ = np.polyfit(frequencies[own] - frequencies[top], power[own] / continuum[top], 2)
    if bend >= 0:
        return None
    centre = frequencies[top] - slope / (2 * bend)
    margin = min(-special.ndtri((1 - confidence) / 2) / math.sqrt(-2 * bend), centre / 2)
    return Interval(*(float(1 / f) for f in (centre, centre + margin, centre - margin)))


def _continuum(power: Array, frequencies: Array, passed: Array, used: Array) -> tuple[Array, float]:
    """The noise, plus a blurred specimen of clumps or with power at all scales, by Whittle's
    likelihood. Also how many independent values it is worth."""
    fits = []
    spectra = [(frequencies / frequencies.mean()) ** -slope for slope in (0, 1, 2)]
    spectra += [np.exp(-((2 * np.pi * sigma * frequencies) ** 2)) for sigma in _CLUMPS]
    for spectrum in spectra:
        shape = passed * spectrum

        def cost(logarithm: float, shape: Array = shape) -> float:
            model = 1 + math.exp(logarithm) * shape[used]
            return float(np.sum(np.log(model) + power[used] / model)) / _OVERSAMPLING

        found = optimize.minimize_scalar(cost, bounds=(-8, 25), method="bounded")
        fits.append((found.fun, 1 + math.exp(found.x) * shape))
    return min(fits, key=lambda fit: fit[0])[1], max(used.sum() / _OVERSAMPLING, 1.0)
