"""What comes before a fit: noise units, zero fill, and whether an image shows anything."""

import math
from dataclasses import dataclass, replace

import numpy as np

from smre_gpu.backend.base import Backend
from smre_gpu.backend.devices import backend_of
from smre_gpu.calibration.model import ChannelModel
from smre_gpu.calibration.zero_fill import with_unseen_margins, zero_fills
from smre_gpu.core.arrays import Array, namespace, to_host, total
from smre_gpu.core.notes import Note, caution, detail
from smre_gpu.core.saturation import Extremes, saturation_level
from smre_gpu.physics.observation import Observation
from smre_gpu.statistics.evenness import even_level, mean_level

ZERO_FILL = Note(
    "zero fill",
    "zero-filled or unrecorded borders, seams or parts were treated as not measured, and stay zero",
)
_SIGMAS, _MOST_FADING = 5, 0.15
"""A frame lacks light beyond chance and beyond bleaching, past so many sigmas and this share."""


@dataclass(frozen=True)
class Masked:
    """A batch on a device."""

    raw: Array
    """As it was stored."""
    observed: Observation
    """In noise units, with NaN where it was filled with zeros."""
    fills: list[Array | None]
    extremes: list[Extremes]
    ceilings: list[float | None]
    """Where the detector saturates, for each image that reaches that."""

    def saturated(self) -> Array | None:
        if all(ceiling is None for ceiling in self.ceilings):
            return None
        limits = (math.nan if ceiling is None else ceiling for ceiling in self.ceilings)
        return namespace(self.raw).stack([a == k for a, k in zip(self.raw, limits, strict=True)])

    def notes(self, number: int, hot: bool, moved: bool) -> list[Note]:
        """Of one image's pixels that are left out. A correction of the scan may have `moved` it."""
        notes, ceiling = [], self.ceilings[number]
        if self.extremes[number].finite < self.raw[number].size:
            text = (
                "NaN or infinite pixels, and any that a correction uncovered, were treated as "
                "not measured"
            )
            notes.append((detail if moved else Note)("not finite", text))
        if self.fills[number] is not None:
            notes.append(ZERO_FILL)
        if hot:
            notes.append(Note("hot pixels", "hot pixels were left out of the fit"))
        if ceiling is not None:
            notes.append(
                caution(
                    "saturated",
                    f"pixels are saturated at {ceiling:g}, so the brightness there is only "
                    "inferred from their surroundings; record with less light",
                )
            )
        return notes


def masked(stored: Observation, model: ChannelModel, backend: Backend) -> Masked:
    units, raw = model.units, backend.asarray(stored.data)
    rest = replace(stored, data=None, model=units.of_model(stored.model))
    observed = replace(rest.mapped(lambda a: backend.asarray(a, units.dtype)), data=units.data(raw))
    extremes = backend.pixels.extremes(raw)
    found = (
        with_unseen_margins(fill, image) if own.finite < image.size and image.ndim > 1 else fill
        for fill, image, own in zip(zero_fills(raw), raw, extremes, strict=True)
    )
    fills = [None if fill is None else backend.asarray(fill) for fill in found]
    for k, fill in enumerate(fills):
        if fill is not None:
            backend.xp.copyto(observed.data[k], math.nan, where=fill)
    return Masked(raw, observed, fills, extremes, list(map(saturation_level, raw, extremes)))


def level_if_even(observed: Observation, model: ChannelModel) -> float | None:
    """The specimen's level, for one image that shows nothing beyond its noise."""
    data, whole = observed.data, observed.data.shape == model.shape
    if _is_constant(data):
        return mean_level(data, observed.background, observed.model.gain)
    if not whole and model.even_level is None:
        return None
    flicker, pixels = model.noise.flicker, math.prod(model.shape)
    level = even_level(
        data, observed.poisson, flicker, pixels, observed.background, observed.model.gain
    )
    if level is None:
        return None
    if observed.plain_mean is not None and not _is_dimmer_than_its_neighbours(observed):
        # The frames together may show what is too faint for one.
        xp, exposure = (
            namespace(data),
            observed.plain_count.item() ** (1 if observed.poisson else 0.5),
        )
        together = xp.where(xp.isnan(data), math.nan, exposure * observed.plain_mean)
        background = exposure * observed.background
        if (
            even_level(together, observed.poisson, flicker, pixels, background, observed.model.gain)
            is None
        ):
            return None
    # Tiles share the level of the channel's sample, since levels of their own would leave seams.
    return level if whole else model.even_level


def _is_dimmer_than_its_neighbours(observed: Observation) -> bool:
    """As behind a closed shutter. What the other frames show is then not in this one."""
    xp = namespace(observed.data)
    both = ~(xp.isnan(observed.data) | xp.isnan(observed.plain_mean))
    own, usual = (float(total(xp.where(both, a, 0))) for a in (observed.data, observed.plain_mean))
    variance = usual if observed.poisson else observed.data.size
    return usual - own > max(
        _SIGMAS * math.sqrt(max(variance, 0)), _MOST_FADING * usual * observed.poisson
    )


def _is_constant(data: Array) -> bool:
    row = to_host(data.reshape(-1, data.shape[-1])[0])
    return bool(
        np.all(row == row[0]) and backend_of(data).pixels.extremes(data[None])[0].piled == data.size
    )
