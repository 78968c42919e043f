"""Filaments, which cannot be counted. They are traced before anything is fitted.

Fitted as spots, they would take nearly all of the time.
"""

import numpy as np
from scipy import ndimage, spatial

from smre_gpu.analysis.objects import arcs
from smre_gpu.analysis.objects.crowds import ADJOINING, dips_between, gaps_to, tips_of
from smre_gpu.analysis.objects.field import LIGHTLY, Field, passed_by, sigmas_at
from smre_gpu.analysis.objects.shapes import COLUMNS, PHOTONS, POSITION, VARIANCE
from smre_gpu.core.arrays import Array
from smre_gpu.psf.arrays import FWHM_PER_SIGMA

_STRETCHES = 1.0, 2.0
"""Short arcs follow bends, and long ones find faint filaments. Thick ones count as background."""
_OUTSHINING = 1.5
"""An object on a filament must be this many times as bright as it, unlike a crossing."""


def filaments_through(field: Field, peaks: Array) -> Array:
    """As rows of round objects that overlap."""
    pieces, widths = np.zeros((0, COLUMNS)), field.psf.widths
    for stretch in _STRETCHES:
        seeds = peaks[gaps_to(peaks, pieces, widths) > 1]
        new = _thinned(_on_arcs(field, seeds, stretch), pieces, widths.clip(2))
        pieces = np.vstack([pieces, _with_their_photons(field, new)])
    fresh = pieces
    while (adjoining := adjoin(field, peaks, fresh)).any():
        fresh, peaks = peaks[adjoining], peaks[~adjoining]
        pieces = np.vstack([pieces, _thinned(fresh, pieces, widths)])
    return pieces


def _on_arcs(field: Field, seeds: Array, stretch: float) -> Array:
    """Round objects, highest first, with their heights in place of their light."""
    psf, sigmas = field.psf, sigmas_at(field.psf, LIGHTLY)
    unit = psf.widths.clip(2) * (psf.deep, 1, 1)
    leak = np.array(field.leak_at(LIGHTLY), np.float32)
    noise = passed_by(sigmas) * field.inflation(psf.width), field.poisson, leak
    room = np.empty((arcs.POINTS, arcs.THICKNESS + 1))
    found, positions = np.zeros((len(seeds), 3, *room.shape)), seeds[:, POSITION].copy()
    arcs.trace(field.smoothed_at(LIGHTLY), noise, unit, stretch, positions, found, room)
    points = found[found[..., arcs.HEIGHT] > 0]
    points = points[np.argsort(-points[:, arcs.HEIGHT], kind="stable")]
    new = np.zeros((len(points), COLUMNS))
    new[:, POSITION], new[:, PHOTONS] = points[:, : arcs.HEIGHT], points[:, arcs.HEIGHT]
    seen = (points[:, arcs.THICKNESS] * unit[2]) ** 2 / (2 * np.pi)
    known = sigmas[2] ** 2 + (psf.widths[2] / FWHM_PER_SIGMA) ** 2
    new[:, VARIANCE] = (seen - known).clip(0)
    return new


def adjoin(field: Field, peaks: Array, pieces: Array) -> Array:
    """Where filaments bend, cross or end, their peaks lie on no arc. But no dip parts them."""
    tree, positions = spatial.KDTree(pieces[:, POSITION] / field.psf.widths), peaks[:, POSITION]
    gaps, near = tree.query(positions / field.psf.widths, 6, distance_upper_bound=ADJOINING)
    own, near = np.nonzero(np.isfinite(gaps))[0], pieces[near[np.isfinite(gaps)]]
    peak, piece, dips, errors = dips_between(field, positions[own], near[:, POSITION])
    peak, piece = (intensity - _at(field.bodies, near) for intensity in (peak, piece))
    even = dips < np.hypot(arcs.UNEVEN * np.minimum(peak, piece), 2 * errors)
    return np.isin(np.arange(len(peaks)), own[even & (peak < (1 + _OUTSHINING) * piece)])


def _thinned(new: Array, known: Array, unit: Array) -> Array:
    """Those that lie clear of the `known` and of every earlier one."""
    new = new[gaps_to(new, known, unit) > 1.2]
    tree, free = spatial.KDTree(new[:, POSITION] / unit), np.ones(len(new), bool)
    for k in range(len(new)):
        if free[k]:
            near = np.array(tree.query_ball_point(tree.data[k], 0.7))
            free[near[near > k]] = False
    return new[free]


def _with_their_photons(field: Field, pieces: Array) -> Array:
    """They come with their heights after the smoothing, and get the light that gives those."""
    if not len(pieces):
        return pieces
    lit, widths = pieces.copy(), field.psf.total_widths(pieces)
    lit[:, PHOTONS] = 1
    # A line is smoothed only across it and in depth.
    left = widths / np.hypot(widths, FWHM_PER_SIGMA * sigmas_at(field.psf, LIGHTLY))
    lit[:, PHOTONS] = pieces[:, PHOTONS] / (
        left[:, 0] * left[:, 1] * _at(field.intensity_of(lit), lit)
    )
    return lit


def outshine(field: Field, objects: Array, own: bool = True) -> Array:
    """Whether each is clear of the filaments' light. A first guess has theirs beside its `own`."""
    if not np.ndim(field.filaments):
        return np.ones(len(objects), bool)
    steps = 0.75 * np.diag(field.psf.widths)[1:]
    around = objects[:, POSITION] + np.vstack([np.zeros(3), steps, -steps])[:, None]
    positions = np.vstack([around, tips_of(objects).swapaxes(0, 1)]).transpose(2, 0, 1)
    beneath = ndimage.map_coordinates(field.filaments, positions, order=1, mode="nearest").max(
        axis=0
    )
    return np.asarray(field.heights(objects) > (_OUTSHINING + (not own) / 2) * beneath)


def _at(image: Array, objects: Array) -> Array:
    return ndimage.map_coordinates(image, objects[:, POSITION].T, order=1, mode="nearest")
