"""What fits like an object and is none: parts of the background, or of a neighbour's halo."""

import numpy as np
from scipy import ndimage, spatial

from smre_gpu.analysis.objects.background import roughness_round
from smre_gpu.analysis.objects.crowds import gaps_to
from smre_gpu.analysis.objects.field import Field
from smre_gpu.analysis.objects.shapes import PHOTONS, POSITION, RADIUS
from smre_gpu.core.arrays import Array

_CONFUSED, _RING = 5.0, 1.4
"""An object must be so many times as high as the background is rough, so many widths from it."""
_HALO, _HALO_SHARES = 4.0, (0.025, 0.1)
"""Within so many of its widths, an object's halo may explain a neighbour of this share of its
height, or of the second if that is no peak of the raw image."""
_ON_A_DISC = 0.15
"""What has under this share of a disc's light, and lies on it, is its uneven label."""
_BAND, _AS_HIGH = 1.6, 0.6
"""What is so many PSFs wide is part of a band if that keeps this share of its height."""
_WIDE, WIDEST, _DEEPEST = 2.5, 8.0, 3.0
"""In widths and depths of the PSF. A wide object must stand out and end along z, and none is wider
than the second."""


def are_bodies(field: Field, background: Array, objects: Array) -> Array:
    """Such as a small cell, or the tip of a large one. They belong to the background."""
    depths, _, widths = (field.psf.total_widths(objects) / field.psf.widths).T
    wide = (widths > _WIDE) & ((depths > _DEEPEST) | ~stand_out(field, background, objects))
    in_a_band = widths > _BAND
    in_a_band[in_a_band] = _go_on(field, objects[in_a_band])
    return np.asarray(wide | (widths > WIDEST) | in_a_band)


def _go_on(field: Field, objects: Array) -> Array:
    """Whether the light stays as high to either side, as it does along a dendrite."""
    ways = np.exp(2j * np.pi * np.arange(24) / 24)[:, None] * np.linspace(0, 1.5, 7)
    steps = np.stack([0 * ways.real, ways.imag, ways.real])[:, None]
    sizes = field.psf.total_widths(objects).T[..., None, None]
    rays = objects[:, POSITION].T[..., None, None] + sizes * steps
    intensity = ndimage.map_coordinates(field.smoothed_at(1), rays, order=1, mode="nearest")
    lowest = intensity.min(axis=2) - intensity.min(axis=(1, 2))[:, None]
    opposite = np.roll(ndimage.maximum_filter1d(lowest, 5, mode="wrap"), 12, axis=1)
    return np.asarray(np.minimum(lowest, opposite).max(axis=1) > _AS_HIGH * field.heights(objects))


def stand_out(field: Field, background: Array, objects: Array) -> Array:
    rough = roughness_round(background, objects[:, POSITION], _RING * field.sizes(objects))
    return np.asarray(field.heights(objects) > _CONFUSED * rough)


def in_a_halo(field: Field, objects: Array, peaks: Array) -> Array:
    """`peaks` are those of the raw image."""
    positions, heights = objects[:, POSITION] / field.psf.widths, field.heights(objects)
    own = gaps_to(objects, peaks, field.psf.widths) < 1
    outshone = heights / np.where(own, *_HALO_SHARES)
    reach = _HALO * field.sizes(objects)[:, 2] / field.psf.widths[2]
    bright = np.flatnonzero(heights > outshone.min(initial=np.inf))
    hidden, tree = np.zeros(len(objects), bool), spatial.KDTree(positions)
    for one, near in zip(
        bright, tree.query_ball_point(positions[bright], reach[bright]), strict=True
    ):
        hidden[near] |= outshone[near] < heights[one]
    discs = objects[:, RADIUS] > 0
    for disc, position in zip(objects[discs], positions[discs], strict=True):
        near = tree.query_ball_point(position, disc[RADIUS] / field.psf.widths[2] + 1)
        hidden[near] |= objects[near, PHOTONS] < _ON_A_DISC * disc[PHOTONS]
    return hidden
