"""Deciding what is in an image: which objects the photons prove, and which shape each has.

Every peak is a candidate, and so is every peak that the fitted objects leave. Neighbours are fitted
together, and the likelihood merges, splits or drops them.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
from scipy import spatial, special

from smre_gpu import progress
from smre_gpu.analysis.objects.background import glow_in
from smre_gpu.analysis.objects.candidates import peaks_left_by, peaks_of
from smre_gpu.analysis.objects.choosing import joined, one_or_two, proven_shapes
from smre_gpu.analysis.objects.crowds import as_one, crowds_among, links
from smre_gpu.analysis.objects.field import Batch, Drawing, Field
from smre_gpu.analysis.objects.fitting import Fit, Patches, fit
from smre_gpu.analysis.objects.misfit import flatness_of, misfit_of, vagueness_of
from smre_gpu.analysis.objects.shapes import HALF, LATERAL, PHOTONS, PLACE, VARIANCE
from smre_gpu.analysis.objects.smoothing import passed_by, sigmas_at
from smre_gpu.arrays import Array
from smre_gpu.backend.threads import run_at_once, thread_count

Value = TypeVar("Value")

_TRIALS_PER_PIXEL = 3
"""An object can have any place and size, which counts as about so many independent trials."""
_ROUGHLY = 15.0
"""In deviance. The first fit only gives the neighbours about the right light."""
_SEARCHES, _MERGES = 3, 3
"""The rounds of looking for peaks, and of merging in each. Later ones would find next to none."""
_SWEEPS = 2
"""The rounds in which the objects and the glow beneath them are found in turn."""
_FELT = 3.0
"""In widths of the PSF. A new object changes the fits of those that are this near."""
_MISFIT_SHARE = 0.25
"""No shape fits where the residue is this large a share of the object."""
_GLOWING = 16.0
"""The deviance that an uneven background must gain over a sloping one."""
_WIDEST = 7.0
"""Anything wider than so many widths of the PSF is a body or a patch of background."""


@dataclass(frozen=True)
class Census:
    objects: Array
    errors: Array
    shapeless: Array
    """Whether no shape fits. Such an object is round, with the light and moment of its parts."""
    in_crowds: float
    """The light of the filaments and crowds that could not be counted."""


def take_census(field: Field, confidence: float) -> Census:
    threshold = -special.ndtri((1 - confidence) / (_TRIALS_PER_PIXEL * field.data.size))
    new = peaks_of(field, threshold)
    objects, glow, drawing = new[:0], np.zeros_like(field.data), Drawing(field)
    for search in range(_SEARCHES):
        progress.report(0.15 + 0.25 * search)
        if not len(new):
            break
        objects, before = _with(field, drawing, glow, objects, new, threshold), len(objects)
        rest = drawing.rest_after(objects)
        glow = glow_in(rest, field.blur.widths)
        if len(objects) <= before or search == _SEARCHES - 1:
            break
        new = peaks_left_by(field, objects, rest - glow, drawing.light + glow, threshold)
    return _measured(field, glow, objects, threshold)


def _with(
    field: Field, drawing: Drawing, glow: Array, known: Array, new: Array, threshold: float
) -> Array:
    """The objects that are left when some candidates join those that are `known`."""
    objects = np.vstack([known, new])
    # A rod may have stood for a pair with one of the new ones, so it starts again as a round one.
    open_ = _near(field, objects, new)
    objects[open_, HALF] = 0
    peaks = objects.copy()
    crowded = open_ & _near(field, objects, objects, 2)

    def roughly(batch: Batch) -> Fit:
        return fit(batch.patches, field.blur, batch.start, _ROUGHLY)

    for _ in range(_SWEEPS if crowded.any() else 1):
        for batch, rough in _each(field, glow, objects.copy(), crowded, roughly):
            objects[batch.numbers] = batch.placed(rough.objects[:, 0])
        glow = glow_in(drawing.rest_after(objects), field.blur.widths)
    kept = field.stays(peaks, objects) | (np.arange(len(objects)) < len(known))
    objects, open_ = objects[kept], open_[kept]
    # Two candidates on one object would each make the other look needless, so merging comes first.
    objects, open_ = _merged(field, glow, objects, open_)
    testing = open_ & ~objects[:, HALF].any(axis=1)
    proven = _each(
        field, glow, objects, testing, partial(proven_shapes, field, threshold=threshold)
    )
    objects = np.vstack([objects[~testing], *(found for _, found in proven)])
    # Two may also have grown into the same rod.
    return _merged(field, glow, objects, objects[:, HALF].any(axis=1))[0]


def _near(field: Field, objects: Array, others: Array, count: int = 1) -> Array:
    """Whether each has so many of the others within reach."""
    places, around = (own[:, PLACE] / field.blur.widths for own in (objects, others))
    return np.asarray(spatial.KDTree(around).query(places, [count])[0][:, 0] < _FELT)


def _merged(field: Field, glow: Array, objects: Array, open_: Array) -> tuple[Array, Array]:
    """Each pair with no dip between is tried as one. Also gives which are `open_` to doubt."""
    tried = np.zeros((0, 3))
    for _ in range(_MERGES):
        pairs = links(field, objects)[0] if len(objects) > 1 else np.zeros((0, 2), int)
        pairs = pairs[open_[pairs].any(axis=1)]
        middles = objects[pairs][..., PLACE].mean(axis=1) / field.blur.widths
        if len(tried) and len(pairs):
            fresh = spatial.KDTree(tried).query(middles)[0] > 0.25
            pairs, middles = pairs[fresh], middles[fresh]
        taken, chosen = np.zeros(len(objects), bool), []
        for number, pair in enumerate(pairs):
            if not taken[pair].any():
                taken[pair] = True
                chosen.append(number)
        if not chosen:
            break
        both, rest, tried = (
            objects[pairs[chosen]],
            objects[~taken],
            np.vstack([tried, middles[chosen]]),
        )
        trial = np.vstack([joined(both), rest])

        def decide(batch: Batch, both: Array = both) -> Array:
            return one_or_two(field, batch, both[batch.numbers])

        decided = _each(field, glow, trial, np.arange(len(trial)) < len(both), decide)
        objects = np.vstack([rest, *(found for _, found in decided)])
        open_ = np.r_[open_[~taken], np.ones(len(objects) - len(rest), bool)]
    return objects, open_


def _each(
    field: Field, glow: Array, objects: Array, chosen: Array, work: Callable[[Batch], Value]
) -> Iterator[tuple[Batch, Value]]:
    """The work on the chosen objects' patches, with a few batches in memory at a time."""
    batches = field.batches(objects, np.flatnonzero(chosen), glow)
    while some := list(itertools.islice(batches, 4 * thread_count())):
        yield from zip(some, run_at_once([partial(work, batch) for batch in some]), strict=True)


def _with_errors(field: Field, batch: Batch) -> tuple[Array, Array, Array]:
    """The glow also holds the foot of a wide object, so it is used only where it is needed."""
    found = fit(batch.patches.without_glow(), field.blur, batch.start)
    # The glow follows some of the noise, and gains up to this much by that alone.
    by_chance = 2 * passed_by(sigmas_at(field.blur, 1)) * batch.patches.data.shape[1]
    price = (_GLOWING + by_chance) * field.inflation(field.blur.width)
    if (uneven := np.flatnonzero(_unevenness(batch.patches, found) > price)).size:
        glowing = fit(batch.patches[uneven], field.blur, batch.start[uneven])
        better = glowing.deviance < found.deviance[uneven] - price
        for whole, part in zip(vars(found).values(), vars(glowing).values(), strict=True):
            whole[uneven[better]] = part[better]
    misfit = misfit_of(field, batch, found)
    errors = found.errors[:, 0] * np.sqrt(misfit.dispersion)[:, None]
    errors[:, VARIANCE] *= flatness_of(field, batch, found)
    errors[:, LATERAL] *= vagueness_of(field, found.objects[:, 0], errors)[:, None]
    return batch.placed(found.objects[:, 0]), errors, misfit.share > _MISFIT_SHARE


def _unevenness(patches: Patches, found: Fit) -> Array:
    """The most deviance that the glow could gain over an even background."""
    departure = patches.glow - patches.glow.mean(axis=1, keepdims=True)
    return np.sum(departure**2 / patches.variance(found.mean), axis=1)


def _measured(field: Field, glow: Array, start: Array, threshold: float) -> Census:
    """One last fit with the neighbours that are left. Each crowd becomes a single row."""
    crowds = crowds_among(field, start) if len(start) else np.zeros(0, int)
    objects, errors, shapeless = start.copy(), np.full(start.shape, math.nan), crowds >= 0
    # A wide object may outgrow the patch that its first size gave it, so it is fitted twice.
    chosen = crowds < 0
    for _ in range(2):
        for batch, found in _each(
            field, glow, objects.copy(), chosen, partial(_with_errors, field)
        ):
            objects[batch.numbers], errors[batch.numbers], shapeless[batch.numbers] = found
        chosen &= ~field.compact(objects)
    shapeless |= field.blur.total_widths(objects)[:, 2] > _WIDEST * field.blur.widths[2]
    # An object whose centre lies beyond the frame only lights its edge, and gets no row.
    places = objects[:, PLACE]
    inside = np.all((places >= -0.5) & (places <= np.array(field.data.shape) - 0.5), axis=1)
    kept, in_crowds = (
        (crowds < 0) & inside & field.stays(start, objects),
        objects[crowds >= 0, PHOTONS].sum(),
    )
    # What no shape fits may be only a bright neighbour's misfit, so its light must be proven again.
    kept &= ~shapeless | (objects[:, PHOTONS] > threshold * errors[:, PHOTONS])
    groups = list(np.flatnonzero(kept & shapeless)[:, None])
    groups += [np.flatnonzero(crowds == label) for label in np.unique(crowds[crowds >= 0])]
    for members in groups:
        kept[members[0]], objects[members[0]] = True, as_one(field, objects[members])
    order = np.flatnonzero(kept)[np.lexsort(objects[kept, PLACE].T[::-1])]
    return Census(objects[order], errors[order], shapeless[order], float(in_crowds))
