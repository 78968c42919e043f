"""Manders' coefficients, extrapolated to no noise.

Each is the share of one channel's intensity above its threshold that lies where the other is above
its own. Thresholds make that no linear function of the counts. So more noise is added, and the
trend is followed back to none (Cook and Stefanski's SIMEX).
"""

import numpy as np
from scipy import ndimage

from smre_gpu.analysis.colocalization.pair import Pair
from smre_gpu.core.arrays import Array
from smre_gpu.core.microscope import Interval

_SMOOTHING = 0, 1.5, 1.5
_DRAWS, _ADDED = 8, np.array([0, 1, 2.5])
"""So many draws of noise are added, at these multiples of the image's own variance."""
_POWER = 0.75
"""The bias goes with the noise's size where both channels have the same edges, and with its
variance elsewhere. This lies between, and the interval allows for either."""
_BINS = 256
_CLEAR = 3.7
"""In sigmas of the noise, between the means above and below a threshold. With less, the
extrapolation fails."""


def manders(pair: Pair, sigmas: float) -> tuple[Interval, Interval] | None:
    """`None` where noise would set a threshold."""
    rng, mask = np.random.default_rng(0), pair.mask
    cover = ndimage.gaussian_filter(mask.astype(np.float32), _SMOOTHING, mode="constant")

    def smoothed(recorded: Array) -> Array:
        first, second = (
            ndimage.gaussian_filter(own, _SMOOTHING, mode="constant") / np.maximum(cover, 1e-3)
            for own in np.tensordot(pair.unmixing, recorded, 1)
        )
        if pair.shift.any():
            second = ndimage.shift(second, -pair.shift, order=1, mode="nearest")
        return np.array([first[mask], second[mask]])

    values, spreads = smoothed(pair.recorded), np.sqrt(np.maximum(pair.variances, 0))
    found = np.empty((len(_ADDED), _DRAWS, 2, 2))
    found[0] = _coefficients(values)
    for draw in range(_DRAWS):
        noise = smoothed(spreads * rng.standard_normal(spreads.shape, np.float32))
        if not draw and not all(map(_is_clear, values, noise)):
            return None
        for k, size in enumerate(np.sqrt(_ADDED[1:]).tolist(), 1):
            found[k, draw] = [_coefficients(values + way * size * noise) for way in (-1, 1)]
    means = found.mean(axis=(1, 2))
    value, low, high = (np.polyfit((1 + _ADDED) ** p, means, 1)[1] for p in (_POWER, 0.5, 1))
    errors = np.hypot(found[1].std(axis=(0, 1), ddof=1) * 1.5, (high - low) / 3)
    value = value.clip(0, 1)
    first, second = np.clip([value, value - sigmas * errors, value + sigmas * errors], 0, 1).T
    return Interval(*first.tolist()), Interval(*second.tolist())


def _is_clear(values: Array, noise: Array) -> bool:
    bright = values > _otsu(values)
    return bool(
        bright.any() and values[bright].mean() - values[~bright].mean() > _CLEAR * noise.std()
    )


def _coefficients(values: Array) -> list[float]:
    above = [own > _otsu(own) for own in values]
    both, shares = above[0] & above[1], []
    for own, bright in zip(values, above, strict=True):
        background = own[~bright].mean()
        shares.append(np.sum(own[both] - background) / (np.sum(own[bright] - background) + 1e-30))
    return shares


def _otsu(values: Array) -> float:
    """The threshold that parts the values best: midway between the means of both parts."""
    counts, edges = np.histogram(values, _BINS)
    centres = (edges[1:] + edges[:-1]) / 2 - values.mean()
    below = np.cumsum(counts)[:-1] / len(values)
    between = np.cumsum(counts * centres)[:-1] ** 2 / np.maximum(below * (1 - below), 1e-30)
    bright = values > edges[1 + between.argmax()]
    return float(values[bright].mean() + values[~bright].mean()) / 2 if bright.any() else np.inf
