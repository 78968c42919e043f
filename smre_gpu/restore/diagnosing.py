"""Naming why the data reject a result. A cause is named only on evidence, and else is unknown."""

import weakref

import numpy as np
from scipy import ndimage

from smre_gpu import progress
from smre_gpu.backend.arrays import Array
from smre_gpu.backend.base import Backend
from smre_gpu.backend.devices import on_device_or_cpu
from smre_gpu.calibration.channel import Calibration
from smre_gpu.calibration.too_wide import too_wide
from smre_gpu.calibration.variance import variance_ratio
from smre_gpu.calibration.width import PsfSearch, estimate_widths
from smre_gpu.model.observation import Observation
from smre_gpu.psf.arrays import Psf, describe_widths
from smre_gpu.statistics.diagnosis import MOST_PLACES, Diagnosis, local_misfit
from smre_gpu.statistics.failures import Failures

_EXCESS_VARIANCE = 1.2
_FEW_PLACES, _FEW_PIXELS = 3, 0.03
"""A misfit is local if it has this many places at most, or covers this share of the image."""
_MOST_PIXELS = 0.25
_BORNE_EXCESS = 1.3
"""An estimated width errs on the narrow side by more than this factor from what the image bears."""

_of_whole_image: weakref.WeakKeyDictionary[Calibration, Diagnosis | None] = (
    weakref.WeakKeyDictionary()
)
_narrower: weakref.WeakKeyDictionary[Calibration, Psf] = weakref.WeakKeyDictionary()


def diagnose(
    failures: Failures,
    seen: Observation,
    hot: Array | None,
    saturated: Array | None,
    calibration: Calibration,
) -> Diagnosis:
    """For one image on the host. `hot` and `saturated` mark its pixels of those kinds."""
    failed = failures.cover() & ~np.isnan(seen.data)
    places = list(failures.places())
    if np.any(seen.background) and np.mean((seen.data - seen.background)[failed]) < 0:
        return Diagnosis(
            "background too high", "the image is darker than the stated background; lower it"
        )
    if hot is not None and all(hot[extent].any() for _, extent in places):
        return Diagnosis(
            "outliers", "isolated pixels disagree with their neighbours, as hot pixels do"
        )
    if saturated is not None and np.mean(ndimage.maximum_filter(saturated, 9)[failed]) > 0.5:
        return Diagnosis("saturated", "the detector was saturated there; record with less light")
    if (general := _general_cause(calibration)) is not None:
        return general
    few = failed.mean() < (_MOST_PIXELS if len(places) <= _FEW_PLACES else _FEW_PIXELS)
    if few and len(places) <= MOST_PLACES:
        return local_misfit([place for place, _ in places])
    return Diagnosis(
        "unknown",
        f"the cause is unknown: windows fail over {failed.mean():.0%} of the image, and no test "
        "points to the noise, the scan or the PSF's width; check that these are the raw data",
    )


def narrower_psf(calibration: Calibration) -> Psf | None:
    """The widest PSF that the image bears, where the given one is too wide for it."""
    _general_cause(calibration)
    return _narrower.get(calibration)


def _general_cause(calibration: Calibration) -> Diagnosis | None:
    if calibration not in _of_whole_image:
        with progress.listening(None):
            _of_whole_image[calibration] = _test_sample(calibration)
    return _of_whole_image[calibration]


def _test_sample(calibration: Calibration) -> Diagnosis | None:
    """From the sample of the whole channel, so that every tile gives the same answer."""
    sample, psf, settings = calibration.sample, calibration.psf, calibration.settings
    if calibration.faults:
        return Diagnosis(
            "scan fault", f"the scan has {' and '.join(calibration.faults)}; see --correct"
        )
    if calibration.finding.clipped:
        return Diagnosis("clipped", "the black level is clipped, which no noise model explains")
    if (ratio := variance_ratio(sample.blocks.data[:8], sample.blocks.poisson)) > _EXCESS_VARIANCE:
        return Diagnosis(
            "excess noise",
            f"the noise variance is {ratio:.1f} times what the noise model says; "
            "correct the gain or sigma, or leave the noise on auto",
        )
    if psf is None or calibration.fwhm is not None or sample.unreliable:
        return None

    def test_width(backend: Backend) -> Diagnosis | None:
        if not too_wide(sample, psf, backend):
            return None
        widths = estimate_widths(sample, PsfSearch(), settings.spacing, backend)
        supported = (
            "a smaller FWHM" if widths.doubts else f"--fwhm {describe_widths(widths.pixels)}"
        )
        advice = (
            "the whole image has finer detail than the PSF allows, so the PSF is too wide; "
            f"the image supports {supported}, which leaving the PSF out will use"
        )
        if psf.ndim == 3:
            advice += "; planes that lie sideways of each other would look the same"
        _narrower[calibration] = PsfSearch().psf([_BORNE_EXCESS * w for w in widths.pixels])
        if calibration.prior.proposer is not None:
            advice += "; where the test failed, the prior was given about that width"
        return Diagnosis("psf too wide", advice)

    return on_device_or_cpu(settings.device, test_width)
