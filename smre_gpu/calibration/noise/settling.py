"""Settling the noise of an image: what is stated or kept, checked against what the image shows."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from smre_gpu.calibration.noise.detector import (
    clipping,
    departure_from_counts,
    few_levels,
    has_drawn_mark,
)
from smre_gpu.calibration.noise.estimate import (
    EXCESS_VARIANCE,
    NoiseEstimate,
    estimate_noise,
    estimate_sigma,
)
from smre_gpu.calibration.noise.flicker import find_line_noise
from smre_gpu.calibration.noise.samples import finite
from smre_gpu.calibration.noise.variance import (
    Values,
    clean_planes,
    ratio_to,
    variance_curve,
)
from smre_gpu.core.errors import InputError
from smre_gpu.core.noise import Gaussian, Noise, Poisson, Validity
from smre_gpu.core.notes import Note, caution, detail
from smre_gpu.core.optics import Optics
from smre_gpu.core.options import Options
from smre_gpu.core.saturation import saturation_level
from smre_gpu.physics.units import Units

SAME_DETECTOR = 1.25
"""Images of one detector meet its noise variance to within this factor."""
_MOSTLY_SHARED = 2.0
"""Where a pixel shares most of its noise with the next, the detector mixes their signals too."""
_BEYOND_BLINKING = 2.5
"""The same for values that pass for counts, in which bright molecules may blink."""


def settle_noise(
    blocks: Values,
    options: Options,
    blurred: bool,
    shifted_lines: Callable[[], bool] = lambda: False,
    kept: Noise | None = None,
    optics: Optics | None = None,
) -> NoiseEstimate:
    """The stated noise, checked against a sample of the image; or else the noise that it shows.

    A microscope's `kept` noise takes the place of the one that the image shows.
    """
    if np.isnan(blocks).all():
        raise InputError("the image has no finite pixels, or too few to find")
    (usable, ceiling), noise = unsaturated(blocks), options.noise
    if noise == "auto":
        estimate = _as_the_file_says(estimate_noise(usable, blurred), optics, usable, blurred)
        if kept is not None and kept != estimate.noise:
            estimate = _as_kept(estimate, kept, usable, blurred)
    elif isinstance(noise, Gaussian) and noise.sigma is None:
        estimate = NoiseEstimate(Gaussian(estimate_sigma(usable)), "approximate")
    else:
        estimate = _checked(noise, usable, blurred)
    if ceiling is not None and has_drawn_mark(blocks, ceiling):
        note = "a scale bar or another mark is drawn into the image; export the image without it"
        estimate = estimate.lowered(estimate.validity, caution("drawn mark", note))
    if estimate.validity == "void" or estimate.hidden:
        return estimate
    if share := clipping(usable, estimate.noise):
        fault = f"{share:.0%} of the pixels are clipped at the black level"
        consequence = (
            "faint structure is lost and the result cannot be tested; use the image from before "
            "any background subtraction, or record with a higher detector offset"
        )
        return estimate.faulty("void", "clipped", fault, consequence)
    if noise == "auto" and few_levels(finite(usable), estimate.noise):
        fault = "the counts were averaged, projected or rounded to a few grey levels"
        consequence = (
            "the result cannot be tested; use the raw planes, and accumulate lines rather than "
            "average them"
        )
        return NoiseEstimate(estimate.noise, "void").faulty("void", "rounded", fault, consequence)
    pixel = options.spacing[-2:] if options.spacing and len(options.spacing) > 1 else (1, 1)
    return _with_line_noise(estimate, usable, shifted_lines, pixel[1] / pixel[0])


def unsaturated(blocks: Values) -> tuple[Values, float | None]:
    """With NaN where the detector reached its limit, and that limit."""
    ceiling = saturation_level(blocks)
    return blocks if ceiling is None else np.where(blocks < ceiling, blocks, np.nan), ceiling


def _as_the_file_says(
    own: NoiseEstimate, optics: Optics | None, blocks: Values, blurred: bool
) -> NoiseEstimate:
    """A detector that is said to count photons gets no fitted gain, if its noise agrees."""
    if not (own.fitted and optics and optics.counting and np.nanmin(blocks) >= 0):
        return own
    stated = _checked(Poisson(1 / (optics.averages or 1)), blocks, blurred)
    ratio = ratio_to(stated.noise, variance_curve(clean_planes(blocks)))
    return stated if 1 / SAME_DETECTOR < ratio < SAME_DETECTOR else own


def _with_line_noise(
    estimate: NoiseEstimate, blocks: Values, shifted: Callable[[], bool], aspect: float
) -> NoiseEstimate:
    """Lines that are `shifted` against each other differ too, through no fault of the detector."""
    own = Units(estimate.noise, "float64")
    found = find_line_noise(clean_planes(own.data(blocks)), own.poisson, aspect)
    if found.flicker is None:
        return estimate
    estimate = replace(estimate, flicker=found.flicker)
    if found.striped:
        fault = f"whole {'rows' if found.striped == 'x' else 'columns'} differ in brightness"
        consequence = (
            "stripes may come out as filaments; for a camera's fixed pattern, give a dark frame as "
            "`background`"
        )
        return estimate.faulty("approximate", "stripes", fault, consequence)
    most = _MOSTLY_SHARED if estimate.fitted else _BEYOND_BLINKING
    if found.in_the_dark and found.flicker.inflation(1) > most and not shifted():
        fault = f"neighbouring pixels along {found.flicker.axis} have correlated noise"
        consequence = (
            "the result cannot be tested, and the picture is smeared that way too; behind a "
            "slow amplifier, scan more slowly or use the raw counts"
        )
        return estimate.faulty("void", "excess noise", fault, consequence)
    note = f"{found.flicker}; this is allowed for, and the confidence is approximate"
    return estimate.lowered("approximate", detail("flicker", note))


def _as_kept(own: NoiseEstimate, kept: Noise, blocks: Values, blurred: bool) -> NoiseEstimate:
    """What the image shows of its detector's faults still holds."""
    fix = "if the detector's settings or the image's units differ, calibrate these files apart"
    if isinstance(kept, Poisson) and np.nanmin(blocks) < min(kept.offset, 0):
        text = f"the microscope has {kept}, but the image is negative, so it got {own.noise}; {fix}"
        return own.lowered("approximate", caution("microscope contradicted", text))
    notes = tuple(note for note in own.notes if note.code != "noise fitted")
    text = f"the noise was taken from the calibration, as {kept}, so the confidence is approximate"
    estimate = replace(own, noise=kept, notes=notes, gain_error=0.0).lowered(
        "approximate", detail("noise fitted", text)
    )
    ratio = ratio_to(kept, variance_curve(clean_planes(blocks)))
    # Without a blur, an excess may be the specimen's texture.
    off = max(ratio if blurred else 1, 1 / max(ratio, 1e-9))
    if own.validity == "void" or own.hidden or off < SAME_DETECTOR:
        return estimate
    text = (
        f"the image's noise variance is {ratio:.2g} times that of the microscope's {kept}, so the "
        f"picture and the confidence are not to be trusted; {fix}"
    )
    validity: Validity = "void" if off > EXCESS_VARIANCE**2 else "approximate"
    return estimate.lowered(validity, caution("microscope contradicted", text))


def _checked(noise: Noise, blocks: Values, blurred: bool) -> NoiseEstimate:
    estimate, lowest = NoiseEstimate(noise, "exact"), np.nanmin(blocks)
    if isinstance(noise, Poisson) and lowest < noise.offset - 1e-3 * noise.gain:
        if lowest < min(noise.offset, 0):
            raise InputError(
                "photon counts cannot be negative; use Gaussian noise or give the offset"
            )
        note = "values below the offset were taken as no photons, so the confidence is approximate"
        return estimate.lowered("approximate", Note("below offset", note))
    stated = Units(noise, "float64")
    curve = variance_curve(clean_planes(stated.data(blocks)))
    if curve is None or not curve.variances.any():
        return estimate
    if blurred and (ratio := curve.ratio(stated.poisson)) > EXCESS_VARIANCE:
        note = (
            f"the noise variance is {ratio:.1f} times what was stated, so noise is being fitted; "
            "check the gain, or leave the noise on auto"
        )
        return estimate.lowered("void", caution("excess noise", note))
    if (ratio := curve.ratio(stated.poisson)) < 1 / EXCESS_VARIANCE**2:
        mend = (
            "a detector's offset or gain may be missing" if stated.poisson else "sigma is too large"
        )
        note = (
            f"the noise variance is only {ratio:.2g} of what was stated, so detail is lost and the "
            f"result cannot be tested; {mend}, or leave the noise on auto"
        )
        return estimate.lowered("void", caution("too little noise", note))
    if stated.poisson and (reason := departure_from_counts(curve, blurred)):
        return estimate.lowered("approximate", reason)
    return estimate
