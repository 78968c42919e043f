"""The regulariser that a channel gets, with its parameters and its strength."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from smre_gpu.backend.devices import on_device_or_cpu
from smre_gpu.core.arrays import Shape
from smre_gpu.core.noise import Flicker
from smre_gpu.core.notes import Note, caution
from smre_gpu.core.options import Options
from smre_gpu.core.regularizers import Curvature, Huber, Learned, Penalty, Steered
from smre_gpu.physics.observation import Observation
from smre_gpu.priors.base import Prior
from smre_gpu.priors.classical.penalties import stiffness
from smre_gpu.priors.classical.prior import ClassicalPrior
from smre_gpu.priors.classical.strength import choose_strength
from smre_gpu.priors.learned.binning import SHORTEST_SIDE
from smre_gpu.priors.learned.prior import LearnedPrior
from smre_gpu.priors.learned.proposal import Proposer
from smre_gpu.priors.learned.smoothing import neutral_strength
from smre_gpu.priors.scales import Scales, measure_scales
from smre_gpu.psf.arrays import Psf, measure_fwhm

_LEAST_CORE = 0.1
"""The peak times the widths. A Gaussian has 0.85, a Lorentzian 0.25, a widefield PSF under 0.05."""
_MOST_PEAKS = 2
"""Training showed lopsided PSFs, but none with more lobes."""
_LEAST_HAZE = 100
"""In voxels. A small, ragged PSF has a narrow core too, but its light stays near."""
_USEFUL_SMOOTHING = 1e-12, 1e9
"""A penalty's weight against the data's. Past either end the result no longer changes, and single
precision overflows."""


def choose_prior(
    shape: Shape,
    blocks: Observation,
    unit: float,
    options: Options,
    flicker: Flicker | None,
) -> Prior:
    """For images of `shape`, of which `blocks` are a sample on the host, in steps of `unit`."""
    psf = blocks.model.psf
    scales = measure_scales(blocks.data, blocks.background, blocks.poisson, unit)
    if not isinstance(options.regularizer, Learned):
        return _penalty(options.penalty, blocks, scales, options)
    if min(shape[-2:]) < SHORTEST_SIDE:
        reason = f"needs planes of at least {SHORTEST_SIDE} x {SHORTEST_SIDE} pixels"
    elif psf is not None and _is_mostly_haze(psf):
        reason = "does not know PSFs with so little of their intensity in the core"
    elif psf is not None and ndimage.label(psf > psf.max() / 2)[1] > _MOST_PEAKS:
        reason = "does not know PSFs with several peaks"
    else:
        return _learned(options.regularizer, shape, blocks, scales, options, flicker)
    return _classical(reason, blocks, scales, options)


def _is_mostly_haze(psf: Psf) -> bool:
    brightest_half = np.searchsorted(np.cumsum(np.sort(psf, axis=None)[::-1]), 0.5)
    core = psf.max() * np.prod(measure_fwhm(psf))
    return bool(core < _LEAST_CORE and brightest_half > _LEAST_HAZE)


def fallback_prior(prior: Prior, blocks: Observation) -> Prior:
    """For a channel on which a prior that guesses has failed."""
    return _classical("failed the test all over", blocks, prior.scales, prior.options)


def _classical(reason: str, blocks: Observation, scales: Scales, options: Options) -> Prior:
    """In place of the learned one. It prefers no shape or direction, and so invents none."""
    prior = _penalty(Curvature(keep_total=True), blocks, scales, options)
    note = f"the learned prior {reason}, so the curvature regularizer was used"
    return replace(prior, notes=(Note("other prior", note), *prior.notes))


def _learned(
    given: Learned,
    shape: Shape,
    blocks: Observation,
    scales: Scales,
    options: Options,
    flicker: Flicker | None,
) -> Prior:
    level = given.level or scales.level * scales.unit
    scales = replace(scales, level=level / scales.unit)
    neutral = (
        given.neutral
        or neutral_strength(blocks.data, blocks.poisson, scales, blocks.model.psf) / scales.unit
    )
    proposer = Proposer.suited_to(shape, blocks.model, scales.level, options.boundary, flicker)
    strength, notes = options.strength or options.smoothing * neutral, proposer.notes()
    if strength != neutral:
        weight = scales.unit * scales.variance / scales.level
        strength = _within_use(strength, weight, notes)
        proposer = replace(proposer, smoothing=(weight * strength, weight * neutral))
    options = replace(options, regularizer=Learned(level, neutral))
    return LearnedPrior(options, scales, strength, tuple(notes), proposer)


def _penalty(penalty: Penalty, blocks: Observation, scales: Scales, options: Options) -> Prior:
    if isinstance(penalty, Steered):
        level = penalty.level or scales.level * scales.unit
        penalty, scales = replace(penalty, level=level), replace(scales, level=level / scales.unit)
    elif isinstance(penalty, Huber) and penalty.delta is None:
        penalty = Huber(scales.variance**0.5 * scales.unit)
    sharp, strength = options.estimate == "sharp", options.strength
    if isinstance(penalty, Curvature) and penalty.keep_total is None:
        penalty = replace(penalty, keep_total=sharp and strength is None)
    notes: list[Note] = []
    in_noise_units = scales.unit**penalty.degree
    if strength is None and sharp:
        arguments = blocks, scales, replace(options, regularizer=penalty)
        strength = on_device_or_cpu(
            options.device, lambda backend: choose_strength(*arguments, backend)
        )
        strength *= options.smoothing / in_noise_units
    if strength is not None and (options.strength or options.smoothing != 1):
        weight = in_noise_units * stiffness(penalty, scales) * scales.variance
        strength = _within_use(strength, weight, notes)
    return ClassicalPrior(replace(options, regularizer=penalty), scales, strength, tuple(notes))


def _within_use(strength: float, weight: float, notes: list[Note]) -> float:
    """`weight` is that of a strength of 1."""
    used = float(np.clip(strength, *np.divide(_USEFUL_SMOOTHING, weight)))
    if used != strength:
        text = f"a strength of {strength:g} is far out of range here, so {used:.3g} was used"
        notes.append(caution("strength out of range", text))
    return used
