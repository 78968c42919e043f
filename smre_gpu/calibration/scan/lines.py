"""Bidirectional scanning that is out of phase, which moves every other line sideways."""

import numpy as np

from smre_gpu.arrays import Array, Image, namespace, to_host
from smre_gpu.calibration.scan.detail import matchable
from smre_gpu.statistics.blocks import spread

_PIXELS = 100_000
"""Enough to see a shift of one pixel in a dim image, in a hundredth of a run."""
_SLAB = 33
"""Odd, so that each odd row has an even one on both sides."""
_MOST_SHIFT = 16
"""The search reaches this many pixels. A wider one needs wider margins."""
_SIGMAS = 5
"""Fewer would find fainter shifts, and warn of clean images."""
_DEPENDENT_PIXELS = 4
"""After smoothing, about this many neighbours share their noise."""


def find_line_shift(volumes: list[Image]) -> int:
    """How many pixels the odd rows lie to the right of the even ones; 0 unless that is certain."""
    shape = volumes[0].shape
    if len(shape) < 2 or shape[-2] < 5 or shape[-1] < 16:
        return 0
    detail = matchable(_slabs(volumes), 1)
    # A tilted structure moves as far toward one neighbour as away from the other, so it cancels.
    odd, between = detail[:, 1::2], (detail[:, :-1:2] + detail[:, 2::2]) / 2
    reach = min(_MOST_SHIFT, shape[-1] // 8)

    def moved(rows: Array, shift: int) -> Array:
        return rows[..., reach + shift : shape[-1] - reach + shift]

    def match(shift: int) -> float:
        """Taken both ways, so that what moves in and out at the edges cancels too."""
        pairs = (moved(odd, shift), moved(between, 0)), (moved(odd, 0), moved(between, -shift))
        return -float(sum(np.vdot(miss, miss) for miss in (a - b for a, b in pairs))) / 4

    shift = max(range(-reach, reach + 1), key=match)
    if not shift:
        return 0
    noise = (moved(odd, shift) - moved(between, 0)) * (
        moved(between, shift) - moved(between, -shift)
    )
    certain = match(shift) - match(-shift) > _SIGMAS * np.sqrt(_DEPENDENT_PIXELS * np.sum(noise**2))
    return shift if certain else 0


def _slabs(volumes: list[Image]) -> Array:
    """Runs of whole rows from all over the images, each starting at an even row."""
    *depth, height, width = volumes[0].shape
    rows = min(_SLAB, height - 1 + height % 2)
    wanted = max(_PIXELS // (rows * width), 1)
    tops = [2 * k for k in spread((height - rows) // 2 + 1, min(wanted, -(-height // rows)))]
    planes = [(volume, z) for volume in volumes for z in range(depth[0] if depth else 1)]
    slabs = []
    for k in spread(len(planes), min(max(wanted // len(tops), 1), len(planes))):
        volume, z = planes[k]
        plane = volume[(*[slice(z, z + 1)] * len(depth), slice(0, height), slice(0, width))]
        slabs += [plane.reshape(height, width)[top : top + rows] for top in tops]
    return to_host(namespace(plane).stack(slabs)).astype(np.float32)
