"""How much listed windows see of the same specimen: their Gram matrix through the blur."""

import itertools
import math
from functools import lru_cache

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy import ndimage

from smre_gpu.arrays import Array, Box, Shape, three_axes
from smre_gpu.backend.cpu.windows import pair_windows

_LONGEST_SIDE = 16
"""Longer windows are left to their own steps, as their tables would be large."""
_MOST_KINDS = 6
"""Of sides; the smallest are paired, and the table grows as the square of their number."""
_REACH = 18
"""Windows whose corners lie further apart than this, in pixels, are not paired."""
_FAINT = 0.08
"""Nor are those that correlate less than this."""
_LEAST_ROOM, _PAIRS_PER_PIXEL = 50_000, 2.0
"""A list with more pairs is still being sorted out, and pairs would cost it more than they save."""


def overlaps(
    corners: NDArray[np.int64],
    kinds: NDArray[np.int64],
    boxes: NDArray[np.int64],
    shape: Shape,
    kernel: Array,
) -> Array | None:
    """The larger entries off the diagonal, as a sparse matrix; `None` if they are too many.

    `corners` are ascending flat indices into a batch of volumes of `shape`. A window's sides are
    the row of `boxes` that `kinds` names, and it is left out where that is negative.
    """
    sides = boxes.max(axis=1)
    used = np.argsort(sides)[: min(_MOST_KINDS, np.count_nonzero(sides <= _LONGEST_SIDE))]
    if not len(used):
        return None
    numbers = np.full(len(boxes) + 1, -1)
    numbers[used] = np.arange(len(used))
    key = kernel.astype(np.float64).tobytes(), three_axes(kernel.shape, 1)
    tables = _tables(*key, tuple(map(tuple, boxes[used].tolist())))
    room = max(_LEAST_ROOM, int(_PAIRS_PER_PIXEL * math.prod(shape)))
    starts, neighbours, values = (
        np.zeros(len(corners) + 1, np.int32),
        np.empty(room, np.int32),
        np.empty(room),
    )
    arguments = (
        corners,
        numbers[kinds],
        np.zeros(tables.shape[2:4], np.int64),
        (shape[1], shape[2], shape[3]),
        tables,
        starts,
        neighbours,
        values,
    )
    if not pair_windows(*arguments):
        return None
    parts = values[: starts[-1]], neighbours[: starts[-1]], starts
    return scipy.sparse.csr_array(parts, shape=(len(corners),) * 2)


@lru_cache(4)
def _tables(kernel: bytes, shape: Shape, boxes: tuple[Shape, ...]) -> Array:
    """For each two boxes, their product after blurring, by the offset between their corners."""
    lengths, longest = [2 * n - 1 for n in shape], np.max(boxes, axis=0)
    spectrum = scipy.fft.rfftn(np.frombuffer(kernel).reshape(shape), lengths)
    product = np.fft.fftshift(scipy.fft.irfftn(np.abs(spectrum) ** 2, lengths))
    felt = tuple(
        slice(max(n - 1 - _REACH - k, 0), n + _REACH + k)
        for n, k in zip(shape, longest, strict=True)
    )
    product = np.pad(product[felt].astype(np.float32), [(k, k) for k in longest])
    tables = np.empty((len(boxes), len(boxes), *product.shape), np.float32)
    for (i, first), (j, second) in itertools.product(enumerate(boxes), repeat=2):
        table = product
        for axis, (a, b, most) in enumerate(zip(first, second, longest, strict=True)):
            steps = np.add.outer(np.arange(b), -np.arange(a)).ravel() + most
            weights = np.bincount(steps, minlength=2 * most + 1)
            table = ndimage.correlate1d(table, weights, axis, mode="constant")
        tables[i, j] = table
    centre = np.array(product.shape) // 2
    sizes = np.sqrt(np.diagonal(tables[(..., *centre)]))
    tables[tables < _FAINT * np.outer(sizes, sizes)[..., None, None, None]] = 0
    reach = np.minimum(np.abs(np.argwhere(tables.any(axis=(0, 1))) - centre).max(axis=0), _REACH)
    box: Box = tuple(map(slice, centre - reach, centre + reach + 1))
    return np.ascontiguousarray(tables[:, :, *box])
