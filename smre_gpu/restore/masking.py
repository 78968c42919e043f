"""Setting aside the pixels that no specimen can have made: zero fill and hot pixels."""

import math
from dataclasses import dataclass, replace

from smre_gpu.arrays import Array, to_host
from smre_gpu.backend.base import Backend
from smre_gpu.calibration.model import ChannelModel
from smre_gpu.calibration.zero_fill import zero_filled
from smre_gpu.priors.observation import Observation
from smre_gpu.statistics.outliers import hot_pixels
from smre_gpu.statistics.region import Region


@dataclass(frozen=True)
class Masked:
    """One image on the host, and what was left out of its fit."""

    raw: Array
    seen: Observation
    """The image in noise units."""
    filled: Array | None
    hot: Array | None
    region: Region
    """On the device. It holds the hot pixels, so that the verdict does not hide them."""
    fitted_region: Region
    """The same without them."""


def masked(
    raw: Observation, model: ChannelModel, backend: Backend
) -> tuple[Observation, Region, list[Masked]]:
    """A host batch in noise units on the device, the region to fit it in, and each image."""
    units, psf = model.units, model.psf
    data, fills = units.data(raw.data), [zero_filled(image) for image in raw.data]
    for image, fill in zip(data, fills, strict=True):
        if fill is not None:
            image[fill] = math.nan
    on_host = replace(raw, data=data, background=units.background(raw.background))
    needed = replace(on_host, plain_mean=None, plain_count=None)
    seen = needed.mapped(lambda array: backend.asarray(array, model.settings.dtype))
    region = whole = Region(seen.data, units.poisson, model.windows, model.threshold)
    hots: list[Array | None] = [None] * len(data)
    if psf is not None and bool((hot := hot_pixels(seen.data, psf, units.poisson)).any()):
        seen = replace(seen, data=backend.xp.where(hot, math.nan, seen.data))
        region, hots = whole.on(seen.data), [mask if mask.any() else None for mask in to_host(hot)]
    images = [
        Masked(raw.data[k], on_host[k], fills[k], hots[k], whole.of_image(k), region.of_image(k))
        for k in range(len(data))
    ]
    return seen, region, images
