"""Which objects of a tile an earlier tile of its mosaic has listed already."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from smre_gpu.analysis.objects.table import Table
from smre_gpu.core.arrays import Array
from smre_gpu.io.record import Input

_SAME_FIELD = 0.25
"""Frames that lie under this share of their size apart show one field twice, and are no tiles."""


@dataclass(frozen=True, eq=False)
class Tile:
    """Along y and x, in micrometres on the stage, whose axes are taken to run as the image's."""

    corner: Array
    size: Array

    @classmethod
    def of(cls, described: Input) -> "Tile | None":
        """From a record's `input`, if it gives the place and the pixel size."""
        place, step = described.position_um, described.voxel_size_um
        if not {"Y", "X"} <= set(place) & set(step):
            return None
        pixels = dict(zip(described.axes, described.shape, strict=True))
        sides = [(place[a] - step[a] / 2, pixels[a] * step[a]) for a in "YX"]
        return cls(*np.transpose(sides))


def repeats_in(table: Table, tile: Tile, earlier: Sequence[Tile]) -> Array:
    """It goes by the frames, since no stage is exact enough to match object with object."""
    places = np.c_[table["stage_y_um"], table["stage_x_um"]]
    repeats = np.zeros(len(places), bool)
    for other in earlier:
        apart = np.abs(other.corner - tile.corner) > _SAME_FIELD * tile.size
        if np.allclose(other.size, tile.size) and apart.any():
            repeats |= np.all(
                (places >= other.corner) & (places < other.corner + other.size), axis=1
            )
    return repeats
