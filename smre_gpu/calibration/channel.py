"""Settling, once for all tiles and time points of a channel, all that the caller left open."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from smre_gpu import progress
from smre_gpu.arrays import Array, Image, Shape
from smre_gpu.backend.devices import on_device_or_cpu
from smre_gpu.calibration.causes import GeneralCause, general_cause
from smre_gpu.calibration.noise import NoiseFinding, settle_background, settle_noise
from smre_gpu.calibration.prior import classical_prior, settle_prior
from smre_gpu.calibration.psf.width import PsfSearch, estimate_widths
from smre_gpu.calibration.sampling import Sample, survey
from smre_gpu.errors import Caution, InputError
from smre_gpu.priors.base import Prior
from smre_gpu.priors.learned.prior import LearnedPrior
from smre_gpu.priors.observation import Observation
from smre_gpu.priors.scales import measure_scales
from smre_gpu.psf.arrays import NEGLIGIBLE_LIGHT, Psf, trimmed
from smre_gpu.settings import Settings
from smre_gpu.statistics.outliers import hot_pixels
from smre_gpu.statistics.thresholds import default_sides, thresholds
from smre_gpu.statistics.units import Units


@dataclass(frozen=True, eq=False)
class Calibration:
    prior: Prior
    fwhm: tuple[float, ...] | None
    """In pixels, where the PSF was estimated."""
    finding: NoiseFinding
    background: Array
    """In the image's units: a number, or an array with an entry for each image of a time point."""
    windows: tuple[int, ...]
    threshold: tuple[float, ...]
    sample: Sample
    """Evidence from the whole image, for explaining a failure in any part of it."""
    notes: tuple[str, ...]
    """All but the prior's own."""
    psf_in_doubt: bool
    """Whether an estimated PSF is only a harmless guess."""
    background_estimated: bool
    faults: tuple[str, ...] = ()
    """Faults of the scan that were found and not undone."""

    @property
    def settings(self) -> Settings:
        return self.prior.settings

    @property
    def psf(self) -> Psf | None:
        return self.prior.psf

    @property
    def units(self) -> Units:
        return Units(self.finding.noise, self.settings.dtype)

    @cached_property
    def general_cause(self) -> GeneralCause:
        given_psf = self.psf if self.fwhm is None else None
        with progress.listening(None):
            return general_cause(self.sample, self.finding, self.faults, given_psf, self.settings)

    def without_network(self) -> "Calibration":
        """For a channel on which the learned prior has failed."""
        arguments = self.sample.blocks, self.prior.scales, self.psf, self.settings
        return replace(self, prior=classical_prior("failed the test all over", *arguments))

    def with_milder_network(self) -> "Calibration | None":
        """Asked to undo more blur than there is, the network breaks lines into spikes."""
        narrower = self.general_cause.narrower_psf
        if narrower is None or not isinstance(self.prior, LearnedPrior):
            return None
        milder = replace(self, prior=replace(self.prior, milder_psf=narrower))
        milder.__dict__["general_cause"] = self.general_cause  # It is slow to find.
        return milder


def calibrate(
    images: Sequence[Image], blur: Psf | PsfSearch | None, background: Array, settings: Settings
) -> Calibration:
    """From a sample of equally shaped images. `background` may be `"auto"`."""
    windows, threshold = settle_windows(images[0].shape, settings)
    blocks = survey(images)
    finding = settle_noise(blocks, settings, blurred=blur is not None)
    units, notes, fwhm = Units(finding.noise, settings.dtype), list(finding.notes), None
    data, estimated = units.data(blocks), isinstance(background, str)
    doubts: tuple[str, ...] = ()
    background = settle_background(background, data, units)
    if estimated:
        notes.append(f"the background was estimated as {background:.4g}")
    seen = Observation(data, _background_of_blocks(background, len(images), units), units.poisson)
    if blur is not None:
        sharpest = blur.psf((2.0,) * (data.ndim - 1)) if isinstance(blur, PsfSearch) else blur
        data[hot_pixels(data, sharpest, units.poisson)] = np.nan
    scales = measure_scales(data, seen.background, units.poisson, units.scale)
    sample = Sample(seen, scales, unreliable=finding.validity == "void" and not finding.clipped)
    if isinstance(search := blur, PsfSearch):
        with progress.portion(0.05, 0.95):
            widths = on_device_or_cpu(
                settings.device, lambda b: estimate_widths(sample, search, settings.spacing, b)
            )
        blur, fwhm = search.psf(widths.pixels), widths.pixels
        blur = trimmed(blur, NEGLIGIBLE_LIGHT) if settings.boundary == "open" else blur
        doubts = tuple(map(Caution, widths.doubts))
    assert not isinstance(blur, PsfSearch)
    prior = settle_prior(images[0].shape, seen, scales, blur, settings)
    return Calibration(
        prior,
        fwhm,
        finding,
        background,
        windows,
        threshold,
        sample,
        (*notes, *doubts),
        bool(doubts),
        estimated,
    )


def settle_windows(shape: Shape, settings: Settings) -> tuple[tuple[int, ...], tuple[float, ...]]:
    windows = settings.windows or default_sides(shape)
    threshold = settings.threshold or thresholds(shape, windows, settings.confidence)
    if len(threshold) not in (1, len(windows)):
        raise InputError(f"threshold has {len(threshold)} values for the windows {windows}")
    return windows, threshold * (len(windows) // len(threshold))


def _background_of_blocks(background: Array, images: int, units: Units) -> Array:
    if np.ndim(background):
        background = survey([background[k % len(background)] for k in range(images)], fills=False)
    return units.background(background)
