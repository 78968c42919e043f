"""A small network that reads the blur off some tiles. `training/reader` makes its weights.

It describes each tile alone, pools the descriptions, and gives quantiles of each figure. They were
learned by quantile regression on simulated recordings, so they widen where the image cannot tell.
"""

from functools import cache
from importlib import resources
from typing import NamedTuple

import numpy as np
from scipy import special

from smre_gpu.arrays import Array
from smre_gpu.backend.network.kernels import NetworkKernels
from smre_gpu.backend.network.layers import Layer, Pattern
from smre_gpu.backend.network.stored import arrays_in
from smre_gpu.calibration.psf.features import Features
from smre_gpu.model.microscope import Interval


class Range(NamedTuple):
    """The true value lies under these with chances of 5%, about a third, a half and 95%."""

    low: float
    cautious: float
    centre: float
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
    *gaps, centre = _dense("leave", _rectified(h)).reshape(4, 3).astype(float)
    far, near, above = (0.3 * np.logaddexp(0, 3 * gap) for gap in gaps)
    width, beyond, depth = np.transpose(
        [centre - near - far, centre - near, centre, centre + above]
    )
    figures = np.exp(width + 1.5), np.clip(beyond / 4 + 0.2, 0, 1), np.exp(depth + 1)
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
    return arrays_in((resources.files(__package__) / "weights.npz").read_bytes())
