"""The blocks that stand for a whole image: choosing, weighting and splitting them."""

import math

import numpy as np

from smre_gpu.core.arrays import Array, Shape


def informative(blocks: Array, pixels: float) -> Array:
    """Which blocks to use, about `pixels` in all, drawn in proportion to their contrast."""
    count = min(max(round(pixels / blocks[0].size), 1), len(blocks))
    known = blocks if np.isfinite(blocks).all() else np.nan_to_num(blocks)
    contrast = known.reshape(len(blocks), -1).std(axis=1) + 1e-30
    free = list(np.argsort(contrast, kind="stable"))
    chosen = []
    for share in (np.arange(count)[::-1] + 0.5) / count:
        totals = np.cumsum(contrast[free])
        chosen.append(free.pop(int(np.searchsorted(totals, share * totals[-1]))))
    return np.sort(chosen)


def fading(shape: Shape) -> Array:
    """Weights that fall to zero at a block's edges, which would otherwise pass for fine detail."""
    fades = (np.minimum(2 * np.sin(np.linspace(0, np.pi, n + 2)[1:-1]), 1) for n in shape)
    return np.asarray(math.prod(np.ix_(*fades))) ** 2


def spread(length: int, count: int) -> list[int]:
    """Up to `count` indices, evenly over `range(length)`."""
    if count == 1:
        return [(length - 1) // 2]
    return sorted({round(k * (length - 1) / (count - 1)) for k in range(count)})


def split(data: Array, poisson: bool, share: float) -> tuple[Array, Array, float]:
    """From host data in noise units: `share` of the exposure and the rest, on one scale.

    Both are dimmer than `data` by the returned factor. The first has the noise of its model.
    """
    rng, measured = np.random.default_rng(0), ~np.isnan(data)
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
