"""Where objects lie against each other: pairs that may be one, and crowds too dense to count."""

import numpy as np
from scipy import ndimage, sparse, spatial

from smre_gpu.analysis.objects import shapes
from smre_gpu.analysis.objects.field import LIGHTLY, Field, passed_by, sigmas_at
from smre_gpu.analysis.objects.shapes import HALF, LATERAL, PHOTONS, POSITION, VARIANCE
from smre_gpu.core.arrays import Array

LONGEST = 6.0
"""Anything longer than so many widths of the PSF is a filament or a crowd, and no object."""
ADJOINING = 4.0
"""In widths of the PSF. Pieces of a filament lie at most this far apart."""
_DIP_SIGMAS = 3.5
_JUST_APART = 1.6
_NEAR, _UNRESOLVED = 1.4, 1.15
"""In the width of the narrower one's image. Beyond the first they are never one. Within the second
their sum has hardly a dip, so a row of such objects is as well a line."""


def gaps_to(objects: Array, others: Array, unit: Array, rank: int = 1) -> Array:
    """From each to the nearest of the others, or the next by `rank`; infinite if there is none."""
    tree = spatial.KDTree(others[:, POSITION] / unit)
    return np.asarray(tree.query(objects[:, POSITION] / unit, [rank])[0][:, 0])


def tips_of(objects: Array) -> Array:
    """(object, end, axis). Both ends of a round one are its centre."""
    centred = np.stack([objects, objects], axis=1)
    centred[..., LATERAL] += objects[:, None, HALF] * [[-1], [1]]
    return centred[..., POSITION]


def links(field: Field, objects: Array) -> tuple[Array, Array]:
    """The near pairs with no clear dip between them, nearest first, and their gaps in widths."""
    psf, positions = field.psf, objects[:, POSITION]
    pairs = spatial.KDTree(positions / psf.widths).query_pairs(LONGEST, output_type="ndarray")
    offsets = np.diff(positions[pairs], axis=1)[:, 0]
    ways = offsets[:, 1:] / (np.linalg.norm(offsets[:, 1:], axis=1, keepdims=True) + 1e-9)
    reach = np.abs(np.sum(objects[pairs][..., HALF] * ways[:, None], axis=2)).sum(axis=1)
    offsets[:, 1:] -= ways * np.minimum(reach, np.linalg.norm(offsets[:, 1:], axis=1))[:, None]
    gaps = np.linalg.norm(offsets / psf.total_widths(objects)[pairs].min(axis=1), axis=1)
    order = np.argsort(gaps, kind="stable")[: np.count_nonzero(gaps < _NEAR)]
    pairs, gaps = pairs[order], gaps[order]
    _, _, dips, errors = dips_between(field, *positions[pairs.T])
    joined = dips < _DIP_SIGMAS * errors
    return pairs[joined], gaps[joined]


def dips_between(field: Field, first: Array, second: Array) -> tuple[Array, Array, Array, Array]:
    """The light at either position, how far it dips below both between them, and its error."""
    lines = first[:, None] + np.linspace(0, 1, 13)[:, None] * (second - first)[:, None]
    smooth, passed = field.smoothed_at(LIGHTLY), passed_by(sigmas_at(field.psf, LIGHTLY))
    profiles = ndimage.map_coordinates(smooth, lines.transpose(2, 0, 1), order=1, mode="nearest")
    lower, valley = profiles[:, [0, -1]].min(axis=1), profiles.min(axis=1)
    noise = np.abs(lower + valley) if field.poisson else np.full_like(lower, 2)
    middles = tuple(np.rint(lines[:, 6].clip(0, np.subtract(smooth.shape, 1))).astype(int).T)
    noise += 2 * field.leak_at(LIGHTLY)[middles]
    errors = np.sqrt(passed * field.inflation(field.psf.width) * noise)
    return profiles[:, 0], profiles[:, -1], lower - valley, errors


def crowds_among(field: Field, objects: Array) -> Array:
    """For each object the number of its crowd, or -1."""
    pairs, gaps = links(field, objects)
    count, labels = components(len(objects), pairs[gaps < _UNRESOLVED])
    ends = tips_of(objects)[..., 1:]
    low, high = np.full((count, 2), np.inf), np.full((count, 2), -np.inf)
    np.minimum.at(low, labels, ends.min(axis=1))
    np.maximum.at(high, labels, ends.max(axis=1))
    long = field.psf.lateral(high - low) > LONGEST * field.psf.widths[2]
    return np.where(long[labels], labels, -1)


def merged_by_chance(field: Field, objects: Array) -> float:
    """About how many pairs lie too close to be told apart, judged by those that just can be."""
    if len(objects) < 2:
        return 0.0
    least = _UNRESOLVED * np.median(field.psf.total_widths(objects), axis=0)
    tree = spatial.KDTree(objects[:, POSITION] / least)
    inner, outer = tree.count_neighbors(tree, [1, _JUST_APART]) / 2
    return float((outer - inner) / (_JUST_APART ** (2 + field.psf.deep) - 1))


def groups_of(field: Field, pieces: Array) -> list[Array]:
    """Each filament's pieces, or those of several that cross."""
    tree = spatial.KDTree(pieces[:, POSITION] / field.psf.widths)
    pairs = tree.query_pairs(ADJOINING, output_type="ndarray")
    count, labels = components(len(pieces), pairs)
    return [pieces[labels == label] for label in range(count)]


def components(count: int, pairs: Array) -> tuple[int, Array]:
    graph = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    found, labels = sparse.csgraph.connected_components(graph, directed=False)
    return found, labels


def as_one(field: Field, members: Array) -> Array:
    """A round object with the light and the second moment of them all, where it is brightest."""
    whole, intensities = members[members[:, PHOTONS].argmax()].copy(), members[:, PHOTONS]
    offsets = members[:, LATERAL] - np.average(members[:, LATERAL], axis=0, weights=intensities)
    squares = field.psf.lateral(offsets) ** 2 / 2 + field.psf.lateral(members[:, HALF]) ** 2 / 6
    reach, last = field.sizes(whole[None])[0] / 2, np.subtract(field.data.shape, 1)
    low, high = (np.rint(whole[POSITION] + k).clip(0, last).astype(int) for k in (-reach, reach))
    around = field.smoothed_at(1)[tuple(map(slice, low, high + 1))]
    whole[POSITION] = low + np.unravel_index(around.argmax(), around.shape)
    whole[VARIANCE] = np.average(members[:, VARIANCE] + squares, weights=intensities)
    whole[PHOTONS], whole[shapes.HALF_Y :] = intensities.sum(), 0
    return whole
