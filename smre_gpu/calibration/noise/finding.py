"""Reading the noise model off an image: how the variance grows with the brightness tells counts
from Gaussian noise."""

import math
from dataclasses import dataclass, replace

import numpy as np

from smre_gpu.calibration.noise.detector import (
    clipping,
    departure_from_counts,
    few_levels,
    has_drawn_mark,
)
from smre_gpu.calibration.noise.flicker import find_line_noise
from smre_gpu.calibration.noise.variance import (
    Curve,
    Values,
    clean_planes,
    correlation,
    variance_curve,
)
from smre_gpu.errors import Caution, InputError
from smre_gpu.noise import Flicker, Gaussian, Noise, Poisson, Validity
from smre_gpu.saturation import saturation_level
from smre_gpu.settings import Settings
from smre_gpu.statistics.diagnosis import UNEXPLAINED, Cause, Diagnosis
from smre_gpu.statistics.units import Units

_COUNTS_TOLERANCE = 0.12
"""Real photon counters miss `variance = mean` by up to this share, by dead time and afterpulses."""
_EXCESS_VARIANCE = 1.5
"""Past this many times the stated variance, the confidence statement is void."""
_MOSTLY_SHARED = 2.0
"""Where a pixel shares most of its noise with the next, the detector mixes their signals too."""
_BEYOND_BLINKING = 2.5
"""The same for values that pass for counts, in which bright molecules may blink."""
_FEW_PHOTONS = 30
"""Data whose darkest parts have fewer show their offset. In brighter ones it is hidden."""
_ROUNDING = 1e-9
"""Noise below this share of an image's range is rounding error."""


@dataclass(frozen=True)
class NoiseFinding:
    noise: Noise
    validity: Validity
    notes: tuple[str, ...] = ()
    defect: Diagnosis | None = None
    """A fault of the detector that no noise model explains, and that can fail the test."""
    flicker: Flicker | None = None
    fitted: bool = False
    """Whether `noise` was fitted to an analogue detector's values."""
    hidden: bool = False
    """Whether detail as fine as the pixels hides the noise, so that nothing more can be told."""
    found: bool = True
    """Otherwise the image has no noise, and `noise` is only a scale for the solver."""

    def lowered(self, validity: Validity, note: str) -> "NoiseFinding":
        least = "void" if self.validity == "void" else validity
        return replace(self, validity=least, notes=(*self.notes, note))

    def faulty(
        self, validity: Validity, cause: Cause, fault: str, consequence: str
    ) -> "NoiseFinding":
        defect = Diagnosis(cause, fault + UNEXPLAINED)
        return replace(self.lowered(validity, Caution(f"{fault}, so {consequence}")), defect=defect)

    def of_file(self, lossy: bool) -> "NoiseFinding":
        """With what the file says of its compression, which the pixels do not always show."""
        note = (
            "the file is JPEG-compressed, so the confidence statement is void; use the raw counts"
        )
        return self.lowered("void", Caution(note)) if lossy else self


def settle_noise(
    blocks: Values, settings: Settings, blurred: bool, shifted_lines: bool = False
) -> NoiseFinding:
    """The stated noise, checked against a sample of the image; or else the noise that it shows."""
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
        finding = _checked(noise, usable, blurred)
    if ceiling is not None and has_drawn_mark(blocks, ceiling):
        note = "a scale bar or another mark is drawn into the image; export the image without it"
        finding = finding.lowered(finding.validity, Caution(note))
    if finding.validity == "void" or finding.hidden:
        return finding
    if share := clipping(usable, finding.noise):
        fault = f"{share:.0%} of the pixels are clipped at the black level"
        consequence = (
            "faint structure is lost and the confidence statement is void; record with a higher "
            "detector offset"
        )
        return finding.faulty("void", "clipped", fault, consequence)
    if noise == "auto" and few_levels(usable[np.isfinite(usable)], finding.noise):
        fault = "the counts were averaged or rounded to a few grey levels"
        consequence = "the confidence statement is void; accumulate lines, and do not average them"
        return NoiseFinding(finding.noise, "void").faulty("void", "rounded", fault, consequence)
    return _with_line_noise(finding, usable, shifted_lines)


def _with_line_noise(finding: NoiseFinding, blocks: Values, shifted: bool) -> NoiseFinding:
    """Lines that are `shifted` against each other differ too, through no fault of the detector."""
    units = Units(finding.noise, "float64")
    found = find_line_noise(clean_planes(units.data(blocks)), units.poisson)
    if found.flicker is None:
        return finding
    finding = replace(finding, flicker=found.flicker)
    if found.striped:
        fault = f"whole {'rows' if found.striped == 'x' else 'columns'} differ in brightness"
        consequence = (
            "stripes may be drawn as filaments; for a camera's fixed pattern, give a dark frame as "
            "--background"
        )
        return finding.faulty("approximate", "stripes", fault, consequence)
    most = _MOSTLY_SHARED if finding.fitted else _BEYOND_BLINKING
    if not shifted and found.flicker.inflation(1) > most:
        fault = f"neighbouring pixels along {found.flicker.axis} have correlated noise"
        consequence = (
            "the confidence statement is void, and the picture is smeared that way too; behind a "
            "slow amplifier, scan more slowly or use the raw counts"
        )
        return finding.faulty("void", "excess noise", fault, consequence)
    note = f"{found.flicker}; this is allowed for, and the confidence is approximate"
    return finding.lowered("approximate", note)


def _checked(noise: Noise, blocks: Values, blurred: bool) -> NoiseFinding:
    finding, lowest = NoiseFinding(noise, "exact"), np.nanmin(blocks)
    if isinstance(noise, Poisson) and lowest < noise.offset - 1e-3 * noise.gain:
        if lowest < min(noise.offset, 0):
            raise InputError(
                "photon counts cannot be negative; use Gaussian noise or give the offset"
            )
        note = "values below the offset were taken as no photons, so the confidence is approximate"
        return finding.lowered("approximate", note)
    stated = Units(noise, "float64")
    curve = variance_curve(clean_planes(stated.data(blocks)))
    if curve is None or not curve.variances.any():
        return finding
    if blurred and (ratio := curve.ratio(stated.poisson)) > _EXCESS_VARIANCE:
        note = f"the noise variance is {ratio:.1f} times what was stated, so noise is being fitted"
        return finding.lowered("void", Caution(note))
    if (ratio := curve.ratio(stated.poisson)) < 1 / _EXCESS_VARIANCE**2:
        mend = (
            "a detector's offset or gain may be missing" if stated.poisson else "sigma is too large"
        )
        note = (
            f"the noise variance is only {ratio:.2g} of what was stated, so detail is lost and the "
            f"confidence statement is void; {mend}, or leave the noise on auto"
        )
        return finding.lowered("void", Caution(note))
    if stated.poisson and (reason := departure_from_counts(curve, blurred)):
        return finding.lowered("approximate", reason)
    return finding


def estimate_noise(blocks: Values, blurred: bool) -> NoiseFinding:
    """The noise of a batch of image blocks, in which NaN marks pixels to leave out."""
    values = blocks[np.isfinite(blocks)]
    whole = bool(np.all(values == np.rint(values)) and values.min() >= 0)
    planes = clean_planes(blocks)
    curve = variance_curve(planes)
    if (
        curve is None
        or np.median(curve.variances)
        <= (_ROUNDING * np.ptp(values)) ** 2
        >= curve.variances[-1] / 1e3
    ):
        if whole and (curve is None or np.ptp(values) <= 1):
            return NoiseFinding(Poisson(), "exact")
        note = "no noise was found, so the confidence statement is void"
        return NoiseFinding(
            Gaussian(_fallback_sigma(values)), "void", (Caution(note),), found=False
        )
    if values.min() >= 0 and (counts := _as_counts(curve, values)):
        photons = Curve(
            (curve.means - counts.offset) / counts.gain,
            curve.variances / counts.gain**2,
            curve.error,
        )
        finding, reason = NoiseFinding(counts, "exact"), departure_from_counts(photons, blurred)
        return finding.lowered("approximate", reason) if reason else finding
    dark = slice(max(len(curve.means) // 6, 1))
    ratio_in_the_dark = curve.variances[dark].sum() / max(curve.means[dark].sum(), 1e-9)
    # A camera's dark level can have a variance near its mean by chance, but it is far from zero.
    counts_in_the_dark = (
        whole
        and curve.means[0] < _FEW_PHOTONS
        and abs(ratio_in_the_dark - 1) < 2 * _COUNTS_TOLERANCE
    )
    if (excess := correlation(planes)) > 1:
        if whole and values.min() < 3 and 0.75 < ratio_in_the_dark < 2:
            note = (
                "the image has detail as fine as its pixels, which hides its noise; it was taken "
                "as "
                "photon counts, and the confidence is approximate"
            )
            return NoiseFinding(Poisson(), "approximate", (note,), hidden=True)
        # Without a blur, the excess may be the specimen's texture.
        boost = excess if blurred else 1.0
        finding = _fit(Curve(curve.means, boost * curve.variances, curve.error), values)
        note = (
            "neighbouring pixels have correlated noise, as after smoothing, resampling or lossy "
            "compression, so the confidence statement is void; use the raw counts if you have them"
        )
        return NoiseFinding(finding.noise, "void", (Caution(note),))
    finding = _fit(curve, values)
    # Whole numbers that behave as counts in the dark are counts, with something wrong higher up.
    camera = isinstance(finding.noise, Poisson) and finding.noise.offset > finding.noise.gain > 1
    if counts_in_the_dark and not camera and (reason := departure_from_counts(curve, blurred)):
        return finding.lowered("approximate", reason)
    return finding


def estimate_sigma(blocks: Values) -> float:
    """The standard deviation of Gaussian noise in a batch of image blocks."""
    curve, values = variance_curve(clean_planes(blocks)), blocks[np.isfinite(blocks)]
    if curve is None:
        return _fallback_sigma(values)
    return max(math.sqrt(np.median(curve.variances)), _least_sigma(values))


def _as_counts(curve: Curve, values: Values) -> Poisson | None:
    """Counts take evenly spaced values, and one step between them is the gain."""
    levels = np.unique(values)
    if len(levels) < 3 and list(levels) != [0, 1]:
        return None  # Any two values are evenly spaced.
    steps = np.rint(
        (levels - levels[0]) / np.median(np.sort(np.diff(levels))[: len(levels) // 4 + 1])
    )
    step = float(f"{(levels[-1] - levels[0]) / max(steps[-1], 1):.6g}")
    if np.abs(levels[0] + step * steps - levels).max() > 0.05 * step:
        return None
    tolerance = _COUNTS_TOLERANCE + 3 * curve.error / math.sqrt(len(curve.means))
    dark = np.median((curve.means - curve.variances / step)[: len(curve.means) // 4 + 1])
    offsets = [float(levels[0] - step * max(round((levels[0] - dark) / step), 0))]
    if abs(levels[0] / step - round(levels[0] / step)) < 0.05:
        offsets.insert(0, 0.0)
    slope, _, slope_error, _ = curve.line()
    if levels[0] > _FEW_PHOTONS * step and slope / step - 1 > max(0.25, 2 * slope_error / step):
        return None  # These are a camera's grey levels, which are evenly spaced too.
    for offset in offsets:
        # Some offset fits any noise at one brightness, so the variance must also grow as it should.
        grows = (
            abs(slope / step - 1) < (3 if offset == 0 else 1) * tolerance + 3 * slope_error / step
        )
        grows = grows and (offset == 0 or slope > 3 * slope_error)
        if offset >= 0 and grows and abs(curve.gain(offset) / step - 1) < tolerance:
            return Poisson(step, offset)
    return None


def _fit(curve: Curve, values: Values) -> NoiseFinding:
    slope, intercept, slope_error, intercept_error = curve.line()
    typical = float(np.median(curve.variances))
    grows = slope > 4 * slope_error and slope * np.ptp(curve.means) > 0.25 * typical
    negative = values.min() < 0
    if grows and not negative:
        offset = min(-intercept / slope, float(curve.means.min()))
        if abs(intercept) < 2 * intercept_error:
            slope, offset = curve.gain(0), 0.0
        noise = Poisson(slope, offset)
        note = f"these are not raw counts: taken as {noise}, so the confidence is approximate"
        return NoiseFinding(noise, "approximate", (note,), fitted=True)
    # Where the noise does grow, the bright parts must set sigma or their noise would be fitted.
    variance = float(curve.variances.max()) if grows else typical
    gaussian = Gaussian(max(math.sqrt(variance), _least_sigma(values)))
    reason = "negative values are not photon counts" if negative else "these are not photon counts"
    note = f"{reason}: taken as {gaussian}, so the confidence is approximate"
    return NoiseFinding(gaussian, "approximate", (note,), fitted=True)


def _least_sigma(values: Values) -> float:
    """Single precision cannot fit an image much more closely than this."""
    return float(max(1e-4 * np.ptp(values), 1e-5 * np.abs(values).max())) or 1.0


def _fallback_sigma(values: Values) -> float:
    steps = np.abs(np.diff(values)) if values.size > 1 else np.zeros(1)
    return max(float(np.median(steps)), _least_sigma(values))
