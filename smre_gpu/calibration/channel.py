"""Settling, once for all tiles and time points of a channel, all that the caller left open."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from smre_gpu import progress
from smre_gpu.backend.arrays import Array, Image, Shape
from smre_gpu.backend.devices import on_device_or_cpu
from smre_gpu.calibration.background import estimate_background
from smre_gpu.calibration.causes import GeneralCause, general_cause
from smre_gpu.calibration.noise import NoiseFinding, settle_noise
from smre_gpu.calibration.prior import Prior, classical_prior, settle_prior
from smre_gpu.calibration.sampling import Sample, survey
from smre_gpu.calibration.width import PsfSearch, estimate_widths
from smre_gpu.errors import Caution, InputError
from smre_gpu.model.observation import Observation
from smre_gpu.model.scales import measure_scales
from smre_gpu.model.settings import Settings
from smre_gpu.model.units import Units
from smre_gpu.psf.arrays import NEGLIGIBLE_LIGHT, Psf, trimmed
from smre_gpu.statistics.outliers import hot_pixels
from smre_gpu.statistics.thresholds import default_sides, thresholds


@dataclass(frozen=True, eq=False)
class Calibration:
    settings: Settings
    """With the background and the regulariser filled in."""
    psf: Psf | None
    fwhm: tuple[float, ...] | None
    """In pixels, where the PSF was estimated."""
    finding: NoiseFinding
    windows: tuple[int, ...]
    threshold: tuple[float, ...]
    prior: Prior
    sample: Sample
    """Evidence from the whole image, for explaining a failure in any part of it."""
    notes: tuple[str, ...]
    psf_in_doubt: bool
    """Whether an estimated PSF is only a harmless guess."""
    background_estimated: bool
    faults: tuple[str, ...] = ()
    """Faults of the scan that were found and not undone."""

    @property
    def units(self) -> Units:
        return Units(self.finding.noise, self.settings.dtype)

    @cached_property
    def general_cause(self) -> GeneralCause:
        given_psf = self.psf if self.fwhm is None else None
        with progress.listening(None):
            return general_cause(self.sample, self.finding, self.faults, given_psf, self.settings)

    @cached_property
    def without_network(self) -> "Calibration":
        """For an image on which the learned prior has failed."""
        arguments = self.sample.blocks, self.prior.scales, self.psf, self.settings
        with progress.listening(None):
            prior = classical_prior("failed the test all over", *arguments)
        notes = [note for note in self.notes if note not in self.prior.notes]
        settings = replace(self.settings, regularizer=prior.regularizer)
        return replace(self, settings=settings, prior=prior, notes=(*notes, *prior.notes))


def calibrate(
    images: Sequence[Image], blur: Psf | PsfSearch | None, settings: Settings
) -> Calibration:
    """From a sample of equally shaped images. An array background has one entry for each."""
    windows, threshold = settle_windows(images[0].shape, settings)
    blocks = survey(images)
    finding = settle_noise(blocks, settings, blurred=blur is not None)
    units, notes, fwhm = Units(finding.noise, settings.dtype), list(finding.notes), None
    data = units.data(blocks)
    doubts: tuple[str, ...] = ()
    if estimated := isinstance(settings.background, str):
        settings = replace(settings, background=settle_background(data, units))
        notes.append(f"the background was estimated as {settings.background:.4g}")
    seen = Observation(
        data, _background_of_blocks(settings.background, len(images), units), units.poisson
    )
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
    settings = replace(settings, regularizer=prior.regularizer)
    return Calibration(
        settings,
        blur,
        fwhm,
        finding,
        windows,
        threshold,
        prior,
        sample,
        (*notes, *doubts, *prior.notes),
        bool(doubts),
        estimated,
    )


def settle_windows(shape: Shape, settings: Settings) -> tuple[tuple[int, ...], tuple[float, ...]]:
    windows = settings.windows or default_sides(shape)
    threshold = settings.threshold or thresholds(shape, windows, settings.confidence)
    if len(threshold) not in (1, len(windows)):
        raise InputError(f"threshold has {len(threshold)} values for the windows {windows}")
    return windows, threshold * (len(windows) // len(threshold))


def settle_background(data: Array, units: Units) -> float:
    """In the image's units, from blocks in noise units."""
    found = (estimate_background(data, units.poisson) - units.background(0.0)) * units.scale
    return float(f"{max(found, 0) if units.poisson else found:.6g}")


def require_possible_background(background: Array, units: Units) -> None:
    if units.poisson and np.any(np.less(background, 0)):
        raise InputError("a background of photons cannot be negative")


def _background_of_blocks(background: Array, images: int, units: Units) -> Array:
    require_possible_background(background, units)
    if np.ndim(background):
        background = survey([background[k % len(background)] for k in range(images)], fills=False)
    return units.background(background)
