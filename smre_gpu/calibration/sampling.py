"""A few blocks that stand for a whole image, or for a whole series of them."""

import itertools
import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from smre_gpu.backend.arrays import Array, Box, Shape

_WHOLE_BELOW = 120_000
_BLOCK = {2: (96, 96), 3: (12, 64, 64)}
_SURVEYED_PIXELS = 300_000
_MOST_IMAGES = 6


class Image(Protocol):
    """An array, or something that reads parts of one from disk."""

    @property
    def shape(self) -> Shape: ...

    def __getitem__(self, box: Box, /) -> Array: ...


def survey(images: Sequence[Image]) -> Array:
    """Blocks spread evenly over the images, in double precision, with NaN where not finite."""
    shape = images[0].shape
    block = _block_shape(shape)
    wanted = max(_SURVEYED_PIXELS // math.prod(block), 1)
    chosen = _spread(len(images), min(wanted, _MOST_IMAGES))
    counts = [math.ceil(n / k - 0.25) for n, k in zip(shape, block, strict=True)]
    while math.prod(counts) > max(wanted // len(chosen), 1):
        counts[int(np.argmax(counts))] -= 1
    starts = [_spread(n - k + 1, count) for n, k, count in zip(shape, block, counts, strict=True)]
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
            layers.append(np.stack([values[(slice(None), *box)] for box in boxes]))
        blocks.append(np.concatenate(layers, axis=1))
    surveyed = np.concatenate(blocks).astype(np.float64)
    return np.where(np.isfinite(surveyed), surveyed, np.nan)


def informative(blocks: Array, pixels: int) -> Array:
    """Which blocks to use, about `pixels` in all, drawn in proportion to their contrast."""
    count = min(max(round(pixels / blocks[0].size), 1), len(blocks))
    contrast = np.nan_to_num(blocks).reshape(len(blocks), -1).std(axis=1) + 1e-30
    free = list(np.argsort(contrast, kind="stable"))
    chosen = []
    for share in (np.arange(count)[::-1] + 0.5) / count:
        totals = np.cumsum(contrast[free])
        chosen.append(free.pop(int(np.searchsorted(totals, share * totals[-1]))))
    return np.sort(chosen)


def _block_shape(shape: Shape) -> Shape:
    if math.prod(shape) <= _WHOLE_BELOW:
        return shape
    block = [min(n, k) for n, k in zip(shape, _BLOCK[len(shape)], strict=True)]
    block[-1] = min(shape[-1], max(block[-1], math.prod(_BLOCK[2]) // math.prod(block[:-1])))
    return tuple(block)


def _spread(length: int, count: int) -> list[int]:
    if count == 1:
        return [(length - 1) // 2]
    return sorted({round(k * (length - 1) / (count - 1)) for k in range(count)})
