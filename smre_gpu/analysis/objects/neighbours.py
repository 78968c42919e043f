"""Distances between the objects of two channels, and whether chance explains them."""

import itertools
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, spatial, special

from smre_gpu.analysis.objects.table import Table, positions_in
from smre_gpu.analysis.regions import Regions
from smre_gpu.core.arrays import Array, Shape

_GAP = 3.0
"""Among objects that lie at random, next to no two neighbours are so many times the usual distance
apart."""
_MISSED = 0.45
"""Of a convex cell, the triangles miss the share that the objects on their outline have of all
(Efron, 1965). They miss less of one that bends, and too wide a rim would invent an association."""

_MOVES, _TRIES = 199, 30
_MOST_MOVED = 2000
"""Of more objects than this, a sample stands for all."""
_SIGMAS = 2.5
"""Partners may seem further apart by so many standard errors of their distance."""
_TELLING, _CONFINED = 16, 0.6
"""So many objects that keep to under this share of a region do not do so by chance."""
_LEAST_REACH, _NEIGHBOURS = 4.0, 8
"""A move goes up to so many times a partner's distance, or as far as so many objects lie."""


def territory_of(positions: Array, shape: Shape, steps: Array, within: float) -> Regions:
    """The triangles between neighbouring objects, and the rim that those have likely missed."""
    inside, points = np.zeros(shape[1:], bool), positions[:, 1:] * steps[1:]
    inside[tuple(np.rint(positions[:, 1:]).astype(int).clip(0, np.subtract(shape[1:], 1)).T)] = True
    # Partners say no more than one object would.
    pairs = spatial.KDTree(points).query_pairs(within / 2, output_type="ndarray")
    points, growth = np.delete(points, pairs[:, 1], axis=0), 1 / (1 - _MISSED)
    with suppress(spatial.QhullError, ValueError):  # They are too few, or all in a row.
        mesh = spatial.Delaunay(points)
        corners = points[mesh.simplices]
        sides = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
        # The last entry is for what lies in no triangle.
        kept = np.r_[sides.max(axis=1) < _GAP * max(np.median(sides), within), False]
        inside |= kept[mesh.find_simplex(np.moveaxis(np.indices(shape[1:]), 0, -1) * steps[1:])]
        outline = np.r_[mesh.simplices[~kept[:-1]].ravel(), mesh.convex_hull.ravel()]
        growth = 1 / (1 - _MISSED * len(np.unique(outline)) / len(points))
    distances = ndimage.distance_transform_edt(~inside, steps[1:])
    rim = np.quantile(distances, min(growth * inside.mean(), 1))
    return Regions((distances <= rim)[None].astype(np.int8))


@dataclass(frozen=True)
class Located:
    """Objects, along z, y and x."""

    positions: Array
    errors: Array
    """Standard errors."""

    def __getitem__(self, chosen: Array) -> "Located":
        return Located(self.positions[chosen], self.errors[chosen])


@dataclass(frozen=True)
class Space:
    """The measured volume. Positions are in its voxels, and distances in pixels along x."""

    shape: Shape
    steps: Array
    regions: Regions | None = None

    def association(self, own: Located, others: Located, within: float) -> dict[str, float]:
        """The share of the objects that have one of the others `within` a distance.

        Chance is what they give when each is moved sideways a little at random, inside its cell.
        That keeps the density of both channels, also where it is uneven.
        """
        if self.regions is not None:
            own = own[self.regions.at(own.positions) > 0]
        if not (count := len(own.positions)):
            return {"objects": 0, "share": np.nan, "chance": np.nan, "p_value": np.nan}
        if not len(others.positions):
            return {"objects": count, "share": 0.0, "chance": 0.0, "p_value": 1.0}
        rng, near = np.random.default_rng(0), self._have_partners(own, others, within)
        sample = rng.permutation(count)[:_MOST_MOVED]
        cells = self._cells(np.vstack([own.positions, others.positions]), within)
        moved = self._moved(own.positions[sample], others.positions, cells, within, rng)
        hits = self._have_partners(Located(moved, own.errors[sample]), others, within)
        as_high = np.count_nonzero(hits.sum(axis=1) >= near[sample].sum())
        return {
            "objects": count,
            "share": float(near.mean()),
            "chance": float(hits.mean()),
            "p_value": (1 + as_high) / (1 + _MOVES),
        }

    def _cells(self, positions: Array, within: float) -> Regions:
        """The regions, less the parts that both channels clearly avoid, as on a membrane."""
        if self.regions is None:
            return territory_of(positions, self.shape, self.steps, within)
        labels, at = self.regions.labels, self.regions.at(positions)
        inside = territory_of(positions[at > 0], self.shape, self.steps, within).labels > 0
        numbers, counts = np.unique(at[at > 0], return_counts=True)
        shares = ndimage.mean(np.broadcast_to(inside, labels.shape), labels, numbers)
        confined = numbers[(counts >= _TELLING) & (shares < _CONFINED)]
        return Regions(np.where(np.isin(labels, confined) & ~inside, 0, labels))

    def _have_partners(self, own: Located, others: Located, within: float) -> Array:
        """Along each axis, the distance is widened by what is unsure of both positions."""

        def reach(first: Array, second: Array) -> Array:
            return np.sqrt((within / self.steps) ** 2 + _SIGMAS**2 * (first**2 + second**2))

        usual = reach(np.median(own.errors, axis=0), np.median(others.errors, axis=0))
        ranks = range(1, min(3, len(others.positions)) + 1)
        _, near = spatial.KDTree(others.positions / usual).query(own.positions / usual, [*ranks])
        offsets = others.positions[near] - own.positions[..., None, :]
        gaps = offsets / reach(own.errors[:, None], others.errors[near])
        return np.any(np.linalg.norm(gaps, axis=-1) <= 1, axis=-1)

    def _moved(
        self,
        positions: Array,
        others: Array,
        cells: Regions,
        within: float,
        rng: np.random.Generator,
    ) -> Array:
        """Neighbours move together, so that one channel's own clusters do not pass for association.

        An object that would leave its cell tries again alone, and less far.
        """
        lateral, steps = positions[:, 1:] * self.steps[1:], self.steps[1:]
        tree, rank = spatial.KDTree(others[:, 1:] * steps), min(_NEIGHBOURS, len(others))
        reach = max(_LEAST_REACH * within, float(np.median(tree.query(lateral, [rank])[0])))

        def moves(*shape: int) -> Array:
            ways = reach * np.sqrt(rng.random(shape)) * np.exp(2j * np.pi * rng.random(shape))
            return np.stack([0 * ways.real, ways.imag / steps[0], ways.real / steps[1]], axis=-1)

        _, groups = np.unique(lateral // (2 * _LEAST_REACH * within), axis=0, return_inverse=True)
        moved, labels = np.tile(positions, (_MOVES, 1, 1)), cells.at(positions)
        turns, numbers = np.indices(moved.shape[:2]).reshape(2, -1)
        tried = moves(_MOVES, groups.max() + 1)[turns, groups.ravel()[numbers]]
        for share in np.geomspace(1, _LEAST_REACH * within / reach, _TRIES):
            tried += positions[numbers]
            fits = np.all((tried > -0.5)[:, 1:] & (tried < np.subtract(self.shape, 0.5))[:, 1:], 1)
            fits &= (cells.at(tried) == labels[numbers]) & (labels[numbers] > 0)
            moved[turns[fits], numbers[fits]] = tried[fits]
            turns, numbers = turns[~fits], numbers[~fits]
            tried = share * moves(len(numbers))
        return moved


def neighbours_in(table: Table, space: Space) -> Table:
    """NaN and -1 stand where no other channel has an object."""
    positions, channels = positions_in(table), table["channel"]
    distances, owners = np.full(len(positions), np.nan), np.full(len(positions), -1)
    for time, number in {*zip(table["time"].tolist(), channels.tolist(), strict=True)}:
        own, others = (
            (table["time"] == time) & same for same in (channels == number, channels != number)
        )
        if others.any():
            tree = spatial.KDTree(positions[others] * space.steps)
            distances[own], nearest = tree.query(positions[own] * space.steps)
            owners[own] = channels[others][nearest]
    return {"neighbour": distances, "neighbour_channel": owners}


def associations_in(
    table: Table,
    spaces: Mapping[int, Space],
    within: float,
    numbers: Sequence[int],
    confidence: float,
) -> Table:
    """For each time point's space. Rows of the kind `other` have no position, and are left out."""
    errors = np.transpose([table[f"{a}_error"] for a in "zyx"]) / special.ndtri(
        (1 + confidence) / 2
    )
    rows, located = [], Located(positions_in(table), errors)
    for time, pair in itertools.product(spaces, itertools.permutations(numbers, 2)):
        chosen = (table["time"] == time) & (table["kind"] != "other")
        own, others = (located[chosen & (table["channel"] == k)] for k in pair)
        found = spaces[time].association(own, others, within)
        lead = {"time": time, "channel": pair[0], "neighbour_channel": pair[1], "within": within}
        # Two channels are asked both ways round, so each way gets half of the chance of an error.
        rows.append(lead | found | {"associated": int(found["p_value"] <= (1 - confidence) / 2)})
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}
