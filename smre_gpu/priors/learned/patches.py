"""Cutting out the neighbourhoods of failed places, so that a few of them cost little to correct."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy import ndimage

from smre_gpu.core.arrays import Array, Box, Shape, namespace, relative
from smre_gpu.solvers.convolution import Grid

_MOST_SHARE = 0.4
"""Past this share of the grid, patches save too little to be worth their overhead."""
_MOST_PATCHES = 400
"""Merging more would take longer than solving the whole image."""
_SIZE_RATIO = 1.5
"""Patches come in sizes this far apart, so that many can be solved as one batch."""


@dataclass(frozen=True)
class Patches:
    """Equally shaped boxes of one image's grid. Each is a small periodic `grid` of its own."""

    grid: Grid
    boxes: Sequence[Box]
    cores: Sequence[Box]
    """The part of each box whose data it answers for. Cores do not overlap."""

    def cut(self, image: Array) -> Array:
        return namespace(image).stack([image[(0, *box)] for box in self.boxes])

    def cut_cores(self, data: Array) -> Array:
        """The patches of an image, with NaN outside their cores."""
        batch = namespace(data).full((len(self.boxes), *self.grid.shape), math.nan, data.dtype)
        for k, (box, core) in enumerate(zip(self.boxes, self.cores, strict=True)):
            batch[(k, *relative(core, box))] = data[(0, *core)]
        return batch


def whole(grid: Grid) -> list[Patches]:
    everything = tuple(slice(0, length) for length in grid.shape)
    return [Patches(grid, [everything], [everything])]


def around(failed: Array, grid: Grid, margins: Shape) -> list[Patches]:
    """Patches that reach `margins` past each place in `failed`, a host mask on the grid."""
    cores = ndimage.find_objects(ndimage.label(failed)[0])
    if len(cores) > _MOST_PATCHES:
        return whole(grid)
    spans = np.array([[(part.start, part.stop) for part in core] for core in cores])
    spans = np.clip(spans + np.outer(margins, (-1, 1)), 0, np.array(grid.shape)[:, None])
    groups = defaultdict(list)
    for span in _merged(spans):
        groups[tuple(map(_rounded, span[:, 1] - span[:, 0], grid.shape))].append(span)
    if sum(math.prod(s) * len(group) for s, group in groups.items()) > _MOST_SHARE * failed.size:
        return whole(grid)
    return [_placed(shape, group, grid) for shape, group in groups.items()]


def _merged(spans: Array) -> list[Array]:
    """Boxes that do not overlap, and that hold the given ones."""
    done: list[Array] = []
    for span in spans:
        while touched := [
            k
            for k, other in enumerate(done)
            if (span[:, 0] < other[:, 1]).all() and (other[:, 0] < span[:, 1]).all()
        ]:
            all_of_them = np.array([span, *(done.pop(k) for k in reversed(touched))])
            span = np.stack(
                [all_of_them[..., 0].min(axis=0), all_of_them[..., 1].max(axis=0)], axis=1
            )
        done.append(span)
    return done


def _rounded(length: int, most: int) -> int:
    size = math.ceil(_SIZE_RATIO ** math.ceil(math.log(length, _SIZE_RATIO)))
    return int(min(scipy.fft.next_fast_len(size, real=True), most))


def _placed(shape: Shape, spans: list[Array], grid: Grid) -> Patches:
    boxes = []
    for span in spans:
        starts = np.clip((span.sum(axis=1) - shape) // 2, 0, np.subtract(grid.shape, shape))
        boxes.append(tuple(map(slice, starts.tolist(), (starts + shape).tolist())))
    sides = zip(shape, grid.shape, grid.frame, strict=True)
    frame = tuple(part if length == most else slice(0, length) for length, most, part in sides)
    cores = [tuple(slice(*ends) for ends in span.tolist()) for span in spans]
    return Patches(Grid.framing(shape, frame), boxes, cores)
