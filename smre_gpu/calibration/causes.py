"""What in a whole channel would make the data reject any result."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from smre_gpu.backend.threads import Meanwhile
from smre_gpu.calibration.noise import NoiseEstimate, variance_ratio
from smre_gpu.calibration.psf import SHORTEST_SIDE, Hints, PsfSurvey
from smre_gpu.core.arrays import Image
from smre_gpu.core.notes import Diagnosis
from smre_gpu.physics.observation import Observation
from smre_gpu.physics.units import Units
from smre_gpu.priors.base import Doubt
from smre_gpu.psf.arrays import Psf, describe_widths, measure_fwhm
from smre_gpu.psf.profiles import from_fwhm, halo_text, halo_with

_EXCESS_VARIANCE = 1.2
"""Real counters exceed their model by up to about this factor, and still pass the test."""
_SUSPECT, _CERTAIN = 1.3, 1.75
"""Factors by which a PSF is wider than the image shows, once it is past that reading's interval.
Between the two, it is blamed only if the image is also too dark for it, or for a misfit that
cannot be corrected and is not local."""


@dataclass(frozen=True)
class GeneralCause:
    diagnosis: Diagnosis | None = None
    narrower_psf: Psf | None = None
    """A PSF that the image supports. It is set only where the given one is certainly too wide."""
    certain: bool = True

    @property
    def doubt(self) -> Doubt:
        if self.narrower_psf is not None:
            return "wrong"
        return "none" if self.diagnosis is None else "suspect"


def general_cause(
    sample: Observation,
    noise: NoiseEstimate,
    faults: Sequence[str],
    psf: Psf | None,
    images: Sequence[Image] = (),
) -> GeneralCause:
    """From the sample of the whole channel, so that every tile gives the same answer.

    Where its `images` are at hand, the PSF is judged on as much of them as an estimate would use.
    """
    if faults:
        return GeneralCause(
            Diagnosis("scan fault", f"the scan has {' and '.join(faults)}; see `correct`")
        )
    if noise.defect is not None:
        return GeneralCause(noise.defect)
    if (ratio := variance_ratio(sample.data[:8], sample.poisson)) > _EXCESS_VARIANCE:
        advice = (
            f"the noise variance is {ratio:.1f} times what the noise model says; "
            "correct the gain or sigma, or leave the noise on auto"
        )
        return GeneralCause(Diagnosis("excess noise", advice))
    if psf is None or noise.validity == "void" or min(sample.data.shape[-2:]) < SHORTEST_SIDE:
        return GeneralCause()
    widths = measure_fwhm(psf)
    hints = Hints(aspect=widths[-2] / widths[-1])
    if images:
        units, level = Units(noise.noise, "float32"), float(np.min(sample.background))
        survey = PsfSurvey.of_images(images, units, level, noise.flicker, hints)
    else:
        survey = PsfSurvey.of(sample, noise.flicker, hints)
    return _too_wide(survey, psf, np.array(widths))


def _too_wide(survey: PsfSurvey, psf: Psf, widths: Psf) -> GeneralCause:
    survey.blocks(1)  # Once they are read, another thread can search them.
    dark = Meanwhile(partial(survey.rules_out_psf, psf), True)
    width, beyond, depth = survey.reading
    ranges = np.array([depth, width.scaled(survey.hints.aspect), width][-psf.ndim :])
    _, supported, centres, highs = ranges.T
    excess = np.where(widths > highs, widths / centres, 1)
    too_dark = dark()
    if excess.max() >= _SUSPECT:
        finding = "the whole image has finer detail than the PSF allows, so the PSF is too wide"
    elif too_dark:
        finding = (
            "the image is darker beside its bright parts than the PSF allows, so the PSF is too "
            "wide or its halo too strong"
        )
    else:
        return GeneralCause()
    supported, halo = np.minimum(supported, widths), halo_with(beyond.cautious)
    fwhm = describe_widths(supported.round(1).tolist())
    advice = (
        f'{finding}; the image supports `fwhm="{fwhm}"` with '
        f"{halo_text(halo)}; to use that, give neither a PSF nor `profile`"
    )
    if psf.ndim == 3:
        advice += "; planes that lie sideways of each other would look the same"
    diagnosis = Diagnosis("psf too wide", advice)
    if excess.max() < _CERTAIN and not too_dark:
        return GeneralCause(diagnosis, certain=False)
    return GeneralCause(diagnosis, from_fwhm(supported.tolist(), profile=halo))
