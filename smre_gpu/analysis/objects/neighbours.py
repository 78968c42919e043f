"""Distances between the objects of two channels, and whether chance explains them."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, spatial

from smre_gpu.analysis.objects.regions import Regions
from smre_gpu.analysis.objects.territory import territory_of
from smre_gpu.arrays import Array, Shape

_MOVES, _TRIES = 199, 30
_MOST_MOVED = 2000
"""Of more objects than this, a sample stands for all."""
_SIGMAS = 2.5
"""Partners may seem further apart by so many standard errors of their distance."""
_TELLING, _CONFINED = 16, 0.6
"""So many objects that keep to under this share of a region do not do so by chance."""
_LEAST_REACH, _NEIGHBOURS = 4.0, 8
"""A move goes up to so many times a partner's distance, or as far as so many objects lie."""


@dataclass(frozen=True)
class Located:
    """Objects, along z, y and x."""

    places: Array
    errors: Array
    """Standard errors."""

    def __getitem__(self, chosen: Array) -> "Located":
        return Located(self.places[chosen], self.errors[chosen])


@dataclass(frozen=True)
class Space:
    """The measured volume. Places are in its voxels, and distances in pixels along x."""

    shape: Shape
    steps: Array
    regions: Regions | None = None

    def nearest(self, places: Array, others: Array) -> tuple[Array, Array]:
        """For each place, the distance to the nearest of the others, and its number."""
        distances, numbers = spatial.KDTree(others * self.steps).query(places * self.steps)
        return distances, numbers

    def association(self, own: Located, others: Located, within: float) -> dict[str, float]:
        """The share of the objects that have one of the others `within` a distance.

        Chance is what they give when each is moved sideways a little at random, inside its cell.
        That keeps the density of both colours, also where it is uneven.
        """
        if self.regions is not None:
            own = own[self.regions.at(own.places) > 0]
        if not (count := len(own.places)):
            return {"objects": 0, "share": np.nan, "chance": np.nan, "p_value": np.nan}
        if not len(others.places):
            return {"objects": count, "share": 0.0, "chance": 0.0, "p_value": 1.0}
        rng, near = np.random.default_rng(0), self._have_partners(own, others, within)
        sample = rng.permutation(count)[:_MOST_MOVED]
        cells = self._cells(np.vstack([own.places, others.places]), within)
        moved = self._moved(own.places[sample], others.places, cells, within, rng)
        hits = self._have_partners(Located(moved, own.errors[sample]), others, within)
        as_high = np.count_nonzero(hits.sum(axis=1) >= near[sample].sum())
        return {
            "objects": count,
            "share": float(near.mean()),
            "chance": float(hits.mean()),
            "p_value": (1 + as_high) / (1 + _MOVES),
        }

    def _cells(self, places: Array, within: float) -> Regions:
        """The regions, less the parts that both colours clearly avoid, as on a membrane."""
        if self.regions is None:
            return territory_of(places, self.shape, self.steps, within)
        labels, at = self.regions.labels, self.regions.at(places)
        inside = territory_of(places[at > 0], self.shape, self.steps, within).labels > 0
        numbers, counts = np.unique(at[at > 0], return_counts=True)
        shares = ndimage.mean(np.broadcast_to(inside, labels.shape), labels, numbers)
        confined = numbers[(counts >= _TELLING) & (shares < _CONFINED)]
        return Regions(np.where(np.isin(labels, confined) & ~inside, 0, labels))

    def _have_partners(self, own: Located, others: Located, within: float) -> Array:
        """Along each axis, the distance is widened by what is unsure of both places."""

        def reach(first: Array, second: Array) -> Array:
            return np.sqrt((within / self.steps) ** 2 + _SIGMAS**2 * (first**2 + second**2))

        usual = reach(np.median(own.errors, axis=0), np.median(others.errors, axis=0))
        ranks = range(1, min(3, len(others.places)) + 1)
        _, near = spatial.KDTree(others.places / usual).query(own.places / usual, [*ranks])
        offsets = others.places[near] - own.places[..., None, :]
        gaps = offsets / reach(own.errors[:, None], others.errors[near])
        return np.any(np.linalg.norm(gaps, axis=-1) <= 1, axis=-1)

    def _moved(
        self, places: Array, others: Array, cells: Regions, within: float, rng: np.random.Generator
    ) -> Array:
        """Neighbours move together, so that one colour's own clusters do not pass for association.

        An object that would leave its cell tries again alone, and less far.
        """
        lateral, steps = places[:, 1:] * self.steps[1:], self.steps[1:]
        tree, rank = spatial.KDTree(others[:, 1:] * steps), min(_NEIGHBOURS, len(others))
        reach = max(_LEAST_REACH * within, float(np.median(tree.query(lateral, [rank])[0])))

        def moves(*shape: int) -> Array:
            ways = reach * np.sqrt(rng.random(shape)) * np.exp(2j * np.pi * rng.random(shape))
            return np.stack([0 * ways.real, ways.imag / steps[0], ways.real / steps[1]], axis=-1)

        _, groups = np.unique(lateral // (2 * _LEAST_REACH * within), axis=0, return_inverse=True)
        moved, labels = np.tile(places, (_MOVES, 1, 1)), cells.at(places)
        turns, numbers = np.indices(moved.shape[:2]).reshape(2, -1)
        tried = moves(_MOVES, groups.max() + 1)[turns, groups.ravel()[numbers]]
        for share in np.geomspace(1, _LEAST_REACH * within / reach, _TRIES):
            tried += places[numbers]
            fits = np.all((tried > -0.5)[:, 1:] & (tried < np.subtract(self.shape, 0.5))[:, 1:], 1)
            fits &= (cells.at(tried) == labels[numbers]) & (labels[numbers] > 0)
            moved[turns[fits], numbers[fits]] = tried[fits]
            turns, numbers = turns[~fits], numbers[~fits]
            tried = share * moves(len(numbers))
        return moved
