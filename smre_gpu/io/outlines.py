"""The geometry of ImageJ's outlines. Points are along y and x, from the corner of the image."""

import math
from collections.abc import Sequence

import numpy as np

from smre_gpu.core.arrays import Array, Shape
from smre_gpu.core.errors import InputError

_MOVE, _CLOSE = 0, 4
"""Steps of a Java path. Those between are curves with as many further points as their number."""
_ALONG_A_CURVE = np.linspace(0, 1, 65)[1:, None]
_FEWEST_ON_A_SPLINE, _KNOTS_BEYOND = 100, 7


def filled(polygons: Sequence[Array], shape: Shape) -> Array:
    """The pixels whose centres lie inside an odd number of them. A tie goes as in ImageJ."""
    flips = np.zeros((shape[0], shape[1] + 1), np.uint8)
    for points in polygons:
        if not np.isfinite(points).all():
            raise InputError("an ROI is damaged; save it again from the ROI Manager")
        ends = np.roll(points, -1, axis=0)
        first, last = np.sort(np.floor(np.c_[points[:, 0], ends[:, 0]] + 0.5).clip(0, shape[0])).T
        counts = (last - first).astype(int)
        edges = np.repeat(np.arange(len(points)), counts)
        rows = first[edges] + np.arange(len(edges)) - np.repeat(counts.cumsum() - counts, counts)
        (y, x), (height, width) = points[edges].T, (ends - points)[edges].T
        columns = np.floor(x + (rows + 0.5 - y) * width / height + 0.5 + 1e-8).clip(0, shape[1])
        np.bitwise_xor.at(flips, (rows.astype(int), columns.astype(int)), 1)
    return np.bitwise_xor.accumulate(flips, axis=1)[:, :-1].astype(bool)


def flattened(path: Array) -> list[Array]:
    """The polygons of a composite ROI."""
    polygons: list[list[Array]] = []
    at = 0
    try:
        while at < len(path):
            step = int(path[at])
            count = 0 if step == _CLOSE else max(step, 1)
            points = np.reshape(path[at + 1 : at + 1 + 2 * count], (count, 2))[:, ::-1]
            at += 1 + 2 * count
            if step == _MOVE:
                polygons.append([points])
            elif count:
                polygons[-1].append(_bezier([polygons[-1][-1][-1], *points]))
    except (ValueError, IndexError, OverflowError) as error:
        raise InputError("an ROI is damaged; save it again from the ROI Manager") from error
    return [np.vstack(parts).astype(float) for parts in polygons]


def _bezier(points: Sequence[Array]) -> Array:
    order, t = len(points) - 1, _ALONG_A_CURVE if len(points) > 2 else np.ones((1, 1))
    terms = (math.comb(order, k) * t**k * (1 - t) ** (order - k) * p for k, p in enumerate(points))
    return np.asarray(sum(terms))


def rounded_rectangle(corner: Array, sides: Array, diameter: float) -> Array:
    radii, quarters = np.minimum(diameter, sides) / 2, []
    for turn, far in enumerate(((1, 1), (1, 0), (0, 0), (0, 1))):
        angles = np.pi / 2 * (turn + np.r_[0, _ALONG_A_CURVE.ravel()])
        centre = corner + np.where(far, sides - radii, radii)
        quarters.append(centre + radii * np.c_[np.sin(angles), np.cos(angles)])
    return np.vstack(quarters)


def spline_through(points: Array, closed: bool) -> Array:
    """As Edit > Selection > Fit Spline draws it. The file holds only its knots."""
    from scipy.interpolate import CubicSpline  # It is slow to import.

    if len(points) < 2 or not np.isfinite(points).all():
        return points
    knots = np.vstack([points, points[:1]]) if closed else points
    lengths = np.linalg.norm(np.diff(knots, axis=0), axis=1)
    times = np.r_[0, np.cumsum(np.maximum(np.sqrt(lengths), 1e-3))]
    count = int(np.clip(lengths.sum() / 2, _FEWEST_ON_A_SPLINE, 1e6))
    if closed:  # ImageJ goes on round it for some knots, which is only nearly periodic.
        more = min(_KNOTS_BEYOND, len(points))
        laps, which = np.divmod(np.arange(-more, len(knots) + more), len(points))
        spline = CubicSpline(times[which] + laps * times[-1], points[which], bc_type="natural")
    else:
        spline = CubicSpline(times, knots, bc_type="natural")
    return np.asarray(spline(np.linspace(0, times[-1], count)))
