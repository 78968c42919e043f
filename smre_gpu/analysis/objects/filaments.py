"""Filaments, which cannot be counted. They are traced before anything is fitted."""

import math

import numpy as np
from scipy import ndimage, spatial

from smre_gpu.analysis.objects.crowds import ADJOINING, dips_between
from smre_gpu.analysis.objects.field import Field
from smre_gpu.analysis.objects.shapes import COLUMNS, HALF, PHOTONS, PLACE, VARIANCE
from smre_gpu.analysis.objects.smoothing import passed_by, sigmas_at
from smre_gpu.arrays import Array
from smre_gpu.backend.cpu.jit import compiled
from smre_gpu.psf.arrays import FWHM_PER_SIGMA

_SCALES = (1.0, 0.6), (1.7, 1.0), (2.9, 1.7)
"""In widths of the PSF: the unit of all lengths below, and the smoothing that goes with it."""
_POINTS, _STEP, _FLANK = 13, 0.5, 1.5
"""A piece of filament is six units long, and higher than both flanks all along."""
_WAYS, _BEND, _TILT = 24, 0.05, 0.12
_CLEAR = 3.0
"""Its mean height over the flanks, in standard errors of one point."""
_UNEVEN = 0.13
"""The dips along it, as a share of its height. A row of spots that can be told apart has more."""
_THICKEST = 1.9
"""A thicker one must be longer, or a wide spot would pass for one."""
_OUTSHINING = 1.5
"""An object on a filament must be this many times as bright as it, unlike a crossing."""


def filaments_through(field: Field, peaks: Array) -> Array:
    """As rows of round objects that overlap."""
    blur, pieces = field.blur, np.zeros((0, COLUMNS))
    for scale, smoothing in _SCALES:
        unit = blur.widths.clip(2) * (blur.deep, scale, scale)
        units, sigmas = unit.clip(1), sigmas_at(blur, smoothing)
        seeds = peaks[
            spatial.KDTree(pieces[:, PLACE] / units).query(peaks[:, PLACE] / units)[0] > 1
        ]
        found = np.zeros((len(seeds), 3, _POINTS, 5))
        noise = passed_by(sigmas) * field.inflation(blur.width)
        image, room = field.smoothed_at(smoothing), np.empty((_POINTS, 5))
        _trace(image, seeds[:, PLACE].copy(), unit, noise, field.poisson, found, room)
        points = found[found[..., 3] > 0]
        points = points[np.argsort(-points[:, 3], kind="stable")]
        new = np.zeros((len(points), COLUMNS))
        new[:, PLACE], new[:, PHOTONS] = points[:, :3], points[:, 3]
        seen = (points[:, 4] * unit[2]) ** 2 / (2 * np.pi)
        new[:, VARIANCE] = (seen - sigmas[2] ** 2 - (blur.widths[2] / FWHM_PER_SIGMA) ** 2).clip(0)
        new = _thinned(np.vstack([pieces, new]), len(pieces), units)
        pieces = np.vstack([pieces, _with_their_light(field, new, sigmas)])
    fresh = pieces
    while (adjoining := adjoin(field, peaks, fresh)).any():
        fresh, peaks = peaks[adjoining], peaks[~adjoining]
        pieces = np.vstack([pieces, _thinned(np.vstack([pieces, fresh]), len(pieces), blur.widths)])
    return pieces


def adjoin(field: Field, peaks: Array, pieces: Array) -> Array:
    """Where filaments bend, cross or end, their peaks lie on no arc. But no dip parts them."""
    tree, places = spatial.KDTree(pieces[:, PLACE] / field.blur.widths), peaks[:, PLACE]
    gaps, near = tree.query(places / field.blur.widths, 6, distance_upper_bound=ADJOINING)
    own, near = np.nonzero(np.isfinite(gaps))[0], pieces[near[np.isfinite(gaps)]]
    peak, piece, dips, errors = dips_between(field, places[own], near[:, PLACE])
    peak, piece = (light - _at(field.bodies, near) for light in (peak, piece))
    even = dips < np.hypot(_UNEVEN * np.minimum(peak, piece), 2 * errors)
    return np.isin(np.arange(len(peaks)), own[even & (peak < (1 + _OUTSHINING) * piece)])


def _thinned(points: Array, known: int, units: Array) -> Array:
    """Those after the `known` that lie clear of every earlier one."""
    tree, free = spatial.KDTree(points[:, PLACE] / units), np.ones(len(points), bool)
    for k in range(len(points)):
        if free[k]:
            near = np.array(tree.query_ball_point(tree.data[k], 1.2 if k < known else 0.7))
            free[near[near > max(k, known - 1)]] = False
    return points[known:][free[known:]]


def _with_their_light(field: Field, pieces: Array, sigmas: Array) -> Array:
    """They come with their heights, and get the light that gives those together."""
    if not len(pieces):
        return pieces
    lit, blur = pieces.copy(), field.blur
    lit[:, PHOTONS], widths = 1, blur.total_widths(pieces)
    passed = np.prod(widths / np.hypot(widths, FWHM_PER_SIGMA * sigmas), axis=1) * np.hypot(
        1, FWHM_PER_SIGMA * sigmas[2] / widths[:, 2]
    )
    lit[:, PHOTONS] = pieces[:, PHOTONS] / passed / _at(field.light_of(lit), pieces)
    return lit


def outshine(field: Field, objects: Array, own: bool = True) -> Array:
    """Whether each is clear of the filaments' light. A first guess has theirs beside its `own`."""
    if not np.ndim(field.filaments):
        return np.ones(len(objects), bool)
    steps = 0.75 * np.diag(field.blur.widths)[1:]
    around = objects[:, PLACE] + np.vstack([np.zeros(3), steps, -steps])[:, None]
    ends = objects[:, PLACE] + np.pad(objects[:, HALF], [(0, 0), (1, 0)]) * [[[-1]], [[1]]]
    places = np.vstack([around, ends]).transpose(2, 0, 1)
    beneath = ndimage.map_coordinates(field.filaments, places, order=1, mode="nearest").max(axis=0)
    return np.asarray(field.heights(objects) > (_OUTSHINING + (not own) / 2) * beneath)


def _at(image: Array, objects: Array) -> Array:
    return ndimage.map_coordinates(image, objects[:, PLACE].T, order=1, mode="nearest")


@compiled
def _sample(image: Array, z: float, y: float, x: float) -> float:
    """Within the nearest plane. Beyond the frame it is that at the edge."""
    plane, height, width = image[int(z + 0.5)], image.shape[1] - 1.001, image.shape[2] - 1.001
    y, x = 0 if y < 0 else height if y > height else y, 0 if x < 0 else width if x > width else x
    j, i = int(y), int(x)
    upper = plane[j, i] + (x - i) * (plane[j, i + 1] - plane[j, i])
    lower = plane[j + 1, i] + (x - i) * (plane[j + 1, i + 1] - plane[j + 1, i])
    return float(upper + (y - j) * (lower - upper))


@compiled
def _trace(
    image: Array, seeds: Array, unit: Array, noise: float, poisson: bool, found: Array, own: Array
) -> None:
    """For each seed the best arcs that end on it, have it in their middle, and begin on it.

    Each of their points is its place, its height and the arc's thickness.
    """
    for n in range(len(seeds)):
        for part in range(3):
            best = 0.0
            for trial in range(_WAYS * (9 if unit[0] else 3)):
                angle = math.pi * (trial % _WAYS) / _WAYS
                bend, tilt = trial // _WAYS % 3 - 1, (trial // (3 * _WAYS) + 1) % 3 - 1
                sine, cosine, seed = math.sin(angle), math.cos(angle), part * (_POINTS // 2)
                first = mean = variance = 0.0
                for turn in range(_POINTS):
                    k = (seed + 5 * turn) % _POINTS  # Far points come early, and end most trials.
                    along = _STEP * (k - seed)
                    aside = bend * _BEND * along**2 / (1 + (part != 1))
                    z = seeds[n, 0] + tilt * _TILT * along * unit[0]
                    y = seeds[n, 1] + (along * sine + aside * cosine) * unit[1]
                    x = seeds[n, 2] + (along * cosine - aside * sine) * unit[2]
                    mean = -math.inf if not -0.5 < z < len(image) - 0.5 else mean
                    if mean < -1e30 or not (-1 < y < image.shape[1] and -1 < x < image.shape[2]):
                        mean = 0
                        break
                    dy, dx = _FLANK * cosine * unit[1], -_FLANK * sine * unit[2]
                    crest, left = _sample(image, z, y, x), _sample(image, z, y + dy, x + dx)
                    right = _sample(image, z, y - dy, x - dx)
                    height = crest - (left if left > right else right)
                    spread = noise * (abs(crest) + noise if poisson else 1)
                    first = first if turn else height
                    if height < first / 4 - math.sqrt(spread):
                        mean = 0
                        break
                    own[k, 0], own[k, 1], own[k, 2], own[k, 3], own[k, 4] = z, y, x, height, crest
                    mean, variance = mean + height / _POINTS, variance + spread / _POINTS
                if mean <= best or mean**2 < _CLEAR**2 * variance:
                    continue
                dips = area = top = 0.0
                for k in range(2, _POINTS - 2):
                    dips += (own[k, 4] - (own[k - 2, 4] + own[k + 2, 4]) / 2) ** 2 / (_POINTS - 4)
                if dips > (_UNEVEN * mean) ** 2 + 1.5 * variance:
                    continue
                for k in range(_POINTS):
                    for side in range(-4, 5):
                        dy, dx = side * _STEP * cosine * unit[1], -side * _STEP * sine * unit[2]
                        value = _sample(image, own[k, 0], own[k, 1] + dy, own[k, 2] + dx)
                        area += value * (-3.5 if abs(side) == 4 else 1) * _STEP
                        top += value * (-0.5 if abs(side) == 4 else 1.0 * (side == 0))
                if not 0 < area < _THICKEST * top:
                    continue
                best = mean
                for k in range(_POINTS):
                    point = found[n, part, k]
                    point[0], point[1], point[2] = own[k, 0], own[k, 1], own[k, 2]
                    point[3], point[4] = top / _POINTS * (own[k, 3] / mean + 1) / 2, area / top
