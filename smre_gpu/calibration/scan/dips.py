"""A plane that got less light than its neighbours, as when a shutter opens late or a laser dips.

The PSF makes a specimen change smoothly from plane to plane, and it changes each part of the field
in its own way. A dip dims the whole field at once.
"""

import itertools

import numpy as np

from smre_gpu.arrays import Array, Image, namespace, to_host
from smre_gpu.statistics.blocks import spread

_NOTABLE = 0.82
"""A plane is named if it has under this share of the light that its neighbours lead one to
expect."""
_AT_AN_END = 0.65
"""The same for the first and the last plane, which have neighbours on one side only."""
_CELLS, _ROWS_PER_CELL = 5, 24
"""The field is compared in this many cells each way, and from at most so many rows of each."""
_AGREEING = 0.85
"""The share of the lit cells that must be dimmed, each by at least half as much as the whole."""
_SIGMAS = 6
_LEAST_LIGHT = 0.01
"""A plane with less is dark, and is taken to have this share."""


def find_dips(volume: Image, dark: float, gain: float) -> dict[int, float]:
    """The share of its light that each dim plane has. A photon adds `gain` to the value `dark`."""
    depth = volume.shape[0]
    if len(volume.shape) < 3 or depth < 4 or min(volume.shape[1:]) < 4 * _CELLS:
        return {}
    rows = spread(volume.shape[1], min(volume.shape[1], _CELLS * _ROWS_PER_CELL))
    light = np.array([_cell_sums(volume, z, np.array(rows), dark) for z in range(depth)]) / gain
    totals, found = light.sum(axis=1), {}
    for z in range(depth):
        expected, least = _expected(light, z), _AT_AN_END if z in (0, depth - 1) else _NOTABLE
        share, lit = totals[z] / max(expected.sum(), 1e-9), expected > 25
        missing = expected.sum() - totals[z]
        # A plane of zeros was not recorded at all, and is dealt with as such.
        if (
            0 < share < least
            and lit.sum() >= _CELLS
            and missing > _SIGMAS * np.sqrt(expected.sum())
        ):
            dimmed = light[z, lit] < expected[lit] * (1 + share) / 2
            if np.mean(dimmed) >= _AGREEING:
                found[z] = max(float(share), _LEAST_LIGHT)
    return found


def _expected(light: Array, z: int) -> Array:
    """Errs on the dim side: the dimmer neighbour's, or at an end what a steep rise would leave."""
    if 0 < z < len(light) - 1:
        return np.sqrt(np.maximum(light[z - 1], 0) * np.maximum(light[z + 1], 0))
    near, far = np.maximum(light[1:3] if z == 0 else light[-2:-4:-1], 1e-9)
    return near * np.minimum(near / far, 1) ** 2


def _cell_sums(volume: Image, z: int, rows: Array, dark: float) -> Array:
    """They are added up where the plane lies."""
    _, height, width = volume.shape
    plane = volume[slice(z, z + 1), slice(0, height), slice(0, width)][0]
    xp = namespace(plane)
    light = plane[xp.asarray(rows)].astype(np.float32) - np.float32(dark)
    if plane.dtype.kind == "f":
        light = xp.where(xp.isfinite(light), light, 0)
    ends = np.arange(_CELLS + 1) * len(rows) // _CELLS
    bands = to_host(xp.stack([light[a:b].sum(axis=0) for a, b in itertools.pairwise(ends)]))
    return np.add.reduceat(bands, np.arange(_CELLS) * width // _CELLS, 1).ravel()
