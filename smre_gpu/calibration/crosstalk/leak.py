"""What the other channels put into one channel, as an image that is read from their counts.

Reading it from their restorations would tie channels and tiles together, and even the true leak
gains under 0.35 dB. The test's thresholds allow for the sources' noise.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from smre_gpu.backend.devices import like_input
from smre_gpu.calibration.crosstalk.mixing import Mixing
from smre_gpu.calibration.crosstalk.offset import offset_of
from smre_gpu.calibration.layout import Layout, images_in
from smre_gpu.calibration.noise.background import estimate_background
from smre_gpu.calibration.sampling import survey
from smre_gpu.core.arrays import Array, Box, Image, Shape, namespace, relative, to_host
from smre_gpu.core.noise import Noise, Poisson, units
from smre_gpu.core.recording import Recording
from smre_gpu.core.saturation import saturation_level
from smre_gpu.physics.operators import Crosstalk
from smre_gpu.statistics.outliers import hot_pixels

_SIGMA, _SIDE = 1.0, 5
"""The source is smoothed by this Gaussian, where squares of this side show no finer detail."""
_MARGIN = 3 + _SIDE // 2 + 1 + 6
_WITH_ROOM, _DARK_SHARE, _SIGMAS = 1.2, 0.03, 3.0
"""A leak that leaves no photon over would dim the objects near it. So the floor gets this factor,
and so many standard errors of a mean over this share of the pixels."""
_SHARPEST_PSF = np.outer([0.4, 1, 0.4], [0.4, 1, 0.4])
"""A pixel that is sharper still is a hot one, and does not leak."""


@dataclass(frozen=True)
class _Source:
    channel: int
    weight: float
    noise: Noise
    dark: float
    """Its level with no dye."""
    ceiling: float | None
    offset: tuple[float, float] = (0.0, 0.0)
    """How far its leak lies from it, in pixels along y and x."""


@dataclass(frozen=True)
class LeakModel:
    """It holds no pixels."""

    sources: tuple[_Source, ...]
    excess: float
    """The variance that the sources' noise adds, at most, over that of the channel's own."""
    floor: float = 0.0
    """So much of the sources' even level is no dye, since the channel is too dark to hold it."""

    @classmethod
    def of(
        cls, recording: Recording, mixing: Mixing, channel: int, backgrounds: Sequence[float]
    ) -> "LeakModel":
        """`backgrounds` are the mean levels that are stated for all channels."""
        layout, sources, excess = Layout.of(recording.volume_shape, None), [], 0.0
        weights = Crosstalk((len(mixing.matrix),), mixing.matrix).leak_into(channel)
        own, samples = mixing.noises[channel], []
        difference: Array = 0.0
        for number in dict.fromkeys([channel, *np.flatnonzero(weights).tolist()]):
            noise, weight = mixing.noises[number], float(weights[number])
            blocks = survey(images_in(recording.volumes(number), layout))
            dark, ceiling = max(units(noise)[1], backgrounds[number], 0), saturation_level(blocks)
            difference = difference + ((number == channel) - weight) * (blocks - dark)
            if weight:
                sources.append(_Source(number, weight, noise, dark, ceiling))
                samples.append(weight * np.where(blocks == ceiling, np.nan, blocks - dark))
                ratio = abs(weight) * units(noise)[0] / units(own)[0]
                excess += (number != channel) * ratio ** (1 if isinstance(own, Poisson) else 2)
        placed = (
            replace(one, offset=offset_of(leak, difference)) if one.channel != channel else one
            for one, leak in zip(sources, samples, strict=True)
        )
        variance = _darkest(np.diff(difference) ** 2 / 2) if difference.shape[-1] > 1 else 0
        error = math.sqrt(max(variance, 0) / (_DARK_SHARE * difference.size))
        return cls(
            tuple(placed), excess, max(_SIGMAS * error - _WITH_ROOM * _darkest(difference), 0)
        )

    def volumes(self, recording: Recording) -> list[Image]:
        """For each time point, in the channel's units. They are NaN where a source is not known."""
        times = zip(*(recording.volumes(source.channel) for source in self.sources), strict=True)
        return [_Leaked(self, own) for own in times]

    def widened(self, thresholds: Sequence[float]) -> tuple[float, ...]:
        return tuple(z * math.sqrt(1 + self.excess) for z in thresholds)


def _darkest(values: Array) -> float:
    # On this scale only the mean of the darkest parts counts, whatever their noise.
    scale = 100 * float(np.nan_to_num(values).std()) + 1e-30
    return scale * estimate_background(values / scale, False)


@dataclass(frozen=True)
class _Leaked:
    model: LeakModel
    volumes: Sequence[Image]

    @property
    def shape(self) -> Shape:
        return self.volumes[0].shape

    def __getitem__(self, box: Box) -> Array:
        sides = zip(box[-2:], self.shape[-2:], strict=True)
        lateral = (slice(max(s.start - _MARGIN, 0), min(s.stop + _MARGIN, n)) for s, n in sides)
        wide = *box[:-2], *lateral
        pairs = zip(self.model.sources, self.volumes, strict=True)
        leak = sum(own.weight * _intensity(to_host(volume[wide]), own) for own, volume in pairs)
        return np.maximum(leak - np.float32(self.model.floor), 0)[relative(box, wide)]


def _intensity(counts: Array, source: _Source) -> Array:
    """Above its dark level. Lee's filter takes out the noise, and leaves what stands above that."""
    (scale, origin), poisson = units(source.noise), isinstance(source.noise, Poisson)
    planes = counts.reshape(-1, *(1, *counts.shape)[-2:])
    data = (planes.astype(np.float32) - np.float32(origin)) / np.float32(scale)
    unknown = ~np.isfinite(data) | (planes == source.ceiling)
    data[~np.isfinite(data)] = 0
    if (hot := hot_pixels(data, _SHARPEST_PSF, poisson)).any():
        data[hot] = ndimage.median_filter(data, (1, 3, 3))[hot]
    smooth = ndimage.gaussian_filter(data, (0, _SIGMA, _SIGMA), truncate=3)
    detail = data - smooth
    power, level = (ndimage.uniform_filter(a, (1, _SIDE, _SIDE)) for a in (detail**2, smooth))
    noise = np.maximum(level, 0) if poisson else 1
    data = smooth + detail * np.maximum(1 - noise / np.maximum(power, 1e-6), 0)
    if source.ceiling is not None:
        # Beside saturated pixels, only those that fell short by chance would be left.
        unknown |= smooth + 2 * np.sqrt(noise) > (source.ceiling - origin) / scale
    if any(source.offset):
        data = np.array([ndimage.shift(own, source.offset, mode="nearest") for own in data])
    data[unknown] = np.nan
    return (np.float32(scale) * data + np.float32(origin - source.dark)).reshape(counts.shape)


def where_known(data: Array, leak: Array | None) -> Array:
    """Where the leak is not known, as under a saturated source, the counts say nothing."""
    if leak is None or not (unknown := np.isnan(leak)).any():
        return data
    floats = data.astype(np.result_type(data.dtype, np.float32))
    return namespace(data).where(like_input(unknown, data), floats.dtype.type(np.nan), floats)
