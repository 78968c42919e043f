"""Maximum likelihood for a few objects on the background, among neighbours, in many patches."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import spatial, special

from smre_gpu.analysis.objects import likelihood
from smre_gpu.analysis.objects.field import Field
from smre_gpu.analysis.objects.shapes import (
    BINS,
    COLUMNS,
    CORNER,
    LATERAL,
    PHOTONS,
    POSITION,
    SIDES,
    VARIANCE,
    PsfModel,
    X,
    Y,
    boxes_round,
)
from smre_gpu.backend.threads import run_at_once
from smre_gpu.core.arrays import Array
from smre_gpu.psf.arrays import FWHM_PER_SIGMA

SETTLED = 0.7
"""A step that would lower the deviance by less than this is the last."""
REACH = np.array([1.7, 2.3, 2.3])
"""A patch reaches this many widths of its object's image, to measure the background round it."""
_BINS_ACROSS = np.array([2.2, 3.2, 3.2])
"""A wide object's pixels are summed into bins, of which its width holds at least so many."""
_OVERLAPPING = 0.95
"""Objects are fitted together within this many times the sum of their images' widths."""
_MOST_TOGETHER = 3
"""Further neighbours keep the light that their own fit last gave them."""
_AT_ONCE = 64
_CHANCE = 1e-3
"""A residue that is less likely than this is not the photons' doing."""

_FLATTEST = 2.5
"""The error of a width is widened by at most this factor."""


@dataclass(frozen=True)
class Patches:
    """A box round each of some objects."""

    field: Field
    background: Array
    intensity: Array
    """That of all objects."""
    boxes: Array
    start: Array
    """(patch, object, column): its own, then those fitted with it, then zeros."""

    @classmethod
    def of(cls, field: Field, background: Array, objects: Array, chosen: Array) -> "Patches":
        psf, sizes, positions = field.psf, field.sizes(objects), objects[:, POSITION]
        own = np.flatnonzero(chosen)
        bins = np.maximum(np.sqrt(psf.total_widths(objects) * sizes)[own] // _BINS_ACROSS, 1)
        boxes = boxes_round(objects[own], REACH * sizes[own].clip(2), field.data.shape, bins)
        ranks = range(1, min(4 * _MOST_TOGETHER, len(objects)) + 1)
        _, near = spatial.KDTree(positions / psf.widths).query(
            positions[own] / psf.widths, [*ranks]
        )
        offsets = (positions[near] - positions[own, None]) / (sizes[near] + sizes[own, None])
        apart, inside = np.linalg.norm(offsets, axis=2), positions[near] - boxes[:, None, CORNER]
        extent = boxes[:, None, SIDES] * boxes[:, None, BINS]
        apart[np.any((inside < -1) | (inside > extent), axis=2)] = np.inf
        apart[(near == own[:, None]) | (objects[near, PHOTONS] == 0)] = np.inf
        rows, order = np.arange(len(own))[:, None], np.argsort(apart)[:, :_MOST_TOGETHER]
        company = objects[near[rows, order]] * (apart[rows, order] < _OVERLAPPING)[..., None]
        start = np.hstack([objects[own, None], company])
        return cls(field, background, field.intensity_of(objects), boxes, start)

    def __getitem__(self, chosen: Array) -> "Patches":
        return Patches(
            self.field, self.background, self.intensity, self.boxes[chosen], self.start[chosen]
        )


@dataclass(frozen=True)
class Fit:
    objects: Array
    """(patch, object, column)."""
    errors: Array
    """The standard errors of the patch's own ones, under the noise model."""
    deviance: Array
    dispersion: Array
    """The residue's variance over that of the noise model, or 1 where chance explains it. Blinking
    and errors of the PSF raise it, and every test and interval allows for that."""
    misfit: Array
    """The root mean square of that excess, over that of the objects' image."""
    direction: Array
    """How clearly the residue is drawn out, in standard errors, with twice the angle from y."""
    bend: Array
    """What the residue takes from the information on the object's variance."""

    def __getitem__(self, chosen: Array) -> "Fit":
        return Fit(*(part[chosen] for part in vars(self).values()))


def fit(patches: Patches, start: Array, owners: int = 1, settled: float = SETTLED) -> Fit:
    """The first `owners` objects are the patch's own. One with no length stays round."""
    field, objects = patches.field, np.array(start, float, order="C")
    order = np.argsort(objects[..., PHOTONS] == 0, axis=1, kind="stable")
    objects = np.take_along_axis(objects, order[..., None], axis=1)
    errors, found = np.zeros_like(objects), np.zeros((len(objects), likelihood.BEND + 1))
    psf, block = field.psf, max(0.75 * field.psf.width, 1)
    noise = not field.poisson, psf.deep, psf.aspect, block, field.inflation(block / 2)
    options = tuple(map(float, (*noise, settled, owners)))
    leak = np.zeros(field.data.shape, np.float32) if field.leak is None else field.leak.intensity
    images = field.filled[0], field.weights, patches.background, patches.intensity, leak

    def some(model: PsfModel, part: Array) -> None:
        boxes = patches.boxes[part]
        size, depth = boxes[:, SIDES].prod(axis=1).max(), boxes[:, SIDES, 0].max()
        values = COLUMNS * objects.shape[1] + 2 + likelihood.DOUBTS + depth
        scratch = (
            np.empty((likelihood.SPARE + 1, size), np.float32),
            np.empty((values, size), np.float32),
            np.empty((3, values + 1, values)),
            np.empty(values, np.int64),
        )
        own = objects[part], errors[part], found[part]
        arrays = boxes, patches.start[part], *own
        likelihood.fit_patches(
            model.tables, model.limits, images, arrays, options, scratch, model.room(boxes)
        )
        objects[part], errors[part], found[part] = own

    run_at_once(
        [
            partial(some, model, own[k : k + _AT_ONCE])
            for model, own in psf.by_depth(patches.start[:, 0])
            for k in range(0, len(own), _AT_ONCE)
        ]
    )
    deviance, squares, blocks, excess, down, across, bend = found.T
    unlikely = special.chdtrc(blocks.clip(1), squares) < _CHANCE
    dispersion = np.where(unlikely, squares / blocks.clip(1), 1)
    misfit = unlikely * np.sqrt(excess.clip(0))
    errors[objects[..., PHOTONS] == 0] = np.nan
    return Fit(objects, errors, deviance, dispersion, misfit, down + 1j * across, bend)


def errors_of(field: Field, found: Fit) -> Array:
    """For each patch's own object."""
    objects, errors = found.objects[:, 0], found.errors[:, 0].copy()
    variance = (field.psf.total_widths(objects)[:, 2] / FWHM_PER_SIGMA) ** 2
    # For an object with a sharp core and a halo, a narrow and a wide Gaussian fit about as well.
    # Its width then scatters more, as the sandwich estimate of the variance says.
    errors[:, VARIANCE] /= np.clip(1 - found.bend * errors[:, VARIANCE] ** 2, 1 / _FLATTEST, 1)
    errors *= np.sqrt(found.dispersion)[:, None]
    if (flicker := field.flicker) is not None:
        # This share of the flicker is even across the object. Only its slope moves it that way.
        even = np.sqrt(variance / (variance + flicker.sigma**2))[:, None]
        powers = np.where(np.arange(errors.shape[1]) == (X if flicker.axis == "x" else Y), 3, 1)
        errors *= np.sqrt(1 + flicker.excess * even**powers)
    # On a background a position's error goes as the image's variance over the light. If that
    # ratio's logarithm has the error s, the position's RMS error is exp(s^2) times as big.
    shares = errors[:, [VARIANCE, PHOTONS]] / np.c_[variance, objects[:, PHOTONS]]
    errors[:, LATERAL] *= np.exp(np.sum(np.minimum(shares, 1) ** 2, axis=1))[:, None]
    return errors
