"""Deciding what is in an image: which objects the photons prove, and which shape each has.

Filaments are set aside first. Every other peak is a candidate, and so is every peak that the fitted
objects leave. Neighbours are fitted together, and the likelihood merges, splits or drops them.

Objects and the background beneath them are fitted in turn, since a background from the raw image
alone swallows the clusters at a cell's edge. It has least total variation, which keeps that edge.
Each fit may also scale the background and its neighbours, so their errors are in its intervals.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import spatial, special

from smre_gpu.analysis.objects.candidates import peaks_left_by, peaks_of, uncovered
from smre_gpu.analysis.objects.choosing import (
    are_significant,
    joined,
    one_or_two,
    significant_shapes,
)
from smre_gpu.analysis.objects.crowds import (
    LONGEST,
    as_one,
    crowds_among,
    gaps_to,
    groups_of,
    links,
)
from smre_gpu.analysis.objects.discs import with_discs, with_like_discs
from smre_gpu.analysis.objects.field import Field
from smre_gpu.analysis.objects.filaments import adjoin, filaments_through, outshine
from smre_gpu.analysis.objects.fitting import Patches, errors_of, fit
from smre_gpu.analysis.objects.shapes import HALF, HALF_Y, PHOTONS, POSITION
from smre_gpu.analysis.objects.sifting import WIDEST, are_bodies, in_a_halo, stand_out
from smre_gpu.core import progress
from smre_gpu.core.arrays import Array

_TRIALS_PER_PIXEL = 3
"""An object can have any position and size, which counts as about so many independent trials."""
_ROUGHLY = 15.0
"""In deviance. The first fit only gives the neighbours about the right light."""
_SEARCHES, _MERGES = 3, 3
"""The rounds of looking for peaks, and of merging in each. Later ones would find next to none."""
_PROGRESS = 0.15, 0.5, 0.65, 0.75
"""The share of the time that has passed before each search, and after them."""
_SWEEPS, _LAST_SWEEPS = 2, 3
"""The rounds in which the objects and the background beneath them are found in turn."""
_FELT, _SAME_PEAK = 3.0, 0.8
"""In widths of the PSF. A new object changes the fits of those within the first, and two within the
second may be one."""
_MISFIT_SHARE = 0.25
"""No shape fits where the residue is this large a share of the object."""


@dataclass(frozen=True)
class Detection:
    objects: Array
    errors: Array
    shapeless: Array
    """Whether no shape fits. Such an object is round, with the light and moment of its parts."""
    counted: float
    uncounted: float
    """The light of the objects, and that of filaments, crowds and texture."""
    background: Array
    threshold: float
    """In standard errors."""


def detect_objects(field: Field, confidence: float) -> Detection:
    threshold = -special.ndtri((1 - confidence) / (_TRIALS_PER_PIXEL * field.data.size))
    peaks = peaks_of(field, threshold)
    first = uncovered(field, peaks, peaks[:0])
    seen, peaks = peaks[first], peaks[~first]
    if len(filaments := filaments_through(field, seen)):
        field = replace(field, filaments=field.intensity_of(filaments))
    objects, background, new = (
        seen[:0],
        field.first_background(),
        seen[outshine(field, seen, own=False)],
    )
    tried = objects
    for search in range(_SEARCHES):
        if not len(new):
            break
        before = len(objects)
        with progress.portion(*_PROGRESS[search : search + 2]):
            objects, background = _with(field, background, objects, new, threshold)
        background = field.background_under(objects, background)
        # A wide peak gets its turn where the fine ones on it were only noise.
        wide = uncovered(field, peaks, np.vstack([objects, filaments]))
        new, peaks = peaks[wide], peaks[~wide]
        if len(objects) > before and search < _SEARCHES - 1:
            left = peaks_left_by(
                field, objects, field.intensity_of(objects) + background, threshold
            )
            # A peak that the objects left before has had its chance.
            new = np.vstack([new, left[gaps_to(left, tried, field.psf.widths) >= _SAME_PEAK]])
            tried = left
        new = new[outshine(field, new) & ~adjoin(field, new, filaments)]
    objects = objects[outshine(field, objects) & ~are_bodies(field, background, objects)]
    objects = with_like_discs(field, background, objects[~in_a_halo(field, objects, seen)])
    with progress.portion(_PROGRESS[-1], 1):
        return _measured(field, background, objects, filaments, threshold)


def _with(
    field: Field, background: Array, known: Array, new: Array, threshold: float
) -> tuple[Array, Array]:
    """The objects that are left when some candidates join the `known` ones, and the background."""
    objects = np.vstack([known, new])
    # A rod may have stood for a pair with one of the new ones, so it starts again as a round one.
    open_ = gaps_to(objects, new, field.psf.widths) < _FELT
    objects[open_, HALF] = 0
    peaks = objects.copy()
    for sweep in range(_SWEEPS):
        progress.report(sweep / _SWEEPS / 2)
        patches = Patches.of(field, background, objects, open_)
        objects[open_] = fit(patches, patches.start, 0, _ROUGHLY).objects[:, 0]
        background = field.background_under(objects, background)
    kept = field.stays(peaks, objects) | (np.arange(len(objects)) < len(known))
    kept &= outshine(field, objects)
    bodies = are_bodies(field, background, objects)
    objects, open_ = objects[kept & ~bodies], open_[kept & ~bodies]
    background = field.background_under(objects, background) if bodies.any() else background
    # Two candidates on one object would each make the other look needless, so merging comes first.
    objects, open_ = _merged(field, background, objects, open_)
    progress.report(0.7)
    testing = open_ & ~objects[:, HALF_Y:].any(axis=1)
    while testing.any():
        shapes, significant = significant_shapes(
            Patches.of(field, background, objects, testing), threshold
        )
        again = _brightest_of_several(field, objects[testing][~significant])
        objects = np.vstack([again, objects[~testing], shapes])
        testing = np.arange(len(objects)) < len(again)
    # Two may also have grown into the same rod, or moved onto the same peak.
    doubled = gaps_to(objects, objects, field.psf.widths, 2) < _SAME_PEAK
    objects, _ = _merged(field, background, objects, doubled | objects[:, HALF].any(axis=1))
    return with_discs(field, background, objects), background


def _brightest_of_several(field: Field, failed: Array) -> Array:
    """Those that overlap may have failed only for each other's sake, so one is tried alone."""
    positions, sizes = (
        failed[:, POSITION] / field.psf.widths,
        field.sizes(failed) / field.psf.widths,
    )
    pairs = spatial.KDTree(positions).query_pairs(WIDEST, output_type="ndarray")
    gaps = np.diff(positions[pairs], axis=1)[:, 0] / sizes[pairs].sum(axis=1)
    pairs = pairs[np.linalg.norm(gaps, axis=1) < 1]
    fainter = pairs[np.arange(len(pairs)), failed[pairs, PHOTONS].argmin(axis=1)]
    return failed[np.setdiff1d(pairs, fainter)]


def _merged(field: Field, background: Array, objects: Array, open_: Array) -> tuple[Array, Array]:
    """Each pair with no dip between is tried as one. Also gives which are `open_` to doubt."""
    tried = np.zeros((0, 3))
    for _ in range(_MERGES):
        pairs = links(field, objects)[0] if len(objects) > 1 else np.zeros((0, 2), int)
        lengths = 2 * field.psf.lateral(joined(objects[pairs])[:, HALF])
        # A rod that is too long to count would be given up with the crowds.
        pairs = pairs[open_[pairs].any(axis=1) & (lengths < 1.5 * LONGEST * field.psf.widths[2])]
        middles = objects[pairs][..., POSITION].mean(axis=1) / field.psf.widths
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
        both = objects[pairs[chosen]]
        rest = objects[~taken]
        tried = np.vstack([tried, middles[chosen]])
        trial = np.vstack([joined(both), rest])
        patches = Patches.of(field, background, trial, np.arange(len(trial)) < len(both))
        objects = np.vstack([rest, one_or_two(patches, both)])
        open_ = np.r_[open_[~taken], np.ones(len(objects) - len(rest), bool)]
    return objects, open_


def _measured(
    field: Field, background: Array, start: Array, filaments: Array, threshold: float
) -> Detection:
    """The last fits, with the neighbours that are left. Each crowd becomes a single row."""
    crowds = crowds_among(field, start) if len(start) else np.zeros(0, int)
    objects, errors, shapeless = start.copy(), np.full(start.shape, math.nan), crowds >= 0
    chosen = crowds < 0
    for sweep in range(_LAST_SWEEPS):
        progress.report(sweep / _LAST_SWEEPS)
        background = (
            field.background_under(objects, background) if sweep or not len(start) else background
        )
        if not chosen.any():
            break
        patches = Patches.of(field, background, objects, chosen)
        found = fit(patches, patches.start)
        # A fit in which it changed places with a neighbour would leave both on one peak.
        own = field.stays(objects[chosen], found.objects[:, 0], 0.5)[:, None]
        objects[chosen] = np.where(own, found.objects[:, 0], objects[chosen])
        errors[chosen] = errors_of(field, found)
        shapeless[chosen] = found.misfit > _MISFIT_SHARE
        if sweep == _LAST_SWEEPS - 2:
            # A lone object may have stood in for a background that is now known better.
            in_company = patches.start[:, 1:, PHOTONS].any(axis=1)
            chosen[chosen] = in_company | are_significant(patches, found, threshold)
            objects[~chosen & (crowds < 0), PHOTONS] = 0
    # An object whose centre lies beyond the frame only lights its edge, and gets no row.
    positions = objects[:, POSITION]
    inside = np.all((positions >= -0.5) & (positions <= np.array(field.data.shape) - 0.5), axis=1)
    kept = chosen & inside & ~are_bodies(field, background, objects)
    # What no shape fits may be only a bright neighbour's misfit, so its light is tested again.
    kept &= ~shapeless | (objects[:, PHOTONS] > threshold * errors[:, PHOTONS])
    faint = objects[:, PHOTONS] < threshold * errors[:, PHOTONS]
    texture = kept & faint & ~stand_out(field, background, objects)
    kept &= ~texture
    uncounted = filaments[:, PHOTONS].sum() + objects[texture | (crowds >= 0), PHOTONS].sum()
    counted = objects[kept, PHOTONS].sum()
    groups = groups_of(field, np.vstack([filaments, objects[crowds >= 0]]))
    groups += list(objects[kept & shapeless, None])
    plain = kept & ~shapeless
    objects = np.vstack([objects[plain], *(as_one(field, members) for members in groups)])
    errors = np.pad(errors[plain], [(0, len(groups)), (0, 0)], constant_values=math.nan)
    order = np.lexsort(objects[:, POSITION].T[::-1])
    return Detection(
        objects[order],
        errors[order],
        order >= plain.sum(),
        float(counted),
        float(uncounted),
        background,
        threshold,
    )
