"""A few blocks that stand for a whole image, or for a whole series of them."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from smre_gpu.calibration.zero_fill import zero_fills
from smre_gpu.core.arrays import Array, Image, Shape, namespace, to_host
from smre_gpu.statistics.blocks import spread

_WHOLE_BELOW = 120_000
"""A smaller image is surveyed whole, as blocks would save nothing."""
_BLOCK = {2: (96, 96), 3: (12, 64, 64)}
"""Wide beside a PSF, and small enough for many to spread over the image."""
SURVEYED_PIXELS = 300_000
"""They give the gain to about a percent. More would slow every run."""
_MOST_IMAGES = 6
"""Time points or planes that are surveyed. Each has to be read."""


def survey(
    images: Sequence[Image],
    fills: bool = True,
    block: Shape | None = None,
    pixels: int = SURVEYED_PIXELS,
    whole_below: int = _WHOLE_BELOW,
) -> Array:
    """Blocks spread evenly over the images, in double precision.

    They are NaN where not finite and, with `fills`, where filled with zeros.
    """
    shape = images[0].shape
    block = (
        shape if math.prod(shape) <= whole_below else _fitted(block or _BLOCK[len(shape)], shape)
    )
    wanted = max(pixels // math.prod(block), 1)
    chosen = spread(len(images), min(wanted, _MOST_IMAGES))
    counts = [math.ceil(n / k - 0.25) for n, k in zip(shape, block, strict=True)]
    while math.prod(counts) > max(wanted // len(chosen), 1):
        counts[int(np.argmax(counts))] -= 1
    starts = [spread(n - k + 1, count) for n, k, count in zip(shape, block, counts, strict=True)]
    blocks = []
    for number, depth in itertools.product(chosen, starts[0]):
        # Files are read by whole planes, so take all of a slab's blocks from one reading of each.
        slabs = [slice(depth, depth + block[0])]
        if len(shape) == 3:
            slabs = [slice(z, z + 1) for z in range(depth, depth + block[0])]
        boxes = [
            tuple(slice(a, a + k) for a, k in zip(corner, block[1:], strict=True))
            for corner in itertools.product(*starts[1:])
        ]
        layers = []
        for slab in slabs:
            values = images[number][(slab, *(slice(0, n) for n in shape[1:]))]
            layers.append(namespace(values).stack([values[(slice(None), *box)] for box in boxes]))
        blocks.append(to_host(namespace(values).concatenate(layers, axis=1)))
    stored = np.concatenate(blocks)
    surveyed = stored.astype(np.float64)
    for k, filled in enumerate(zero_fills(stored) if fills else ()):
        if filled is not None:
            surveyed[k, filled] = np.nan
    if stored.dtype.kind == "f":
        surveyed[np.isinf(surveyed)] = np.nan
    return surveyed


def _fitted(most: Shape, shape: Shape) -> Shape:
    block = [min(n, k) for n, k in zip(shape, most, strict=True)]
    block[-1] = min(shape[-1], max(block[-1], math.prod(_BLOCK[2]) // math.prod(block[:-1])))
    return tuple(block)
