"""Settling, once for all tiles and time points of a channel, all that the caller left open."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from smre_gpu import progress
from smre_gpu.arrays import Array, Image, Shape
from smre_gpu.calibration.causes import GeneralCause, general_cause
from smre_gpu.calibration.noise import NoiseFinding, settle_background, settle_noise
from smre_gpu.calibration.prior import classical_prior, settle_prior
from smre_gpu.calibration.psf import SHORTEST_SIDE, PsfFinding, PsfSearch, PsfSurvey, settle_psf
from smre_gpu.calibration.sampling import survey
from smre_gpu.errors import InputError
from smre_gpu.noise import Flicker
from smre_gpu.priors.base import Prior
from smre_gpu.priors.learned.prior import LearnedPrior
from smre_gpu.priors.observation import Observation
from smre_gpu.priors.scales import measure_scales
from smre_gpu.psf.arrays import NEGLIGIBLE_LIGHT, Psf, trimmed
from smre_gpu.settings import Settings
from smre_gpu.statistics.evenness import even_level
from smre_gpu.statistics.outliers import hot_pixels
from smre_gpu.statistics.thresholds import default_sides, thresholds
from smre_gpu.statistics.units import Units


@dataclass(frozen=True, eq=False)
class Calibration:
    prior: Prior
    psf_found: PsfFinding | None
    """What was found of the PSF, if the user left any of it open."""
    finding: NoiseFinding
    background: Array
    """In the image's units: a number, or an array with an entry for each image of a time point."""
    windows: tuple[int, ...]
    threshold: tuple[float, ...]
    sample: Observation
    """Blocks from the whole image in noise units, for explaining a failure in any part of it."""
    notes: tuple[str, ...]
    """All but the prior's own."""
    background_estimated: bool
    shape: Shape
    """The shape of a whole image, and not of a tile."""
    faults: tuple[str, ...] = ()
    """Faults of the scan that were found and not undone."""
    sample_gain: Array = None
    """What bleaching has left of the dye in the sample's blocks, where it is undone."""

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
        from_image = self.psf_found is not None and self.psf_found.source in ("image", "assumed")
        suspect = None if from_image else self.psf
        return general_cause(self.sample, self.finding, self.faults, suspect, self.settings)

    @cached_property
    def even_level(self) -> float | None:
        """The specimen's level in noise units, if the sample shows nothing beyond its noise."""
        joined = replace(self.sample, gain=self.sample_gain).mapped(np.concatenate)
        return even_level(
            joined.data, joined.poisson, self.finding.flicker, None, joined.background, joined.gain
        )

    def without_network(self) -> "Calibration":
        """The same with a classical prior, for a channel on which the learned one has failed."""
        arguments = self.sample, self.prior.scales, self.psf, self.settings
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
    images: Sequence[Image],
    blur: Psf | PsfSearch | None,
    background: Array,
    settings: Settings,
    shifted_lines: bool = False,
) -> Calibration:
    """Settle everything from a sample of equally shaped images. `background` may be `"auto"`."""
    shape, blocks = images[0].shape, survey(images)
    finding = settle_noise(blocks, settings, blur is not None, shifted_lines)
    windows, threshold = settle_windows(shape, settings, finding.flicker)
    units, estimated = Units(finding.noise, settings.dtype), isinstance(background, str)
    data = units.data(blocks)
    background, notes = settle_background(background, data, units, settings)
    sample = Observation(data, _background_of_blocks(background, len(images), units), units.poisson)
    found = None
    if isinstance(blur, PsfSearch):
        progress.report(0.3)
        level = float(np.min(sample.background))
        found = settle_psf(
            blur, len(shape), _psf_survey(images, blur, finding, level, settings), settings.spacing
        )
        blur, notes = found.psf(blur.axial), [*notes, *found.notes]
        blur = trimmed(blur, NEGLIGIBLE_LIGHT) if settings.boundary == "open" else blur
    if blur is not None:
        data[hot_pixels(data, blur, units.poisson)] = np.nan
    scales = measure_scales(data, sample.background, units.poisson, units.scale)
    prior = settle_prior(shape, sample, scales, blur, settings, finding.flicker)
    said = (*finding.notes, *notes)
    return Calibration(
        prior, found, finding, background, windows, threshold, sample, said, estimated, shape
    )


def settle_windows(
    shape: Shape, settings: Settings, flicker: Flicker | None
) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """Thresholds that the user gave are used as they are."""
    windows = settings.windows or default_sides(shape)
    if settings.threshold is None:
        plain = thresholds(shape, windows, settings.confidence)
        return windows, plain if flicker is None else flicker.widened(windows, plain)
    if len(settings.threshold) not in (1, len(windows)):
        raise InputError(
            f"threshold has {len(settings.threshold)} values for the windows {windows}"
        )
    return windows, settings.threshold * (len(windows) // len(settings.threshold))


def _psf_survey(
    images: Sequence[Image],
    search: PsfSearch,
    finding: NoiseFinding,
    background: float,
    settings: Settings,
) -> PsfSurvey | str:
    """The blocks in which to look for the PSF, or the reason why the image cannot show it."""
    shape, spacing = images[0].shape, settings.spacing
    if finding.validity == "void" and finding.defect is None:
        return "its noise is not that of a raw image"
    if min(shape[-2:]) < SHORTEST_SIDE:
        return "it is too small"
    if search.axial and len(shape) == 2:
        aspect = None
    else:
        aspect = 1.0 if spacing is None else spacing[-1] / spacing[-2]
    units = Units(finding.noise, "float32")
    return PsfSurvey.of_images(images, units, background, finding.flicker, aspect)


def _background_of_blocks(background: Array, images: int, units: Units) -> Array:
    if np.ndim(background):
        background = survey([background[k % len(background)] for k in range(images)], fills=False)
    return units.background(background)
