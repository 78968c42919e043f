"""Telling a detector's limit from the brightest pixel of a specimen."""

import numpy as np

from smre_gpu.arrays import Array


def saturation_level(image: Array) -> float | None:
    """The largest value, where so many pixels pile up at it that it must be a limit."""
    values = image
    if image.dtype.kind == "f" and not (finite := np.isfinite(image)).all():
        values = image[finite]
    if values.size == 0:
        return None
    highest = values.max()
    piled = int(np.count_nonzero(values == highest))
    if piled < 3 or piled == values.size:
        return None
    top, bottom = float(highest), float(values.min())
    just_below = values[(values < top) & (values > top - (top - bottom) / 8)]
    full_scale = top in {2.0**bits - 1 for bits in range(8, 17)}
    per_level = len(just_below) / max(len(np.unique(just_below)), 1)
    return top if full_scale or (len(just_below) and piled > 5 + 4 * per_level) else None
