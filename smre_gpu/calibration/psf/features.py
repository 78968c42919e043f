"""What the network that reads the blur is shown. Training uses this same code."""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.fft

from smre_gpu.core.arrays import Array

# The network was trained with these, so none can change without training it again.
SIDE, PLANES = 64, 9
"""A tile's side in pixels, and the most planes that it has in a stack."""
WIDEST = 7.0
"""A blur of more pixels than this is read again in bins."""
MOST_COUNTED = 4
"""The network is not told of more tiles than this. Beyond, noise is not what limits it."""
_CELLS = 0, 1, 2, 4, 6, 9, 13, 19, 26
_RINGS = 1, 3, 6, 10, 16
"""Where the cells of the spectrum begin along each axis, and its rings, in cycles to a tile."""
_LAGS = 0, 1, 2, 3, 5
_AROUND = 5.0
"""The sigma of the local mean, in pixels."""
SUMMARY = len(_CELLS) ** 2 + len(_LAGS) * (len(_RINGS) + 1) + 2
HINTS = 12


class Features(NamedTuple):
    images: Array
    """Four images of each tile's middle plane, as (tiles, 4, y, x)."""
    summary: Array
    """Each tile's power spectrum, and how it differs from plane to plane."""


@dataclass(frozen=True)
class Hints:
    """What is known beside the pixels. Lengths are in micrometres, and `None` is not known."""

    pixel: float | None = None
    step: float | None = None
    depleted: bool | None = None
    aspect: float = 1.0
    """A round focus is this many times as many pixels wide along y as along x."""
    from_the_side: bool = False
    """Whether the planes' first axis is z."""
    width: float | None = None
    """The lateral width in pixels, if the user gave it."""

    def encoded(self, bins: int, tiles: int) -> Array:
        def known(value: float | None, usual: float) -> tuple[float, float]:
            return (0, 0) if value is None else (1, min(max(math.log(value / usual), -4), 4))

        values = (
            *known(self.pixel, 0.04 / bins),
            *known(self.step, 0.15),
            *known(self.width, 4 * bins),
            *(self.depleted is True, self.depleted is False, self.from_the_side),
            *map(math.log, (self.aspect**2, bins, min(tiles, MOST_COUNTED))),
        )
        return np.array(values, np.float32)


def features_of(intensity: Array, shot: Array, floor: Array) -> Features:
    """`intensity` is (tiles, planes, y, x), and NaN where not measured. Its noise variance is
    `shot * intensity + floor`, each of which has one number for each tile."""
    measured, middle = ~np.isnan(intensity), intensity.shape[1] // 2
    shot, floor = (a.astype(np.float32).reshape(-1, 1, 1, 1) for a in (shot, floor))
    intensity, cover = (
        np.where(measured, intensity, 0).astype(np.float32),
        measured.astype(np.float32),
    )
    weights = _around(cover) + 1e-6
    level = _around(intensity) / weights
    variance = shot * (np.maximum(level, 0) + 0.05 * shot) + floor
    detail = cover * (intensity - level)

    own, mean, noise = detail[:, middle], np.maximum(level[:, middle], 0), variance[:, middle]
    spread = _around(own**2) / weights[:, middle] + 0.5 * noise
    dark, fade = 0.7 * np.sqrt(noise), np.outer(*[_fade(3)] * 2)
    images = (
        fade * np.arcsinh(own / np.sqrt(spread)),
        fade * np.log((np.maximum(own + mean, 0) + dark) / (mean + dark)) * 2,
        np.log(spread / noise) / 3 - 0.5,
        np.where(measured[:, middle], np.log1p(mean / dark) / 2 - 0.7, -2),
    )
    # A gap is filled with the local mean, or its rim would pass for fine detail.
    summary = _summary(level + detail, cover, variance)
    return Features(np.stack(images, 1).astype(np.float32), summary)


def _summary(filled: Array, cover: Array, variance: Array) -> Array:
    (tiles, planes), plane = filled.shape[:2], (2, 3)
    window = np.outer(*[_fade(14)] * 2) * _around(cover) ** 3
    means = (filled * window).sum(plane, keepdims=True) / (window.sum(plane, keepdims=True) + 1e-6)
    noise = (variance * cover * window**2).sum(plane) + 1e-6
    spectra = scipy.fft.rfft2((filled - means) * window).reshape(tiles, planes, -1)
    present, (cells, rings) = (cover.mean(plane) > 0.05).astype(np.float32), _averages()

    def logarithm(ratio: Array) -> Array:
        return np.log(ratio + 0.1) / 2.5

    def power(values: Array) -> Array:
        return values.real**2 + values.imag**2

    middle = planes // 2
    parts = [logarithm(power(spectra[:, middle]) @ cells / noise[:, middle, None])]
    for lag in _LAGS:
        if planes <= max(lag, 1):
            parts.append(np.zeros((tiles, len(_RINGS) + 1)))
            continue
        pairs = present[:, lag:] * present[:, : planes - lag]
        steps = spectra[:, lag:] - spectra[:, :-lag] if lag else spectra * 2**0.5
        found = (pairs[..., None] * (power(steps) @ rings)).sum(1)
        expected = (pairs * (noise[:, lag:] + noise[:, : planes - lag])).sum(1)[:, None] + 1e-6
        if not lag:
            whole = logarithm(found / expected)
        shown = 3 * (logarithm(found / expected) - whole) if lag else whole
        parts += [shown * pairs.any(1)[:, None], np.log1p(pairs.sum(1))[:, None] / 2]
    brightness = np.maximum(means[:, middle, 0, 0], 0) / np.sqrt(variance[:, middle].mean((1, 2)))
    parts += [np.stack([np.log(brightness + 0.1) / 2, 1 - cover[:, middle].mean((1, 2))], 1)]
    return np.concatenate(parts, 1).astype(np.float32)


def _around(images: Array) -> Array:
    return _bell() @ images @ _bell().T


@cache
def _bell() -> Array:
    """Its faint foot reaches across the whole tile, so that a wide gap gets a mean too."""
    distances = np.subtract.outer(np.arange(SIDE), np.arange(SIDE)) / _AROUND
    heights = np.exp(-0.5 * np.minimum(distances**2, 18))
    return (heights / heights.sum(1, keepdims=True)).astype(np.float32)


@cache
def _fade(length: int) -> Array:
    inside = np.minimum(np.arange(SIDE) + 0.5, SIDE - 0.5 - np.arange(SIDE))
    return (np.sin(np.pi / 2 * np.minimum(inside / length, 1)) ** 2).astype(np.float32)


@cache
def _averages() -> tuple[Array, Array]:
    """Matrices from a half spectrum to its means over cells, and over rings."""
    cycles = np.abs(np.fft.fftfreq(SIDE, 1 / SIDE)), np.arange(SIDE // 2 + 1)
    y, x = (axis.ravel() for axis in np.meshgrid(*cycles, indexing="ij"))
    row, column = (np.searchsorted(_CELLS, axis, "right") - 1 for axis in (y, x))
    ring = np.searchsorted((*_RINGS, _CELLS[-1]), np.hypot(y, x), "right") - 1
    cells = (row * len(_CELLS) + column)[:, None] == np.arange(len(_CELLS) ** 2)
    rings = ring[:, None] == np.arange(len(_RINGS))
    return (cells / cells.sum(0)).astype(np.float32), (rings / rings.sum(0)).astype(np.float32)
