"""Filled and hollow vesicles, which Gaussians and rods would fit only in several pieces."""

import numpy as np
from scipy import spatial

from smre_gpu.analysis.objects.crowds import LONGEST, components, links, tips_of
from smre_gpu.analysis.objects.field import Field
from smre_gpu.analysis.objects.fitting import Fit, Patches, fit
from smre_gpu.analysis.objects.shapes import (
    COLUMNS,
    HALF,
    HALF_Y,
    HOLLOW,
    LATERAL,
    PHOTONS,
    RADIUS,
    VARIANCE,
)
from smre_gpu.core.arrays import Array

_MOST_PIECES = 10
_LEAST_RADIUS = 0.7
"""In widths of the PSF. A smaller disc looks like a Gaussian."""
_FEWEST, _SAMPLE = 4, 24
"""The objects by which all of an image are judged."""
_TOUCHING = 1.5
_PER_VALUE, _BETTER = 3.0, 6.0
"""In deviance: the price of each fitted value, and what a disc must gain over one other shape."""
_NEARLY = 0.12
"""No real vesicle is quite round. A disc that misfits by less than this share is not split."""


def with_discs(field: Field, background: Array, objects: Array) -> Array:
    """Each group with no dip inside, and each lone wide object, is tried as one disc."""
    if not len(objects):
        return objects
    _, labels = components(
        len(objects), np.vstack([links(field, objects)[0], _touching(field, objects)])
    )
    starts = np.cumsum(sizes := np.bincount(labels)) - sizes
    order, ranks = np.argsort(labels, kind="stable"), np.arange(min(sizes.max(), _MOST_PIECES))
    numbers = order[np.minimum(starts[:, None] + ranks, len(order) - 1)]
    groups = objects[numbers] * (ranks < sizes[:, None])[..., None]
    discs, drawn_out = _discs_like(field, groups)
    radii = discs[:, RADIUS] / field.psf.widths[2]
    tried = (radii > _LEAST_RADIUS) & (radii < LONGEST) & ~drawn_out & (sizes <= _MOST_PIECES)
    tried &= (sizes > 1) | (groups[:, 0, RADIUS] == 0)
    if not tried.any():
        return objects
    rest, groups, sizes = objects[~tried[labels]], groups[tried], sizes[tried]
    trial = np.vstack([discs[tried], rest])
    patches = Patches.of(field, background, trial, np.arange(len(trial)) < len(groups))
    pieces = fit(patches, np.hstack([groups, patches.start[:, 1:]]))
    # A lone Gaussian that fits has nothing to gain.
    doubtful = (sizes > 1) | (pieces.dispersion > 1) | groups[:, 0, HALF].any(axis=1)
    whole = fit(patches[doubtful], patches.start[doubtful])
    won = _wins(field, whole, pieces[doubtful], groups[doubtful])
    kept = np.delete(groups, np.flatnonzero(doubtful)[won], axis=0).reshape(-1, COLUMNS)
    return np.vstack([rest, kept[kept[:, PHOTONS] > 0], whole.objects[won, 0]])


def with_like_discs(field: Field, background: Array, objects: Array) -> Array:
    """Where wide objects are discs on the whole, so are those that are too dim to show it alone.

    As Gaussians they would read wider, and a dimmer condition would seem to have larger ones.
    """
    discs, _ = _discs_like(field, objects[:, None])
    wide = discs[:, RADIUS] > _LEAST_RADIUS * field.psf.widths[2]
    plain, significant = (
        np.flatnonzero(wide & ~objects[:, HALF_Y:].any(axis=1)),
        objects[:, RADIUS] > 0,
    )
    objects, gains = objects.copy(), np.full(significant.sum(), 2 * _BETTER)
    for some in np.split(plain, [_SAMPLE]):
        if not len(some):
            break
        patches = Patches.of(field, background, objects, np.isin(np.arange(len(objects)), some))
        gaussian = fit(patches, patches.start)
        whole = fit(patches, np.hstack([discs[some, None], gaussian.objects[:, 1:]]))
        own = (gaussian.deviance - whole.deviance) / field.inflation(field.psf.width)
        gains = np.r_[gains, own.clip(-2 * _BETTER, 2 * _BETTER)]
        # Two more values gain about 1 from the noise, since only a flatter top counts.
        if len(gains) < _FEWEST or gains.mean() < 1 + 4 / len(gains) ** 0.5:
            break
        objects[some[own > -_PER_VALUE]] = whole.objects[own > -_PER_VALUE, 0]
    return objects


def _touching(field: Field, objects: Array) -> Array:
    """The pairs whose ends meet, as those of the rods round a ring do."""
    tree = spatial.KDTree(tips_of(objects).reshape(-1, 3) / field.psf.widths)
    pairs = tree.query_pairs(_TOUCHING, output_type="ndarray") // 2
    return np.asarray(pairs[objects[pairs][..., HALF].any(axis=(1, 2))])


def _discs_like(field: Field, groups: Array) -> tuple[Array, Array]:
    """Each has its group's light, centre and second moment. Also gives which groups are long."""
    shares = groups[..., PHOTONS] / groups[..., PHOTONS].sum(axis=1, keepdims=True)
    discs = np.sum(shares[..., None] * groups, axis=1)
    turned = np.array([1 / field.psf.aspect, 1j])
    offsets, halves = (groups - discs[:, None])[..., LATERAL] @ turned, groups[..., HALF] @ turned
    discs[:, VARIANCE] += np.sum(shares * (abs(offsets) ** 2 + abs(halves) ** 2 / 3), axis=1) / 2
    discs[:, PHOTONS], discs[:, HALF] = groups[..., PHOTONS].sum(axis=1), 0
    discs[:, HOLLOW], discs[:, RADIUS] = 0.3, np.sqrt(2.6 * discs[:, VARIANCE].clip(0))
    uneven = abs(np.sum(shares * (offsets**2 + halves**2 / 3), axis=1)) / 2
    return discs, uneven > 0.6 * discs[:, VARIANCE]


def _wins(field: Field, whole: Fit, pieces: Fit, groups: Array) -> Array:
    counts = np.count_nonzero(groups[..., PHOTONS], axis=1)
    values = (4 + 2 * field.psf.deep) * (counts - 1) + 2 * groups[..., HALF].any(axis=2).sum(axis=1)
    allowed = _PER_VALUE * (values - 2) - _BETTER * (counts == 1)
    scale = field.inflation(field.psf.width) * np.minimum(whole.dispersion, pieces.dispersion)
    nearly = (counts > 1) & (whole.misfit > 0) & (whole.misfit < _NEARLY)
    wide = whole.objects[:, 0, RADIUS] > _LEAST_RADIUS * field.psf.widths[2]
    return np.asarray(wide & (nearly | (whole.deviance < pieces.deviance + allowed * scale)))
