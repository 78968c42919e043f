"""A small network that reads the blur off some tiles. `training/reader` makes its weights.

It describes each tile alone, pools the descriptions, and gives a range for each figure. These were
learned on simulated recordings, so they widen where the image cannot tell.

The PSF to restore with is an output of its own. A soft specimen may be under a wide PSF or a narrow
one, so no one quantile is safe on soft scenes and sharp on the others.
"""

import hashlib
from functools import cache
from importlib import resources
from typing import NamedTuple

import numpy as np
from scipy import special

from smre_gpu.backend.network import Layer, NetworkKernels, Pattern, arrays_in
from smre_gpu.calibration.psf.features import Features
from smre_gpu.core.arrays import Array
from smre_gpu.core.microscope import Interval
from smre_gpu.psf.profiles import light_beyond

_MIDDLES = 1.5, 0.2, 1


class Range(NamedTuple):
    """The true value lies between the ends nine times in ten."""

    low: float
    cautious: float
    """Restoring with this does the least harm, over all specimens that could look like this one."""
    centre: float
    """The likeliest."""
    high: float

    @property
    def interval(self) -> Interval:
        return Interval(self.centre, self.low, self.high)

    def scaled(self, factor: float) -> "Range":
        return Range(*(factor * value for value in self))

    def within(self, least: float, most: float) -> "Range":
        return Range(*(min(max(value, least), most) for value in self))


class Reading(NamedTuple):
    width: Range
    """In pixels along x."""
    beyond: Range
    """The share of the focal plane's light that lies over one width from the centre."""
    depth: Range
    """In planes, or in rows for a view from the side."""


def described(features: Features) -> Array:
    """One row for each tile."""
    h = _dense("tile", np.concatenate([_textures(features.images), features.summary], 1))
    return _rectified(h + _dense("mix", _rectified(h)))


def read(tiles: Array, hints: Array) -> Reading:
    """From the `described` tiles of one image or of many."""
    heeded = special.softmax(_dense("heed_tile", tiles), axis=0).T
    pooled = np.concatenate([w @ h for w, h in zip(heeded, np.split(tiles, 2, 1), strict=True)])
    h = _dense("join", pooled) + _dense("hint", hints)
    h = h + _dense("think", _rectified(h))
    *gaps, centre = _dense("leave", _rectified(h)).reshape(3, 3).astype(float)
    below, above = (0.3 * np.logaddexp(0, 3 * gap) for gap in gaps)
    low, centre, high = np.array([centre - below, centre, centre + above]) * (1, 0.25, 1) + _MIDDLES
    chosen = _dense("choose", _rectified(h + _dense("weigh", _rectified(h)))).astype(float)
    halo = np.interp(
        special.expit(chosen[1]), (0, 1), (light_beyond(0), min(centre[1], light_beyond(1)))
    )
    chosen = np.minimum([chosen[0] + 1, halo, chosen[2] + 0.7], centre)
    width, beyond, depth = np.transpose([low, chosen, centre, high])
    figures = np.exp(width), np.clip(beyond, 0, 1), np.exp(depth)
    return Reading(*(Range(*figure.tolist()) for figure in figures))


def _textures(images: Array) -> Array:
    """Weighted means of the channels at a quarter and at an eighth of the resolution."""
    h = NetworkKernels(np).to_cells(images.transpose(1, 0, 2, 3)[:, :, None])
    h = _layer("enter", Pattern.SQUARE, h, rectify=False)
    h, means = h + _layer("fine", Pattern.SQUARE, h), []
    for halving, level in (("down", "middle"), ("deeper", "coarse")):
        h = _layer(halving, Pattern.HALVING, h)
        h = h + _layer(level, Pattern.SQUARE, h)
        cells = np.maximum(h.reshape(len(h), -1, h.shape[-1]), 0)
        means.append((special.softmax(_dense(f"heed_{level}", cells), axis=1) * cells).sum(1))
    return np.concatenate(means, 1)


def _layer(name: str, pattern: Pattern, h: Array, rectify: bool = True) -> Array:
    matrix, bias = _weights(name)
    layer = Layer(name, pattern, "", h.shape[-1], len(bias), rectify=rectify)
    return NetworkKernels(np).layer(layer, matrix, bias, h)


def _dense(name: str, h: Array) -> Array:
    matrix, bias = _weights(name)
    return h @ matrix + bias


def _rectified(h: Array) -> Array:
    return NetworkKernels(np).rectified(h)


def _weights(name: str) -> tuple[Array, Array]:
    return _stored()[f"{name}.matrix"], _stored()[f"{name}.bias"]


@cache
def _stored() -> dict[str, Array]:
    return arrays_in(_file())


@cache
def checksum() -> str:
    return hashlib.sha256(_file()).hexdigest()


def _file() -> bytes:
    return (resources.files(__package__) / "weights.npz").read_bytes()
