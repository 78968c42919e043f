"""What the residue of a fit says: how much noisier it is than photons, and which way it points."""

from typing import NamedTuple

import numpy as np
from scipy import special

from smre_gpu.analysis.objects import shapes
from smre_gpu.analysis.objects.field import Batch, Field
from smre_gpu.analysis.objects.fitting import Fit
from smre_gpu.analysis.objects.shapes import PHOTONS, VARIANCE
from smre_gpu.arrays import Array, block_sums
from smre_gpu.psf.arrays import FWHM_PER_SIGMA

_CHANCE = 1e-3
"""A residue that is less likely than this is not the photons' doing."""
_FLATTEST = 2.5
"""The error of a width is widened by at most this factor."""


class Misfit(NamedTuple):
    dispersion: Array
    """The residue's variance over that of the noise model, or 1 where chance explains it. Blinking
    and errors of the PSF raise it, and every test and interval allows for that."""
    share: Array
    """The root mean square of the excess, over that of the object's image."""


def misfit_of(field: Field, batch: Batch, found: Fit, count: int = 1) -> Misfit:
    """Under the first `count` objects of each patch."""
    patches, side = batch.patches, max(round(0.75 * field.blur.width), 1)
    variance = np.nan_to_num(patches.variance(found.mean), posinf=0) * field.inflation(side / 2)
    light = found.lights[:, :count].sum(axis=1)
    residue, variance, light = (
        block_sums(a.reshape(-1, *patches.shape).sum(axis=1), side).reshape(len(a), -1)
        for a in (np.nan_to_num(patches.data - found.mean), variance, light)
    )
    near = (light > 0.01 * light.max(axis=1, keepdims=True)) & (variance > 0)
    squares, blocks = np.sum(near * residue**2 / (variance + 1), 1), np.maximum(near.sum(1), 1)
    unlikely = special.chdtrc(blocks, squares) < _CHANCE
    excess = np.maximum(np.sum(near * (residue**2 - variance), axis=1), 0)
    share = np.sqrt(excess / (np.sum(light**2, axis=1) + 1e-30))
    return Misfit(np.where(unlikely, squares / blocks, 1), unlikely * share)


def direction_of(field: Field, batch: Batch, found: Fit) -> tuple[Array, Array]:
    """How clearly a round object's residue is drawn out, in deviance, and which way."""
    patches, own, aspect = batch.patches, found.objects[:, 0], field.blur.aspect
    offsets = _offsets(field, batch, own)
    spread = _spread(field, own)[:, None]
    pattern = offsets**2 * found.lights[:, 0] / (1 + np.abs(offsets / spread / 3) ** 4)
    weights = pattern / patches.variance(found.mean)
    score = np.nansum(weights * (patches.data - found.mean), axis=1)
    variance = np.sum(np.abs(weights * pattern), axis=1) / 2 + 1e-30
    angle = np.angle(score) / 2
    return np.abs(score) ** 2 / variance, np.stack([aspect * np.cos(angle), np.sin(angle)], 1)


def flatness_of(field: Field, batch: Batch, found: Fit) -> Array:
    """How many times flatter the likelihood is along the width than the shape itself implies.

    For an object with a sharp core and a halo, a narrow and a wide Gaussian fit about as well.
    Its width then scatters by this factor more, as the sandwich estimate of the variance says.
    """
    patches, own = batch.patches, found.objects[:, 0]
    step = np.zeros_like(own)
    step[:, VARIANCE] = 0.1 * _spread(field, own) ** 2
    here, wider, widest = (field.blur.light(own + k * step, patches.shape) for k in range(3))
    residue = np.nan_to_num(patches.data - found.mean) / patches.variance(found.mean)
    bend = np.sum(residue * (here - 2 * wider + widest), axis=1) / step[:, VARIANCE] ** 2
    variance = found.errors[:, 0, VARIANCE] ** 2 / field.inflation(field.blur.width)
    return 1 / np.clip(1 - bend * variance, 1 / _FLATTEST, 1)


def vagueness_of(field: Field, objects: Array, errors: Array) -> Array:
    """How many times more a place scatters because the width and the light are uncertain too.

    On a background its error goes as the image's variance over the light. If the logarithm of
    that ratio has the error s, the root mean square of the place's error is exp(s^2) times as big.
    """
    variance = _spread(field, objects) ** 2
    shares = errors[:, [VARIANCE, PHOTONS]] / np.c_[variance, objects[:, PHOTONS]]
    return np.exp(np.sum(np.minimum(shares, 1) ** 2, axis=1))


def _spread(field: Field, objects: Array) -> Array:
    """The sigma of each object's image along x."""
    return field.blur.total_widths(objects)[:, 2] / FWHM_PER_SIGMA


def _offsets(field: Field, batch: Batch, objects: Array) -> Array:
    """Each pixel's place from its patch's object as `y + ix`, in pixels along x."""
    _, y, x = np.indices(batch.patches.shape, np.float32).reshape(3, -1)
    down, across = objects[:, shapes.LATERAL, None].astype(np.float32).swapaxes(0, 1)
    return (y - down) / field.blur.aspect + 1j * (x - across)
