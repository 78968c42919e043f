"""Reading the noise model off an image: how the variance grows with the brightness tells counts
from Gaussian noise."""

import math
from dataclasses import dataclass, replace

import numpy as np

from smre_gpu.calibration.noise.detector import (
    departure_from_counts,
)
from smre_gpu.calibration.noise.samples import distinct, finite
from smre_gpu.calibration.noise.variance import (
    Curve,
    Values,
    clean_planes,
    correlation,
    dark_dispersion,
    is_interpolated,
    quietest,
    ratio_to,
    sparse_curve,
    variance_curve,
)
from smre_gpu.core.microscope import Interval
from smre_gpu.core.noise import Flicker, Gaussian, Noise, Poisson, Validity, units
from smre_gpu.core.notes import RESTORED, Cause, Diagnosis, Note, caution, detail
from smre_gpu.core.recording import Recording

_COUNTS_TOLERANCE = 0.12
"""Real photon counters miss `variance = mean` by up to this share, by dead time and afterpulses."""
EXCESS_VARIANCE = 1.5
"""Past this many times the stated variance, the result cannot be tested."""
_FEW_PHOTONS = 30
"""Data whose darkest parts have fewer show their offset. In brighter ones it is hidden."""
_ROUNDING = 1e-9
"""Noise below this share of an image's range is rounding error."""
_FEW_BINS = 8
_WELL_KNOWN = 0.02
"""No fitted gain is taken to be known better than to this share."""
_CORRELATED = caution(
    "correlated noise",
    "neighbouring pixels have correlated noise, as after smoothing, interpolation or lossy "
    "compression, so the result cannot be tested; use the raw counts if you have them",
)


@dataclass(frozen=True)
class NoiseEstimate:
    noise: Noise
    validity: Validity
    notes: tuple[Note, ...] = ()
    defect: Diagnosis | None = None
    """A fault of the detector that no noise model explains, and that can fail the test."""
    flicker: Flicker | None = None
    fitted: bool = False
    """Whether `noise` was fitted to an analogue detector's values."""
    gain_error: float = 0.0
    """The relative standard error of a fitted gain."""
    hidden: bool = False
    """Whether detail as fine as the pixels hides the noise, so that nothing more can be told."""
    found: bool = True
    """Otherwise the image has no noise, and `noise` is only a scale for the solver."""

    @property
    def gain_interval(self) -> Interval | None:
        if isinstance(self.noise, Poisson) and self.gain_error:
            return Interval.of_factor(self.noise.gain, self.gain_error)
        return None

    def lowered(self, validity: Validity, note: Note) -> "NoiseEstimate":
        least = "void" if self.validity == "void" else validity
        return replace(self, validity=least, notes=(*self.notes, note))

    def faulty(
        self, validity: Validity, cause: Cause, fault: str, consequence: str
    ) -> "NoiseEstimate":
        defect = Diagnosis(cause, f"{fault}, which no noise model explains")
        text = f"{fault}, so {consequence}"
        return replace(self.lowered(validity, caution(cause, text)), defect=defect)

    def of_file(self, recording: Recording) -> "NoiseEstimate":
        """With what the file says was done to it, which the pixels do not always show."""
        if RESTORED in recording.notes:
            return self.lowered("void", RESTORED)
        note = "the file is JPEG-compressed, so the result cannot be tested; use the raw counts"
        return self.lowered("void", caution("lossy", note)) if recording.lossy else self


def estimate_noise(blocks: Values, blurred: bool) -> NoiseEstimate:
    """The noise of a batch of image blocks, in which NaN marks pixels to leave out."""
    values = finite(blocks)
    levels = distinct(values)
    whole = bool(np.all(levels == np.rint(levels)) and levels[0] >= 0)
    planes = clean_planes(blocks)
    curve = variance_curve(planes)
    if (
        curve is None
        or np.median(curve.variances)
        <= (_ROUNDING * np.ptp(levels)) ** 2
        >= curve.variances[-1] / 1e3
    ):
        if whole and (curve is None or np.ptp(values) <= 1):
            return NoiseEstimate(Poisson(), "exact")
        note = (
            "no noise was found, so the result cannot be tested; use the raw image if you have it"
        )
        return NoiseEstimate(
            Gaussian(_fallback_sigma(values)), "void", (caution("no noise", note),), found=False
        )
    if levels[0] >= 0 and (counts := _as_counts(curve, levels, planes)):
        photons = curve.in_units_of(counts)
        estimate, reason = NoiseEstimate(counts, "exact"), departure_from_counts(photons, blurred)
        return estimate.lowered("approximate", reason) if reason else estimate
    dark = slice(max(len(curve.means) // 6, 1))
    ratio_in_the_dark = curve.variances[dark].sum() / max(curve.means[dark].sum(), 1e-9)
    # A camera's dark level can have a variance near its mean by chance, but it is far from zero.
    counts_in_the_dark = (
        whole
        and curve.means[0] < _FEW_PHOTONS
        and abs(ratio_in_the_dark - 1) < 2 * _COUNTS_TOLERANCE
    )
    if whole and levels[0] < _FEW_PHOTONS and len(curve.means) < _FEW_BINS:
        # In a small image, bright detail spoils the few bins that there are.
        ratio, error = dark_dispersion(planes)
        if abs(ratio - 1) < min(_COUNTS_TOLERANCE + 2 * error, 0.5):
            return NoiseEstimate(Poisson(), "exact")
    if (excess := correlation(planes)) > 1:
        if whole and values.min() < 3 and 0.75 < ratio_in_the_dark < 2:
            note = (
                "the image has detail as fine as its pixels, which hides its noise; it was taken "
                "as photon counts, and the confidence is approximate"
            )
            return NoiseEstimate(
                Poisson(), "approximate", (detail("noise hidden", note),), hidden=True
            )
        # Without a blur, the excess may be the specimen's texture.
        boost = excess if blurred else 1.0
        estimate = fitted_noise(Curve(curve.means, boost * curve.variances, curve.error), values)
        return NoiseEstimate(estimate.noise, "void", (_CORRELATED,))
    estimate = fitted_noise(curve, values, sparse_curve(planes))
    if _are_some_smoothed(planes, estimate.noise, whole):
        return NoiseEstimate(estimate.noise, "void", (_CORRELATED,))
    # Whole numbers that behave as counts in the dark are counts, with something wrong higher up.
    camera = isinstance(estimate.noise, Poisson) and estimate.noise.offset > estimate.noise.gain > 1
    if counts_in_the_dark and not camera and (reason := departure_from_counts(curve, blurred)):
        return estimate.lowered("approximate", reason)
    return estimate


def _are_some_smoothed(planes: Values, noise: Noise, whole: bool) -> bool:
    """A registration smooths each frame by another amount, and the least of it mimics a gain."""
    quiet = quietest(planes)
    like_counts = whole and isinstance(noise, Poisson) and noise.offset < _FEW_PHOTONS
    if like_counts and units(noise)[0] < 1 - _COUNTS_TOLERANCE:
        return is_interpolated(quiet)
    ratio = ratio_to(noise, variance_curve(quiet)) if len(planes) > 1 else 1
    return ratio < 1 / EXCESS_VARIANCE and correlation(quiet) > 1


def estimate_sigma(blocks: Values) -> float:
    """The standard deviation of Gaussian noise in a batch of image blocks."""
    curve, values = variance_curve(clean_planes(blocks)), finite(blocks)
    if curve is None:
        return _fallback_sigma(values)
    return max(math.sqrt(np.median(curve.variances)), _least_sigma(values))


def _as_counts(curve: Curve, levels: Values, planes: Values) -> Poisson | None:
    """Counts take evenly spaced values, and one step between them is the gain."""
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
    # On a high even level, only the bright places can tell an offset from a gain.
    sparse = sparse_curve(planes) if levels[0] > _FEW_PHOTONS * step else None
    slope, _, slope_error, _ = (sparse or curve).line()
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


def fitted_noise(curve: Curve, values: Values, sparse: Curve | None = None) -> NoiseEstimate:
    """The `sparse` curve of the same pixels is preferred, where it shows a gain."""
    typical, negative = float(np.median(curve.variances)), values.min() < 0
    if sparse is not None and not negative and _grows(sparse, typical):
        curve = sparse
    grows, (slope, intercept, slope_error, intercept_error) = _grows(curve, typical), curve.line()
    if grows and not negative:
        offset = min(-intercept / slope, float(curve.means.min()))
        error = slope_error / slope
        if abs(intercept) < 2 * intercept_error:
            slope, offset = curve.gain(0), 0.0
        noise = Poisson(slope, offset)
        note = f"these are not raw counts: taken as {noise}, so the confidence is approximate"
        notes, error = (detail("noise fitted", note),), math.hypot(error, _WELL_KNOWN)
        return NoiseEstimate(noise, "approximate", notes, fitted=True, gain_error=error)
    # Where the noise does grow, the bright parts must set sigma or their noise would be fitted.
    variance = float(curve.variances.max()) if grows else typical
    gaussian = Gaussian(max(math.sqrt(variance), _least_sigma(values)))
    reason = "negative values are not photon counts" if negative else "these are not photon counts"
    note = f"{reason}: taken as {gaussian}, so the confidence is approximate"
    return NoiseEstimate(gaussian, "approximate", (detail("noise fitted", note),), fitted=True)


def _grows(curve: Curve, typical: float) -> bool:
    slope, _, error, _ = curve.line()
    return bool(slope > 4 * error and slope * np.ptp(curve.means) > 0.25 * typical)


def _least_sigma(values: Values) -> float:
    """Single precision cannot fit an image much more closely than this."""
    return float(max(1e-4 * np.ptp(values), 1e-5 * np.abs(values).max())) or 1.0


def _fallback_sigma(values: Values) -> float:
    steps = np.abs(np.diff(values)) if values.size > 1 else np.zeros(1)
    return max(float(np.median(steps)), _least_sigma(values))
