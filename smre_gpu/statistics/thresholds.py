"""How many sigmas each window may deviate, for the truth to pass at a stated confidence."""

import math
from collections.abc import Sequence
from functools import lru_cache
from statistics import NormalDist

from smre_gpu.arrays import Shape
from smre_gpu.operators.windows import window_shape

_NORMAL = NormalDist()


def default_sides(shape: Shape) -> tuple[int, ...]:
    """Powers of two, up to windows of a few hundred pixels, and no longer than the image."""
    largest = {1: 64, 2: 16, 3: 8}[max(1, sum(length > 1 for length in shape))]
    return tuple(2**k for k in range(7) if 2**k <= min(largest, max(shape)))


def thresholds(shape: Shape, sides: Sequence[int], confidence: float) -> tuple[float, ...]:
    """One threshold per side. The sides share `1 - confidence` equally.

    >>> [round(z, 2) for z in thresholds((256, 256), (1, 16), 0.9)]
    [4.94, 4.68]
    """
    risk = (1 - confidence) / len(sides) / 2  # A window can fail either way.
    return tuple(scan_threshold(shape, window_shape(side, shape), risk) for side in sides)


@lru_cache(256)
def scan_threshold(shape: Shape, box: Shape, risk: float) -> float:
    """The level that the largest standardised sum over a moving `box` passes with `risk`."""
    threshold = 4.0
    for _ in range(8):
        tries = math.prod(
            1 + (n - k) * _fresh_share(threshold, k) for n, k in zip(shape, box, strict=True)
        )
        threshold = -_NORMAL.inv_cdf(max(risk / tries, 1e-300))
    return threshold


def _fresh_share(threshold: float, length: int) -> float:
    """How much of an independent try it is to slide a window by one pixel.

    Overlapping windows fail in clumps. This is Siegmund's approximation for the maximum of a
    moving sum, with Siegmund and Yakir's closed form for the overshoot correction.
    """
    if length == 1:
        return 1.0
    half = threshold / math.sqrt(2 * length)
    below = _NORMAL.cdf(half)
    overshoot = (below - 0.5) / (half * (half * below + _NORMAL.pdf(half)))
    # The approximation is for high thresholds, and undercounts at the low ones of tiny images.
    return min(1.0, (threshold**2 + 1) / length * overshoot)
