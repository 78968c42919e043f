"""Deciding what is in an image: which objects the photons prove, and which shape each has."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
from scipy import special

from smre_gpu import progress
from smre_gpu.analysis.objects import shapes
from smre_gpu.analysis.objects.candidates import LONGEST, candidates
from smre_gpu.analysis.objects.field import Batch, Field
from smre_gpu.analysis.objects.fitting import SETTLED, Fit, fit
from smre_gpu.analysis.objects.shapes import FWHM_PER_SIGMA, HALF, LATERAL, PHOTONS, PLACE, VARIANCE
from smre_gpu.arrays import Array, block_sums
from smre_gpu.backend.threads import run_at_once, thread_count

Value = TypeVar("Value")

_TRIALS_PER_PIXEL = 3
"""An object can have any place and size, which counts as about so many independent trials."""
_ROUGHLY = 15.0
"""In deviance. The first fit only gives the neighbours about the right light."""
_OBVIOUS = 10.0
"""An object with so many standard errors of light needs no test against the background alone."""
_WORTH_TRYING, _LONGER, _TWO = 6.0, 12.0, 6.0
"""In deviance: the sign of a direction at which other shapes are tried; the gain that makes a
round object long; and the further gain that makes a long one a pair."""
_SAME_DEPTH = 0.1
"""In depths of the PSF. Two objects within this distance along z lie in one plane."""
_MISFIT_CHANCE, _MISFIT_SHARE = 1e-3, 0.15
"""No shape fits where the residue is this unlikely, and also this large a share of the object.
A bright object would otherwise fail for the least error in the PSF."""
_FLATTEST = 2.5
"""The error of a width is widened by at most this factor."""
_WIDEST = 7.0
"""Anything wider than so many widths of the PSF is a body or a patch of background."""


@dataclass(frozen=True)
class Census:
    objects: Array
    errors: Array
    shapeless: Array
    """Whether no shape fits."""


def take_census(field: Field, confidence: float) -> Census:
    threshold = -special.ndtri((1 - confidence) / (_TRIALS_PER_PIXEL * field.data.size))
    inflation = _inflation(field, field.blur.width)
    objects, filaments = candidates(field.data, field.poisson, field.blur, threshold, inflation)
    progress.report(0.2)
    peaks = objects.copy()
    for batch, rough in _each(field, peaks, filaments < 0, lambda b: _fit(field, b, _ROUGHLY)):
        objects[batch.numbers] = batch.placed(rough.objects[:, 0])
    stayed = _stays(field, peaks, objects)
    objects, filaments = objects[stayed], filaments[stayed]
    kept = filaments >= 0
    progress.report(0.4)
    proven = _each(field, objects, ~kept, lambda batch: _proven_shapes(field, batch, threshold))
    start = np.vstack([objects[kept], *(found for _, found in proven)])
    progress.report(0.8)
    labels = np.r_[filaments[kept], np.full(len(start) - np.count_nonzero(kept), -1)]
    return _measured(field, start, labels)


def _each(
    field: Field, objects: Array, chosen: Array, work: Callable[[Batch], Value]
) -> Iterator[tuple[Batch, Value]]:
    """The work on the chosen objects' patches, with a few batches in memory at a time."""
    batches = field.batches(objects, np.flatnonzero(chosen))
    while some := list(itertools.islice(batches, 4 * thread_count())):
        yield from zip(some, run_at_once([partial(work, batch) for batch in some]), strict=True)


def _fit(field: Field, batch: Batch, settled: float = SETTLED) -> Fit:
    return fit(batch.patches, field.blur, batch.start, settled)


def _stays(field: Field, start: Array, found: Array) -> Array:
    """A fit that leaves its peak follows the background or a neighbour's halo, and no object."""
    moved = np.abs(found - start)[:, PLACE]
    return np.all(moved <= np.maximum(field.blur.total_widths(start), 2), axis=1)


def _inflation(field: Field, width: float) -> float:
    return 1.0 if field.flicker is None else field.flicker.inflation(round(2 * width))


def _proven_shapes(field: Field, batch: Batch, threshold: float) -> Array:
    """What the photons prove in each patch: nothing, a round object, a long one or two."""
    blur, plain = field.blur, fit(batch.patches, field.blur, batch.start)
    own = plain.objects[:, 0]
    inflation = _inflation(field, float(np.median(blur.total_widths(own)[:, 2])))
    proven = own[:, PHOTONS] > _OBVIOUS * plain.errors[:, 0, PHOTONS]
    if (doubtful := ~proven).any():
        without = fit(batch.patches[doubtful], blur, plain.objects[doubtful, 1:])
        gain = without.deviance - plain.deviance[doubtful]
        proven[doubtful] = gain > inflation * threshold**2
    proven &= _stays(field, batch.start[:, 0], own)
    sign, way = _direction(field, batch, plain)
    suspect = proven & ((sign > _WORTH_TRYING * inflation) | _misfits(field, batch, plain))
    found = [batch.placed(own)[proven & ~suspect]]
    if suspect.any():
        parts = plain.objects[suspect], plain.deviance[suspect], way[suspect]
        found += _round_long_or_two(field, batch[suspect], *parts, inflation)
    return np.vstack(found)


def _round_long_or_two(
    field: Field, batch: Batch, plain: Array, deviance: Array, way: Array, inflation: float
) -> list[Array]:
    start, size = plain.copy(), np.maximum(plain[:, 0, VARIANCE], 0.5)
    start[:, 0, HALF], start[:, 0, VARIANCE] = way * np.sqrt(4 * size)[:, None], size / 3
    long = fit(batch.patches, field.blur, start)
    rod = long.objects[:, 0]
    ends = np.stack([rod, rod], 1)
    ends[..., LATERAL] += rod[:, None, HALF] * np.array([[-0.58], [0.58]])
    ends[..., PHOTONS], ends[..., HALF] = ends[..., PHOTONS] / 2, 0
    two = fit(batch.patches, field.blur, np.hstack([ends, long.objects[:, 1:]]))
    first, second = two.objects[:, 0], two.objects[:, 1]
    to_beat = np.minimum(deviance - _LONGER * inflation, long.deviance - _TWO * inflation)
    real = np.all(two.objects[:, :2, PHOTONS] > 3 * two.errors[:, :2, PHOTONS], axis=1)
    pair = (two.deviance < to_beat) & _are_apart(field, first, second) & real
    is_long = ~pair & (long.deviance < deviance - _LONGER * inflation)
    choices = (first, pair), (second, pair), (rod, is_long), (plain[:, 0], ~pair & ~is_long)
    return [batch.placed(objects)[chosen] for objects, chosen in choices]


def _are_apart(field: Field, first: Array, second: Array) -> Array:
    offsets = (first - second)[:, PLACE]
    # Two objects that run into each other are one that our shapes do not have.
    widths = FWHM_PER_SIGMA * np.sqrt(np.maximum([first[:, VARIANCE], second[:, VARIANCE]], 0))
    separate = np.linalg.norm(offsets, axis=1) > 0.6 * widths.sum(axis=0)
    # Our long shape lies in a plane, so one object that tilts through the planes would pass for
    # two. Such a pair must be a whole width of the PSF apart.
    in_widths = np.abs(offsets) / field.blur.widths
    return separate & ((in_widths[:, 0] < _SAME_DEPTH) | (np.linalg.norm(in_widths, axis=1) > 1))


def _direction(field: Field, batch: Batch, found: Fit) -> tuple[Array, Array]:
    """How clearly a round object's residue is drawn out, in deviance, and which way."""
    patches, own = batch.patches, found.objects[:, 0]
    _, y, x = np.indices(patches.shape).reshape(3, -1)
    offsets = (y - own[:, shapes.Y, None]) + 1j * (x - own[:, shapes.X, None])
    spread = field.blur.total_widths(own)[:, 2:] / FWHM_PER_SIGMA
    pattern = (
        offsets**2 * field.blur.light(own, patches.shape) / (1 + np.abs(offsets / spread / 3) ** 4)
    )
    weights = pattern / patches.variance(found.mean)
    score = np.nansum(weights * (patches.data - found.mean), axis=1)
    variance = np.sum(np.abs(weights * pattern), axis=1) / 2 + 1e-30
    angle = np.angle(score) / 2
    return np.abs(score) ** 2 / variance, np.stack([np.cos(angle), np.sin(angle)], 1)


def _misfits(field: Field, batch: Batch, found: Fit) -> Array:
    patches, side = batch.patches, max(round(0.75 * field.blur.width), 1)
    variance = np.nan_to_num(patches.variance(found.mean), posinf=0) * _inflation(field, side / 2)
    light = field.blur.light(found.objects[:, 0], patches.shape)
    residue, variance, light = (
        block_sums(a.reshape(-1, *patches.shape).sum(axis=1), side).reshape(len(a), -1)
        for a in (np.nan_to_num(patches.data - found.mean), variance, light)
    )
    near = (light > 0.01 * light.max(axis=1, keepdims=True)) & (variance > 0)
    squares = np.sum(near * residue**2 / (variance + 1), axis=1)
    unlikely = special.chdtrc(np.maximum(near.sum(axis=1), 1), squares) < _MISFIT_CHANCE
    excess = np.sum(near * (residue**2 - variance), axis=1)
    return unlikely & (excess > _MISFIT_SHARE**2 * np.sum(light**2, axis=1))


def _flatness(field: Field, batch: Batch, found: Fit) -> Array:
    """How many times flatter the likelihood is along the width than the shape itself implies.

    For an object with a sharp core and a halo, a narrow and a wide Gaussian fit about as well.
    Its width then scatters by this factor more, as the sandwich estimate of the variance says.
    """
    patches, own = batch.patches, found.objects[:, 0]
    step = np.zeros_like(own)
    step[:, VARIANCE] = 0.1 * (field.blur.total_widths(own)[:, 2] / FWHM_PER_SIGMA) ** 2
    here, wider, widest = (field.blur.light(own + k * step, patches.shape) for k in range(3))
    residue = np.nan_to_num(patches.data - found.mean) / patches.variance(found.mean)
    bend = np.sum(residue * (here - 2 * wider + widest), axis=1) / step[:, VARIANCE] ** 2
    variance = found.errors[:, 0, VARIANCE] ** 2 / _inflation(field, field.blur.width)
    return 1 / np.clip(1 - bend * variance, 1 / _FLATTEST, 1)


def _measured(field: Field, start: Array, filaments: Array) -> Census:
    """One last fit with the neighbours that are left. Each filament becomes a single row."""
    objects, errors, shapeless = start.copy(), np.full(start.shape, math.nan), filaments >= 0
    for batch, found in _each(field, start, filaments < 0, partial(_fit, field)):
        objects[batch.numbers], errors[batch.numbers] = (
            batch.placed(found.objects[:, 0]),
            found.errors[:, 0],
        )
        errors[batch.numbers, VARIANCE] *= _flatness(field, batch, found)
        shapeless[batch.numbers] = _misfits(field, batch, found)
    width = field.blur.width
    shapeless |= 2 * np.hypot(*objects[:, HALF].T) > LONGEST * width
    shapeless |= field.blur.total_widths(objects)[:, 2] > _WIDEST * width
    # An object whose centre lies beyond the frame only lights its edge, and gets no row.
    places = objects[:, PLACE]
    inside = np.all((places >= -0.5) & (places <= np.array(field.data.shape) - 0.5), axis=1)
    kept = (filaments < 0) & inside & _stays(field, start, objects)
    for label in np.unique(filaments[filaments >= 0]):
        members = np.flatnonzero(filaments == label)
        brightest = members[objects[members, PHOTONS].argmax()]
        kept[brightest], objects[brightest, PHOTONS] = True, objects[members, PHOTONS].sum()
    order = np.flatnonzero(kept)[np.lexsort(objects[kept, PLACE].T[::-1])]
    return Census(objects[order], errors[order], shapeless[order])
