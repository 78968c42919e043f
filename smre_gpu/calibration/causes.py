"""What in a whole channel would make the data reject any result. It is sought only once they do."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from smre_gpu.backend.base import Backend
from smre_gpu.backend.devices import on_device_or_cpu
from smre_gpu.calibration.noise.finding import NoiseFinding
from smre_gpu.calibration.noise.variance import variance_ratio
from smre_gpu.calibration.psf.spots import spot_width
from smre_gpu.calibration.psf.too_wide import too_wide
from smre_gpu.calibration.psf.width import PsfSearch, estimate_widths
from smre_gpu.calibration.sampling import Sample
from smre_gpu.psf.arrays import Psf, describe_widths, lateral_width, measure_fwhm
from smre_gpu.psf.measured import resampled
from smre_gpu.regularizers import Learned
from smre_gpu.settings import Settings
from smre_gpu.statistics.diagnosis import Diagnosis

_EXCESS_VARIANCE = 1.2
"""Real counters exceed their model by up to about this factor, and still pass the test."""
_BORNE_EXCESS = 1.3
"""An estimated width errs on the narrow side by about this factor from what the image bears."""
_SUSPECT, _CERTAIN = 1.1, 1.5
"""Factors over what the image bears. Bright points favour a narrower PSF even than the true one,
so between the two the PSF is blamed only for a misfit that cannot be mended and is not local.
That also holds where isolated spots are about as wide as it is."""
_SPOT_PIXELS = 66_000
"""Enough for a few isolated spots; more would only take longer."""


@dataclass(frozen=True)
class GeneralCause:
    diagnosis: Diagnosis | None = None
    narrower_psf: Psf | None = None
    """Where the PSF is certainly too wide, the same shape at the widths that the image bears."""
    certain: bool = True


def general_cause(
    sample: Sample,
    finding: NoiseFinding,
    faults: Sequence[str],
    given_psf: Psf | None,
    settings: Settings,
) -> GeneralCause:
    """From the sample of the whole channel, so that every tile gives the same answer."""
    if faults:
        advice = f"the scan has {' and '.join(faults)}; see --correct"
        return GeneralCause(Diagnosis("scan fault", advice))
    if finding.clipped:
        advice = "the black level is clipped, which no noise model explains"
        return GeneralCause(Diagnosis("clipped", advice))
    if (ratio := variance_ratio(sample.blocks.data[:8], sample.blocks.poisson)) > _EXCESS_VARIANCE:
        advice = (
            f"the noise variance is {ratio:.1f} times what the noise model says; "
            "correct the gain or sigma, or leave the noise on auto"
        )
        return GeneralCause(Diagnosis("excess noise", advice))
    if given_psf is None or sample.unreliable:
        return GeneralCause()
    return on_device_or_cpu(settings.device, lambda b: _width(sample, given_psf, settings, b))


def _width(sample: Sample, psf: Psf, settings: Settings, backend: Backend) -> GeneralCause:
    if not too_wide(sample, psf, backend):
        return GeneralCause()
    widths = estimate_widths(sample, PsfSearch(), settings.spacing, backend)
    excess = np.maximum(np.divide(measure_fwhm(psf), widths.pixels) / _BORNE_EXCESS, 1)
    if excess.max() < _SUSPECT:
        return GeneralCause()
    supported = "a smaller FWHM" if widths.doubts else f"--fwhm {describe_widths(widths.pixels)}"
    advice = (
        "the whole image has finer detail than the PSF allows, so the PSF is too wide; "
        f"the image supports {supported}, which leaving the PSF out will use"
    )
    if psf.ndim == 3:
        advice += "; planes that lie sideways of each other would look the same"
    spots = spot_width(sample.planes(_SPOT_PIXELS).data, fewest=1)
    if excess.max() < _CERTAIN or lateral_width(psf) < _SUSPECT * (spots or 0):
        return GeneralCause(Diagnosis("psf too wide", advice), certain=False)
    if isinstance(settings.regularizer, Learned):
        advice += "; where the test failed, the prior was given about that width"
    return GeneralCause(Diagnosis("psf too wide", advice), resampled(psf, excess.tolist()))
