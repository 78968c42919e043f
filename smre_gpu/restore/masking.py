"""What the host does before a fit: noise units, zero fill, and whether an image shows anything."""

import math
from dataclasses import dataclass, replace

import numpy as np

from smre_gpu.arrays import Array, Box
from smre_gpu.calibration.model import ChannelModel
from smre_gpu.calibration.zero_fill import zero_filled
from smre_gpu.priors.observation import Observation
from smre_gpu.restore.plan import Plan
from smre_gpu.statistics.evenness import even_level, mean_level


@dataclass(frozen=True)
class Masked:
    """A batch on the host."""

    raw: Array
    seen: Observation
    """In noise units, with NaN where it was filled with zeros."""
    fills: list[Array | None]
    levels: list[float | None]
    """For each image that shows nothing beyond its noise, the specimen's level."""

    def cut(self, images: slice, box: Box) -> "Masked":
        index = images, *box
        fills = [None if fill is None else fill[box] for fill in self.fills[images]]
        seen = self.seen.mapped(lambda array: array[index])
        return Masked(self.raw[index], seen, fills, self.levels[images])


def masked(raw: Observation, plan: Plan) -> Masked:
    units = plan.model.units
    data, fills = units.data(raw.data), [zero_filled(image) for image in raw.data]
    for image, fill in zip(data, fills, strict=True):
        if fill is not None:
            image[fill] = math.nan
    seen = replace(raw, data=data, background=units.background(raw.background))
    levels = [
        level_if_even(seen[k], plan.model) if plan.prior.guesses else None for k in range(len(data))
    ]
    return Masked(raw.data, seen, fills, levels)


def level_if_even(seen: Observation, model: ChannelModel, hot: Array = None) -> float | None:
    """For one image, less its `hot` pixels."""
    first, whole = seen.data.flat[0], seen.data.shape == model.shape
    if np.all(seen.data[0] == first) and np.all(seen.data == first):
        return mean_level(seen.data, seen.background, seen.gain)
    if not whole and model.even_level is None:
        return None
    data = seen.data if hot is None else np.where(hot, np.nan, seen.data)
    flicker, pixels = model.noise.flicker, math.prod(model.shape)
    level = even_level(data, seen.poisson, flicker, pixels, seen.background, seen.gain)
    if level is None:
        return None
    if seen.plain_mean is not None:
        # The frames together may show what is too faint for one.
        exposure = float(seen.plain_count.flat[0]) ** (1 if seen.poisson else 0.5)
        together = np.where(np.isnan(data), np.nan, exposure * seen.plain_mean)
        background = exposure * seen.background
        if even_level(together, seen.poisson, flicker, pixels, background, seen.gain) is None:
            return None
    # Tiles share the level of the channel's sample, since levels of their own would leave seams.
    return level if whole else model.even_level
