"""Telling a detector's limit from the brightest pixel of a specimen."""

from typing import NamedTuple

import numpy as np

from smre_gpu.core.arrays import Array, to_host

_FULL_SCALES = {2.0**bits - 1 for bits in range(8, 17)}


class Extremes(NamedTuple):
    """Of an image's finite pixels."""

    lowest: float = 0.0
    highest: float = 0.0
    finite: int = 0
    piled: int = 0
    """How many have the highest value."""

    @classmethod
    def of(cls, image: Array) -> "Extremes":
        """For a host image."""
        if image.dtype.kind == "f" and not (finite := np.isfinite(image)).all():
            image = image[finite]
        if image.size == 0:
            return cls()
        highest = image.max()
        piled = int(np.count_nonzero(image == highest))
        return cls(float(image.min()), float(highest), image.size, piled)


def saturation_level(image: Array, extremes: Extremes | None = None) -> float | None:
    """The largest value, where so many pixels pile up at it that it must be a limit."""
    bottom, top, finite, piled = extremes or Extremes.of(image)
    if piled < 3 or piled == finite:
        return None
    if top in _FULL_SCALES:
        return top
    # These two spare most images a search that could not succeed.
    if not _stands_out(piled, 1) or (image.dtype.kind != "f" and top - bottom <= 8):
        return None
    just_below = to_host(image[(image < top) & (image > top - (top - bottom) / 8)])
    levels = len(np.unique(just_below))
    return top if levels and _stands_out(piled, len(just_below) / levels) else None


def _stands_out(piled: int, per_level: float) -> bool:
    return piled > 5 + 4 * per_level
