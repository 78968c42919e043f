"""How faint an object can be and still be found, and whether that spoils a comparison of counts."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage, special, stats

from smre_gpu.analysis.objects.detection import Detection
from smre_gpu.analysis.objects.field import Field
from smre_gpu.analysis.objects.fitting import REACH
from smre_gpu.analysis.objects.shapes import COLUMNS, PHOTONS, POSITION
from smre_gpu.core.arrays import Array
from smre_gpu.core.notes import Note, caution

_FOUND = 0.9
_NEAR, _MANY = 1.5, 0.15
"""Where that share of the objects has under so many times the limit, fainter ones were missed."""
_UNLIKE, _CHANCE = 1.3, 0.01


def limits_on(field: Field, levels: Array, threshold: float) -> Array:
    """The photons of a point that is found nine times in ten, on each level of the background."""
    radii = np.ceil(REACH * field.psf.widths.clip(2) * (field.psf.deep, 1, 1)).astype(int)
    point = np.zeros((1, COLUMNS))
    point[0, PHOTONS], point[0, POSITION] = 1, radii
    image = field.psf.intensity(point, tuple(2 * radii + 1)).clip(0).astype(float)
    even = image.mean(axis=(1, 2), keepdims=True)
    # Its position and its width are fitted too, and each gains about 1 from the noise.
    needed = field.inflation(field.psf.width) * ((threshold + special.ndtri(_FOUND)) ** 2 - 3)
    if not field.poisson:
        return np.full(len(levels), np.sqrt(needed / np.sum((image - even) ** 2)))
    grid, limits = np.geomspace(0.01, max(levels.max(initial=1), 1), 8), []
    for level in grid:
        photons = np.sqrt(needed * (level + 0.1) / np.sum((image - even) ** 2))
        for _ in range(8):
            means = level + 0.03 + photons * image
            gain = 2 * np.sum(means * np.log(means / (level + 0.03 + photons * even)))
            photons *= (needed / gain) ** 0.6
        limits.append(photons)
    return np.exp(np.interp(np.log(levels.clip(0.01)), np.log(grid), np.log(limits)))


@dataclass(frozen=True)
class DetectionLimits:
    """For each object, the limit for a point at its position, and its light over its own limit."""

    limits: Array = field(default_factory=lambda: np.zeros(0))
    margins: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of(cls, field: Field, detected: Detection) -> "DetectionLimits":
        objects = detected.objects[~detected.shapeless]
        levels = ndimage.map_coordinates(
            detected.background + field.leak_at(1), objects[:, POSITION].T, order=0, mode="nearest"
        )
        limits = limits_on(field, levels, detected.threshold)
        spread = np.prod(field.psf.total_widths(objects) / field.psf.widths, axis=1)
        return cls(limits, objects[:, PHOTONS] / (limits * np.sqrt(spread)))

    def __add__(self, other: "DetectionLimits") -> "DetectionLimits":
        return DetectionLimits(np.r_[self.limits, other.limits], np.r_[self.margins, other.margins])


def unlike_counts(groups: Mapping[str, DetectionLimits]) -> list[Note]:
    """A warning where one group of images has lost more objects to the limit than another."""
    if len(groups := {name: own for name, own in groups.items() if len(own.margins)}) < 2:
        return []
    near = {name: float(np.mean(own.margins < _NEAR)) for name, own in groups.items()}
    worst, best = max(near, key=near.__getitem__), min(near, key=near.__getitem__)
    for own, other in (
        (groups[worst].margins, groups[best].margins),
        (groups[best].limits, groups[worst].limits),
    ):
        unlike = np.median(other) > _UNLIKE * np.median(own)
        if near[worst] >= _MANY and unlike and stats.mannwhitneyu(own, other).pvalue < _CHANCE:
            text = (
                f"the counts of {worst} and {best} cannot be compared: {near[worst]:.0%} and "
                f"{near[best]:.0%} of their objects lie near the detection limit, so more faint "
                f"ones are missed in {worst}; record both alike, and brighter"
            )
            return [caution("counts differ", text)]
    return []
