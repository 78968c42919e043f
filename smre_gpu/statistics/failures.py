"""The windows that an image fails, and the places that they make up."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smre_gpu.arrays import Array, Box, Shape, namespace, to_host
from smre_gpu.operators.windows import window_shape
from smre_gpu.statistics.region import Region

_FEW = 3000
"""Up to this many windows of a side are quicker to paint one by one than by a filter."""


@dataclass(frozen=True)
class Failures:
    """The windows of one image that fail the test. All arrays are on the host."""

    shape: Shape
    corners: NDArray[np.int64]
    """A flat index for each window."""
    sides: NDArray[np.int64]
    excess: NDArray[np.float64]
    """How far each lies outside its interval, in half-widths. It is positive where the fit is too
    bright."""

    @classmethod
    def of(cls, region: Region, fitted: Array, least: float) -> "Failures":
        """The windows whose excess is over `least`, for a batch of one image."""
        xp, columns = namespace(fitted), [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        for number, excess, worst in region.scan(fitted):
            if worst[0] > least:
                corners = xp.flatnonzero(xp.abs(excess) > least)
                sides = np.full(corners.size, region.sides[number])
                columns.append((to_host(corners), sides, to_host(excess.reshape(-1)[corners])))
        return cls(region.shape, *(np.concatenate(parts) for parts in zip(*columns, strict=True)))

    @property
    def worst(self) -> float:
        return float(np.abs(self.excess).max(initial=0))

    def cover(self) -> NDArray[np.bool_]:
        """The pixels under any of the windows."""
        covered = np.zeros(self.shape, bool)
        for side in np.unique(self.sides):
            box, corners = window_shape(int(side), self.shape), self.corners[self.sides == side]
            if len(corners) <= _FEW:
                for corner in np.transpose(np.unravel_index(corners, self.shape)):
                    covered[tuple(map(slice, corner, corner + box))] = True
            else:
                marks = np.zeros(self.shape, bool)
                marks.flat[corners] = True
                origin = [(length - 1) // 2 for length in box]
                covered |= ndimage.maximum_filter(marks, box, mode="constant", origin=origin)
        return covered

    def places(self) -> Iterator[tuple[tuple[int, ...], Box]]:
        """Each connected group of windows, worst first: the centre of its worst, and its extent."""
        labels, _ = ndimage.label(self.cover())
        extents, order = (
            ndimage.find_objects(labels),
            np.argsort(-np.abs(self.excess), kind="stable"),
        )
        numbers, first = np.unique(labels.flat[self.corners[order]], return_index=True)
        for rank, number in sorted(zip(first, numbers, strict=True)):
            corner = np.unravel_index(self.corners[order[rank]], self.shape)
            box = window_shape(int(self.sides[order[rank]]), self.shape)
            yield (
                tuple(int(k + n // 2) for k, n in zip(corner, box, strict=True)),
                extents[number - 1],
            )
