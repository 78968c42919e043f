"""What the photons prove in a patch: nothing, a round object, a long one or two.

Each choice is a likelihood ratio, which is scaled by how far the residue exceeds the noise.
"""

import numpy as np

from smre_gpu.analysis.objects.field import Field
from smre_gpu.analysis.objects.fitting import Fit, Patches, fit
from smre_gpu.analysis.objects.shapes import (
    HALF,
    LATERAL,
    PHOTONS,
    POSITION,
    RADIUS,
    VARIANCE,
)
from smre_gpu.core.arrays import Array
from smre_gpu.psf.arrays import FWHM_PER_SIGMA

_OBVIOUS = 10.0
"""An object with so many standard errors of light needs no test against the background alone."""
_WORTH_TRYING, _LONGER, _TWO = 6.0, 12.0, 6.0
"""In deviance: the sign of a direction at which other shapes are tried; the gain that makes a
round object long; and the further gain that makes a long one a pair."""
_OWN_INTENSITY = 0.1
_SAME_DEPTH = 0.1
"""In depths of the PSF. Two objects within this distance along z lie in one plane."""
_OF_A_ROD = 3**-0.5
"""Two points at this share of a rod's half have its second moment."""


def are_significant(patches: Patches, found: Fit, threshold: float) -> Array:
    """Whether each patch needs its own object."""
    own, dispersion = found.objects[:, 0], found.dispersion
    significant = own[:, PHOTONS] > _OBVIOUS * found.errors[:, 0, PHOTONS] * np.sqrt(dispersion)
    if (doubtful := ~significant).any():
        without = fit(patches[doubtful], found.objects[doubtful, 1:], 0)
        least = _inflation(patches.field, own) * (dispersion * threshold**2)[doubtful]
        significant[doubtful] = without.deviance - found.deviance[doubtful] > least
    return np.asarray(significant)


def significant_shapes(patches: Patches, threshold: float) -> tuple[Array, Array]:
    """For patches whose own object is round. Also gives which of them hold one."""
    field, plain = patches.field, fit(patches, patches.start)
    own, dispersion = plain.objects[:, 0], plain.dispersion
    inflation = _inflation(field, own)
    significant = are_significant(patches, plain, threshold) & field.stays(patches.start[:, 0], own)
    suspect = significant & (
        (abs(plain.direction) ** 2 > _WORTH_TRYING * inflation) | (dispersion > 1)
    )
    found = [own[significant & ~suspect]]
    if suspect.any():
        part, start = patches[suspect], plain.objects[suspect].copy()
        size, angle = np.maximum(start[:, 0, VARIANCE], 0.5), np.angle(plain.direction[suspect]) / 2
        way = np.c_[field.psf.aspect * np.cos(angle), np.sin(angle)]
        start[:, 0, HALF], start[:, 0, VARIANCE] = way * np.sqrt(4 * size)[:, None], size / 3
        long = fit(part, start)
        two = fit(part, np.hstack([ends_of(long.objects[:, 0]), long.objects[:, 1:]]), 2)
        long.deviance[_overrun(field, long.objects)] = np.inf
        found.append(_best(field, plain[suspect], long, two))
    return np.vstack(found), significant


def _overrun(field: Field, objects: Array) -> Array:
    """Whether each patch's rod has grown over a neighbour that keeps a light of its own."""
    rods, others = objects[:, :1], objects[:, 1:]
    offsets, halves = (others - rods)[..., LATERAL], rods[..., HALF]
    along = np.sum(offsets * halves, axis=2) / (np.sum(halves**2, axis=2) + 1e-9)
    on = field.psf.lateral(offsets - along[..., None] * halves) < field.psf.width / 2
    bright = others[..., PHOTONS] > _OWN_INTENSITY * rods[..., PHOTONS]
    return np.any(on & bright & (np.abs(along) < 1), axis=1)


def one_or_two(patches: Patches, pairs: Array) -> Array:
    """For patches whose own object is the rod that `joined` made of each of the `pairs`."""
    long = fit(patches, patches.start)
    two = fit(patches, np.hstack([pairs, patches.start[:, 1:]]), 2)
    start = long.objects.copy()
    start[:, 0, VARIANCE] += patches.field.psf.lateral(start[:, 0, HALF]) ** 2 / 6
    start[:, 0, HALF] = 0
    return _best(patches.field, fit(patches, start), long, two)


def joined(pairs: Array) -> Array:
    """For each pair, the rod that has its light, its centre and its extent."""
    shares = pairs[..., PHOTONS] / pairs[..., PHOTONS].sum(axis=1, keepdims=True)
    rods, offsets = np.sum(shares[..., None] * pairs, axis=1), np.diff(pairs[..., LATERAL], axis=1)
    signs = np.where(np.sum(offsets * pairs[..., HALF], axis=2, keepdims=True) < 0, -1, 1)
    along = offsets[:, 0] * np.sqrt(shares.prod(axis=1))[:, None] / _OF_A_ROD
    own = np.sum(shares[..., None] * signs * pairs[..., HALF], axis=1)
    rods[:, PHOTONS], rods[:, HALF] = pairs[..., PHOTONS].sum(axis=1), along + own / 4 + 1e-3
    rods[:, RADIUS:] = 0
    return rods


def ends_of(rods: Array) -> Array:
    ends = np.stack([rods, rods], 1)
    ends[..., LATERAL] += rods[:, None, HALF] * np.array([[-_OF_A_ROD], [_OF_A_ROD]])
    ends[..., PHOTONS], ends[..., HALF] = ends[..., PHOTONS] / 2, 0
    return ends


def _best(field: Field, plain: Fit, long: Fit, two: Fit) -> Array:
    first, second = two.objects[:, 0], two.objects[:, 1]
    scale = _inflation(field, plain.objects[:, 0]) * two.dispersion
    to_beat = np.minimum(plain.deviance - _LONGER * scale, long.deviance - _TWO * scale)
    errors = two.errors[:, :2, PHOTONS] * np.sqrt(two.dispersion)[:, None]
    real = np.all(two.objects[:, :2, PHOTONS] > 3 * errors, axis=1)
    pair = (two.deviance < to_beat) & _are_apart(field, first, second) & real
    is_long = ~pair & (long.deviance < plain.deviance - _LONGER * scale)
    choices = first, second, long.objects[:, 0], plain.objects[:, 0]
    chosen = pair, pair, is_long, ~pair & ~is_long
    return np.vstack([own[where] for own, where in zip(choices, chosen, strict=True)])


def _inflation(field: Field, objects: Array) -> float:
    return field.inflation(float(np.median(field.psf.total_widths(objects)[:, 2])))


def _are_apart(field: Field, first: Array, second: Array) -> Array:
    offsets = (first - second)[:, POSITION]
    # Two objects that run into each other are one that our shapes do not have.
    variances = np.array([first[:, VARIANCE], second[:, VARIANCE]]) + field.psf_excess
    widths = FWHM_PER_SIGMA * np.sqrt(variances.clip(0))
    separate = np.hypot(offsets[:, 0], field.psf.lateral(offsets[:, 1:])) > 0.6 * widths.sum(axis=0)
    # Our long shape lies in a plane, so one object that tilts through the planes would pass for
    # two. Such a pair must be a whole width of the PSF apart.
    in_widths = np.abs(offsets) / field.psf.widths
    return separate & ((in_widths[:, 0] < _SAME_DEPTH) | (np.linalg.norm(in_widths, axis=1) > 1))
