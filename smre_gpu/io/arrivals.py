"""Arrival times in a few coarse bins, so that memory does not follow a file's thousands."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy import ndimage

from smre_gpu.core.arrays import Array, Box, to_host
from smre_gpu.core.notes import Note
from smre_gpu.core.recording import SPACE, Arrivals, Pixels, Recording, box_shape

MOST_BINS = 16
BINS_SUMMED = Note(
    "bins summed", "the bins of its lifetime histogram were summed to one intensity image"
)
_EVEN_SHARE = 0.25
"""So many of the bins are spread evenly in time, and the rest go where the dye's photons are."""
_RISEN, _SIGMAS = 0.02, 3.0
"""The pulse has begun where the histogram is this share of its peak above its floor, and surely."""
_AT_ONCE = 2**22


def coarse_edges(histogram: Array) -> Array:
    """The first fine bin of each coarse one, and the end. One edge lies just before the pulse."""
    if (count := len(histogram)) <= MOST_BINS:
        return np.arange(count + 1)
    side = max(count // 250, 1)
    smooth = ndimage.uniform_filter1d(np.nan_to_num(histogram).astype(float), side)
    floor = np.quantile(smooth, 0.1)
    dye = np.maximum(smooth - floor - math.sqrt(abs(floor) / side), 0) + 1e-30
    quiet = dye[: dye.argmax()] < max(_RISEN * dye.max(), _SIGMAS * math.sqrt(abs(floor) / side))
    start = max(int(np.flatnonzero(quiet).max(initial=-1)) + 2 - side, 0) * quiet.any()
    start = min(start, count - MOST_BINS)
    totals = np.cumsum(_EVEN_SHARE / (count - start) + (1 - _EVEN_SHARE) * dye[start:] / dye.sum())
    edges = [0, start] if start else [0]
    while (left := MOST_BINS + 1 - len(edges)) > 1:
        # Each takes its share of what is left, since a sharp peak can fill more than one.
        done = totals[edges[-1] - start - 1] if edges[-1] > start else 0
        wanted = start + 1 + int(np.searchsorted(totals, done + (totals[-1] - done) / left))
        edges.append(min(max(wanted, edges[-1] + 1), count - left + 1))
    return np.array([*edges, count])


def arrivals_from(
    image: Pixels,
    count: int,
    step: float | None,
    histogram: Callable[[], Array],
    read: Callable[[Array, Box], Array],
) -> Arrivals:
    """For `count` fine bins of `step` nanoseconds. `read` gives a box of the bins between edges."""
    edges = cache(lambda: coarse_edges(histogram()) if count > MOST_BINS else np.arange(count + 1))

    def counts(box: Box) -> Array:
        return read(edges()[box[0].start : box[0].stop + 1], box[1:])

    return Arrivals(Pixels((min(count, MOST_BINS), *image.shape), image.dtype, counts), edges, step)


def with_arrivals(entry: Recording, axis: str, step: float | None = None) -> Recording:
    """Its image becomes the sum along that axis, and its `arrivals` keep the bins."""
    index, count = entry.axes.index(axis), entry.count(axis)
    dtype = np.result_type(entry.dtype, np.int32 if entry.dtype.kind in "biu" else np.float32)

    def read(edges: Array, box: Box) -> Array:
        sums = np.zeros((len(edges) - 1, *box_shape(box)), dtype)
        for rows, first, part in _parts(entry, index, slice(edges[0], edges[-1]), box):
            own = np.searchsorted(edges, first + np.arange(len(part)), "right") - 1
            for k in np.unique(own):
                span = np.flatnonzero(own == k)
                sums[k][rows] += part[span[0] : span[-1] + 1].sum(axis=0, dtype=dtype)
        return sums

    def histogram() -> Array:
        """Of the first time point's middle plane."""
        sizes = (size for size in entry.sizes.items() if size[0] != axis)
        box = tuple(slice(0, n if a in "CSYX" else 1) for a, n in sizes)
        total = np.zeros(count)
        for _, first, part in _parts(entry, index, slice(0, count), box):
            total[first : first + len(part)] += np.nansum(part.reshape(len(part), -1), axis=1)
        return total

    spacing: dict[str, Any] = {name: size for name, size in entry.spacing.items() if name != axis}
    summed = entry.fixed(index, 0).reading(
        lambda box: read(np.array([0, count]), box)[0], dtype=dtype, spacing=spacing
    )
    arrivals = arrivals_from(summed.image, count, step, histogram, read) if count > 1 else None
    return replace(summed, arrivals=arrivals).noted(BINS_SUMMED)


def _parts(entry: Recording, index: int, bins: slice, box: Box) -> Iterator[tuple[Box, int, Array]]:
    """In the order of the file. Each is its place in the box, its first bin, and its bins."""
    shape, whole = box_shape(box), [slice(None)] * len(box)
    if set(entry.axes[index + 1 :]) & set(SPACE):
        step = max(_AT_ONCE // math.prod(shape), 1)
        spans = (slice(k, min(k + step, bins.stop)) for k in range(bins.start, bins.stop, step))
        parts = [(whole, span, list(box)) for span in spans]
    else:
        # Here the bins of a pixel lie together, so the box is read in runs of rows.
        axis = entry.axes.index("Y") if "Y" in entry.axes[:index] else 0
        step = max(_AT_ONCE * shape[axis] // (math.prod(shape) * (bins.stop - bins.start)), 1)
        parts = []
        for outer in np.ndindex(shape[:axis]):
            for k in range(0, shape[axis], step * math.prod(shape[:axis])):
                stop = min(k + step * math.prod(shape[:axis]), shape[axis])
                own = [*(slice(n, n + 1) for n in outer), slice(k, stop)]
                moved = [
                    slice(a.start + b.start, a.start + b.stop)
                    for a, b in zip(box, own, strict=False)
                ]
                parts.append((own, bins, [*moved, *box[len(own) :]]))
    for place, span, own in parts:
        values = to_host(entry.image[(*own[:index], span, *own[index:])])
        yield tuple(place), span.start, np.moveaxis(values, index, 0)


def in_memory(recording: Recording) -> Arrivals | None:
    """The arrivals of a recording whose image is an array, in the smallest type that holds them."""
    if (arrivals := recording.arrivals) is None:
        return None
    image, whole = to_host(recording.image), [slice(0, n) for n in arrivals.counts.shape]
    small = image.dtype.kind in "iu" and image.min() >= 0
    counts = np.empty(
        arrivals.counts.shape, np.min_scalar_type(image.max()) if small else image.dtype
    )
    for k in range(counts.shape[1] if counts.ndim > 3 else 1):
        box = (whole[0], slice(k, k + 1), *whole[2:]) if counts.ndim > 3 else tuple(whole)
        if (part := arrivals.counts[box]).min() < 0:
            counts = counts.astype(image.dtype, copy=False)
        counts[box] = part
    return Arrivals(counts, arrivals.edges.copy, arrivals.step)
