"""Whether the image as a whole is sharper than a PSF allows."""

import itertools
import math

import numpy as np

from smre_gpu.arrays import Array
from smre_gpu.backend.base import Backend
from smre_gpu.calibration.psf.held_out import HeldOut
from smre_gpu.calibration.sampling import Sample
from smre_gpu.priors.learned.binning import SHORTEST_SIDE
from smre_gpu.psf.arrays import Psf
from smre_gpu.psf.measured import resampled

_PIXELS, _VOXELS = 37_000, 50_000
"""More would notice a milder excess, and slow every run that fails the test."""
_NARROWER, _MUCH_NARROWER = 0.65, 0.45
"""The PSFs tried against it. Nearer to 1, the network's own errors would decide."""
_SIGMAS = 3.5
"""Fewer would blame a right PSF now and then."""
_LEAST_EFFECT = 0.15
"""Gain over variance. It is 0.5 if the narrower PSF predicts exactly, and 0 if both err alike."""
_SET_ASIDE = 0.2
"""This share of the squares with structure, those that gain most, gets no say: they may blink."""


def too_wide(sample: Sample, psf: Psf, backend: Backend) -> bool:
    """Whether a narrower PSF predicts held-out photons better, all over the sample.

    It must do so along x and along y: an emitter that blinks between lines is sharp along y alone.
    """
    if min(sample.blocks.data.shape[-2:]) < SHORTEST_SIDE:
        return False
    planes = HeldOut(sample.planes(_PIXELS), sample.scales, backend)
    plane = psf if psf.ndim == 2 else psf[np.argmax(psf.max(axis=(1, 2)))]
    stated = planes.prediction(plane)
    if all(_narrower_is_better(planes, plane, stated, axis) for axis in (1, 0)):
        return True
    # A PSF that is far too wide along one axis spoils the prediction, whatever the other's width.
    narrow = planes.prediction(resampled(plane, [1 / _MUCH_NARROWER] * 2))
    halfway = (
        resampled(plane, ratios) for ratios in ((1 / _MUCH_NARROWER, 1), (1, 1 / _MUCH_NARROWER))
    )
    rivals = itertools.chain([stated], map(planes.prediction, halfway))
    if all(_is_better(planes, narrow, rival) for rival in rivals):
        return True
    if psf.ndim == 2:
        return False
    stacks = HeldOut(sample.stacks(_VOXELS), sample.scales, backend)
    return _narrower_is_better(stacks, psf, stacks.prediction(psf), 0)


def _narrower_is_better(held_out: HeldOut, psf: Psf, stated: Array, axis: int) -> bool:
    narrower = held_out.prediction(
        resampled(psf, [1 / _NARROWER if a == axis else 1 for a in range(psf.ndim)])
    )
    return _is_better(held_out, narrower, stated)


def _is_better(held_out: HeldOut, narrower: Array, stated: Array) -> bool:
    structure = held_out.advantage(narrower, held_out.featureless)
    advantage = held_out.advantage(narrower, stated)
    voters = np.flatnonzero(structure.gains > np.sqrt(structure.variances))
    voters = voters[np.argsort(advantage.gains[voters])]
    voters = voters[: math.ceil((1 - _SET_ASIDE) * len(voters) - 0.4)]
    clear = advantage.gains[voters].sum() > _LEAST_EFFECT * advantage.variances[voters].sum()
    return bool(clear and advantage.sigmas(voters) > _SIGMAS)
