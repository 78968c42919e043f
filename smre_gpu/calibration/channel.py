"""Settling, once for a whole image or series, everything that the caller left open."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from smre_gpu.backend.arrays import Array, Shape
from smre_gpu.backend.devices import select_backend
from smre_gpu.calibration.sampling import Image, survey
from smre_gpu.calibration.strength import choose_strength
from smre_gpu.errors import InputError
from smre_gpu.model.regularizers import Curvature, Huber, Steered
from smre_gpu.model.scales import Scales, measure_scales
from smre_gpu.model.settings import Settings
from smre_gpu.model.units import Units
from smre_gpu.psf.arrays import Psf
from smre_gpu.statistics.noise import Gaussian, Noise, Poisson
from smre_gpu.statistics.noise_estimation import (
    NoiseFinding,
    Validity,
    estimate_noise,
    estimate_sigma,
    variance_ratio,
)
from smre_gpu.statistics.outliers import hot_pixels, saturation_level
from smre_gpu.statistics.thresholds import default_sides, thresholds

_EXCESS_VARIANCE = 1.5


@dataclass(frozen=True)
class Calibration:
    """What all tiles and time points of one channel share."""

    settings: Settings
    psf: Psf | None
    noise: Noise
    validity: Validity
    windows: tuple[int, ...]
    threshold: tuple[float, ...]
    scales: Scales
    strength: float | None
    """In the image's units; `None` for the conservative estimate."""
    notes: tuple[str, ...]

    @property
    def units(self) -> Units:
        return Units(self.noise, self.settings.dtype)


def calibrate(images: Sequence[Image], psf: Psf | None, settings: Settings) -> Calibration:
    """Find the noise, the thresholds and the strength from a sample of equally shaped images."""
    windows, threshold = settle_windows(images[0].shape, settings)
    blocks = survey(images)
    finding = settle_noise(blocks, settings, blurred=psf is not None)
    units = Units(finding.noise, settings.dtype)
    data, background = units.data(blocks), settings.background
    background = units.background(survey(background) if np.ndim(background) else background)
    if psf is not None:
        data[hot_pixels(data, psf, units.poisson)] = np.nan
    scales = measure_scales(data, background, units.poisson, units.scale)
    regularizer = settings.regularizer
    if isinstance(regularizer, Steered):
        regularizer = replace(regularizer, level=regularizer.level or scales.level * units.scale)
        scales = replace(scales, level=(regularizer.level or 1) / units.scale)
    elif isinstance(regularizer, Huber) and regularizer.delta is None:
        regularizer = Huber(scales.variance**0.5 * units.scale)
    if isinstance(regularizer, Curvature) and regularizer.keep_total is None:
        chosen = settings.estimate == "sharp" and settings.strength is None
        regularizer = replace(regularizer, keep_total=chosen)
    settings = replace(settings, regularizer=regularizer)
    strength = settings.strength
    if strength is None and settings.estimate == "sharp":
        backend = select_backend(settings.device)
        arguments = data, background, units.poisson, scales, psf, settings
        try:
            with backend.activated():
                strength = choose_strength(*arguments, backend)
        except MemoryError:
            strength = choose_strength(*arguments, select_backend("cpu"))
        strength /= units.scale**regularizer.degree
    noise, validity, notes = finding.noise, finding.validity, finding.notes
    return Calibration(settings, psf, noise, validity, windows, threshold, scales, strength, notes)


def settle_windows(shape: Shape, settings: Settings) -> tuple[tuple[int, ...], tuple[float, ...]]:
    windows = settings.windows or default_sides(shape)
    threshold = settings.threshold or thresholds(shape, windows, settings.confidence)
    if len(threshold) not in (1, len(windows)):
        raise InputError(f"threshold has {len(threshold)} values for the windows {windows}")
    return windows, threshold * (len(windows) // len(threshold))


def settle_noise(blocks: Array, settings: Settings, blurred: bool) -> NoiseFinding:
    if np.isnan(blocks).all():
        raise InputError("the image has no finite pixels, or too few to find")
    ceiling = saturation_level(blocks)
    usable = blocks if ceiling is None else np.where(blocks < ceiling, blocks, np.nan)
    noise = settings.noise
    if noise == "auto":
        finding = estimate_noise(usable, blurred)
    elif isinstance(noise, Gaussian) and noise.sigma is None:
        finding = NoiseFinding(Gaussian(estimate_sigma(usable)), "approximate")
    else:
        finding = NoiseFinding(noise, "exact")
    if isinstance(noise, Poisson) and np.nanmin(blocks) < noise.offset - 1e-3 * noise.gain:
        if np.nanmin(blocks) < min(noise.offset, 0):
            raise InputError(
                "photon counts cannot be negative; use Gaussian noise or give the offset"
            )
        note = "values below the offset were taken as no photons, so the confidence is approximate"
        finding = NoiseFinding(noise, "approximate", (note,))
    if finding.noise is noise and blurred:
        stated = Units(finding.noise, "float64")
        if (ratio := variance_ratio(stated.data(usable), stated.poisson)) > _EXCESS_VARIANCE:
            note = (
                f"the noise variance is {ratio:.1f} times what was stated, so noise is being fitted"
            )
            finding = NoiseFinding(finding.noise, "void", (*finding.notes, note))
    if isinstance(finding.noise, Poisson) and np.any(np.less(settings.background, 0)):
        raise InputError("a background of photons cannot be negative")
    return finding
