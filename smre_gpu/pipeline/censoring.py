"""Saturated pixels, which say only that the light was at least so much."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage

from smre_gpu.core import progress
from smre_gpu.core.arrays import Array, any_of, namespace, to_host
from smre_gpu.physics.observation import Fit, Observation

_ROUNDS = 3
"""Each takes as long as a whole fit, and more would gain only where much is saturated."""
_LEAST_KEPT = 0.93
"""A count falls only slowly, or one poor fit would flatten its dome for good."""
_TRUST = 0.75
"""The share of the rim's slope that a dome has. Too high a dome would invent light."""
_STEEPEST, _WIDEST_DOME = 1.5, 4.0
"""The most slope of the logarithm for each pixel, and the radius beyond which an area may be a
plateau, and so gets ever less of a dome."""


def fit_censored(
    observed: Observation, saturated: Array, fit: Callable[[Observation], list[Fit]]
) -> tuple[list[Fit], Array]:
    """The fits, and the data that they were tested against.

    The pixels first get a dome that goes on from their rim. Then each gets the count that the fit
    expects of it, given that it reached the limit, as in the EM algorithm for censored data.
    """
    observed = replace(observed, gated=None)  # What saturation has cut off has no arrival times.
    xp, share, limit = namespace(observed.data), 1 / (_ROUNDS + 1), observed.data
    variance = xp.maximum(limit, 1) if observed.poisson else 1
    counts = xp.asarray(_domes(to_host(limit), to_host(saturated)))
    for k in range(_ROUNDS + 1):
        data = xp.where(saturated, counts, limit)
        pooled = None if observed.pooled is None else xp.where(saturated, counts, observed.pooled)
        with progress.portion(k * share, (k + 1) * share):
            fits = fit(replace(observed, data=data, pooled=pooled))
        mean = xp.stack([xp.asarray(one.fitted) for one in fits])
        # This is close to the mean of a normal distribution that is cut off below the limit.
        counts = (mean + limit) / 2 + ((mean - limit) ** 2 / 4 + 2 / math.pi * variance) ** 0.5
        counts = xp.maximum(counts, _LEAST_KEPT * data)
        if not any_of(saturated & ((counts - data) ** 2 > variance / 4)):
            break
    return fits, data


def _domes(data: Array, saturated: Array) -> Array:
    """A flat top would be restored as a ring. So the logarithm goes on inward as a parabola, with
    the slope that it has outside the rim, which is exact for a Gaussian spot."""
    domes = data.copy()
    planes = (a.reshape(-1, *(1, *data.shape[1:])[-2:]) for a in (domes, saturated))
    for plane, marked in zip(*planes, strict=True):
        labels = ndimage.label(marked)[0]
        for number, box in enumerate(ndimage.find_objects(labels), 1):
            near = tuple(slice(max(part.start - 2, 0), part.stop + 2) for part in box)
            own, values = labels[near] == number, plane[near]
            rim = values[ndimage.binary_dilation(own) & ~own & np.isfinite(values)]
            if own.sum() < 3 or not rim.size:
                continue
            slope = np.clip(2 * np.log(values[own][0] / max(np.median(rim), 1e-9)), 0, _STEEPEST)
            depth = ndimage.distance_transform_edt(own)[own] - 0.5
            radius = min(widest := depth.max() + 0.3, _WIDEST_DOME)
            slope *= radius / widest
            depth = np.minimum(depth, radius)
            values[own] *= np.exp(_TRUST * slope * (depth - depth**2 / (2 * radius)))
    return domes
