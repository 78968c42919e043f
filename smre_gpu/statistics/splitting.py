"""Two independent exposures from one, so that a fit to the first can be scored on the second."""

import math

import numpy as np

from smre_gpu.arrays import Array


def split(data: Array, poisson: bool, share: float, seed: int = 0) -> tuple[Array, Array, float]:
    """From host data in noise units: `share` of the exposure and the rest, on one scale.

    Both are dimmer than `data` by the returned factor. The first has the noise of its model.
    """
    rng, measured = np.random.default_rng(seed), ~np.isnan(data)
    odds = share / (1 - share)
    if poisson:
        counts = np.where(measured, data, 0)
        whole = np.floor(counts)
        kept = rng.binomial(whole.astype(np.int64), share).astype(np.float64)
        kept += (counts - whole) * (rng.random(data.shape) < share)
        return np.where(measured, kept, np.nan), (data - kept) * odds, share
    extra, factor = rng.normal(size=data.shape), math.sqrt(share)
    return (
        factor * (data + extra / math.sqrt(odds)),
        factor * (data - extra * math.sqrt(odds)),
        factor,
    )
