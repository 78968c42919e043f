"""Signs that a detector does not behave as its noise model says."""

import math

import numpy as np
from scipy import ndimage

from smre_gpu.calibration.noise.samples import finite
from smre_gpu.calibration.noise.variance import Curve, Values, clean_planes, dark_dispersion
from smre_gpu.core.noise import Noise, Poisson
from smre_gpu.core.notes import Note, caution

_LEAST_CLIPPED = 0.01
"""A smaller share of clipped pixels does no visible harm."""
_PILE = 4
"""A clipped level holds this many times the pixels of each of the levels above it."""
_LEVELS_PER_PHOTON = 3
"""With fewer, a pile at the bottom is just the pixels that got no photon."""
_FALSE_GAINS, _MOSTLY_ZERO = (1.2, 1.7), 0.2
"""Variance over mean in the dark. The second is for what passes for counts, in which lone molecules
may flash."""
_SHORTFALL, _EXCESS = 0.85, 1.35
"""Limits on variance over mean. The upper is wider, since sharp detail adds to it."""
_ROUNDING_VARIANCE = 1.0
"""Where most pixels have less variance than one grey level squared, rounding distorts it."""
_CLEAR_OF_ROUNDING = 6.0
"""Where the bright parts have this much variance, only the dark is rounded, which does no harm."""
_SHORTEST_MARK = 10
_SIGMAS = 4
"""With fewer, one of the many ranges of brightness would depart by chance."""


def clipping(blocks: Values, noise: Noise) -> float:
    """The share of pixels that an analog detector cut off at its lowest value; 0 if none were."""
    values = finite(blocks)
    least = values.min()
    lowest = np.count_nonzero(values == least)
    if not _LEAST_CLIPPED < lowest / values.size < 1:
        return 0.0
    one_step = noise.gain if isinstance(noise, Poisson) else noise.sigma or 0.0
    above = values[(values > least) & (values < least + 0.9 * one_step)]
    levels = len(np.unique(above))
    piled = levels >= _LEVELS_PER_PHOTON and lowest > _PILE * len(above) / levels
    # Counts that were divided by a flat field have many levels too, but none just above zero.
    cut = piled and above.min() - least <= one_step / _LEVELS_PER_PHOTON
    return float(lowest / values.size) if cut or _is_subtracted(blocks, values, noise) else 0.0


def _is_subtracted(blocks: Values, values: Values, noise: Noise) -> bool:
    """Counts less their background are mostly 0, and the rest fall off smoothly from 1.

    Their noise passes for a gain. Under a true gain, single photons would make a peak or a gap.
    """
    none, one, two, three = (np.mean(values == count) for count in range(4))
    if not (none > max(_MOSTLY_ZERO, 1.5 * one) and one > 0.8 * two > 0.64 * three > 0):
        return False
    ratio, error = dark_dispersion(clean_planes(blocks))
    return values.min() == 0 and ratio - 2 * error > _FALSE_GAINS[noise == Poisson()]


def few_levels(values: Values, noise: Noise) -> bool:
    """Whether whole numbers are so coarse that rounding, and not the photons, makes their noise."""
    if not isinstance(noise, Poisson) or noise.gain >= 0.8 or np.any(values != np.rint(values)):
        return False
    typical, bright = noise.gain * (np.quantile(values, (0.75, 0.999)) - noise.offset)
    return bool(typical < _ROUNDING_VARIANCE and bright < _CLEAR_OF_ROUNDING)


def has_drawn_mark(blocks: Values, ceiling: float) -> bool:
    """Whether saturated pixels form a solid rectangle, as a scale bar does and no specimen can."""
    for plane in blocks.reshape(-1, *blocks.shape[-2:]) == ceiling:
        for box in ndimage.find_objects(ndimage.label(plane)[0]) if plane.any() else ():
            sides = plane[box].shape
            if plane[box].all() and min(sides) >= 2 and max(sides) >= _SHORTEST_MARK:
                return True
    return False


def departure_from_counts(curve: Curve, blurred: bool) -> Note | None:
    """Why data that pass for photon counts overall, given in photons, fail at some brightness."""
    ratios, count = curve.variances / np.maximum(curve.means, 1e-9), len(curve.means)
    # A bin of few photons says less than its number of pixels suggests.
    weights = 1 / (1 + 0.1 / np.maximum(curve.means, 1e-9))
    worst, found = float(_SIGMAS), None
    for length in {1, 2, max(count // 6, 1), max(count // 3, 1)}:
        for start in range(count - length + 1):
            run = slice(start, start + length)
            weight = weights[run].sum()
            ratio, error = ratios[run] @ weights[run] / weight, curve.error / math.sqrt(weight)
            # In the brightest bins, and anywhere without a blur, an excess may be the specimen's.
            trusted = ratio < _SHORTFALL or (
                ratio > _EXCESS and blurred and run.stop <= 0.85 * count
            )
            if trusted and (sigmas := abs(math.log(max(ratio, 1e-9))) / error) > worst:
                worst, found = sigmas, (ratio, curve.means[run].mean(), run.stop > 0.85 * count)
    if found is None:
        return None
    ratio, mean, brightest = found
    cause, advice = (
        ("detector dead time", "the brightest parts may be too dim, so record with less light")
        if ratio < 1 and brightest
        else ("adaptive illumination (RESCue, DyMIN)", "compare brightnesses with care")
    )
    photons = float(f"{mean:.2g}")
    return caution(
        "not poisson",
        f"the counts are not Poisson: at about {photons:g} photons their variance is {ratio:.2g} "
        f"times their mean, as with {cause}, so the confidence is approximate; {advice}",
    )
