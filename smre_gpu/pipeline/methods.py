"""A paragraph for a paper, which says what the run did and nothing else."""

import numpy as np

from smre_gpu.calibration.psf_notes import length_text
from smre_gpu.core.noise import Gaussian, Poisson
from smre_gpu.core.psfs import EstimatedPsf, MeasuredPsf, PsfWidths
from smre_gpu.pipeline.provenance import Provenance, RestoredChannel
from smre_gpu.priors.movies import FRAMES_EACH_WAY
from smre_gpu.psf.arrays import measure_fwhm
from smre_gpu.psf.profiles import halo_of
from smre_gpu.version import __version__

_PAPERS = (
    "Frick, Marnitz and Munk, Electron. J. Stat. 6, 231 (2012)",
    "Aspelmeier, Charitha and Luke, SIAM J. Imaging Sci. 9, 842 (2016)",
)
_PAPC_PAPER = "Luke and Shefi, J. Math. Anal. Appl. 457, 1568 (2018)"
_SOURCES = {
    "given": "as given",
    "beads": "measured on beads",
    "optics": "computed from the optics in the file",
    "image": "estimated from the image",
    "assumed": "assumed",
}
_LEAK_SOURCES = {
    "given": "as given",
    "controls": "measured on single-stain controls",
    "image": "estimated from the images",
}
_LEFT_OUT = {
    "zero fill": "Areas that were filled with zeros were treated as not measured.",
    "hot pixels": "Isolated hot pixels were left out of the fit.",
    "saturated": "Saturated pixels were taken as lower bounds, so the intensity there is inferred.",
}


def paragraphs(provenance: Provenance) -> list[str]:
    """One for each channel."""
    return [" ".join(_sentences(provenance, restored)) for restored in provenance.channels]


def _sentences(provenance: Provenance, restored: RestoredChannel) -> list[str]:
    model = restored.plan.model
    papers = [*_PAPERS, _PAPC_PAPER] if model.options.solver == "papc" else _PAPERS
    several = provenance.recording.count("C") > 1
    subject = f"Images of channel {restored.number}" if several else "Images"
    return [
        f"{subject} were {'denoised' if model.psf is None else 'deconvolved'} with smre-gpu "
        f"{__version__}, which tests its result against the recorded photon counts at all "
        "positions and several scales (statistical multiresolution estimation: "
        f"{'; '.join(papers)}).",
        *_psf(provenance, restored),
        *_noise(restored),
        *_crosstalk(restored),
        *_corrections(restored),
        *_left_out(restored),
        *_prior(provenance, restored),
        *_test(restored),
    ]


def _psf(provenance: Provenance, restored: RestoredChannel) -> list[str]:
    psf, found = restored.plan.model.volume_psf, restored.plan.model.psf_found
    if psf is None:
        return []
    (blur,) = provenance.options.for_channel(provenance.recording, restored.number).psf
    raw, lead = provenance.raw, "The point spread function (PSF)"
    steps = raw.spacing.get("X") or raw.spacing.get("Y"), raw.spacing.get("Z")
    deep = (
        "Z" in raw.space
        and restored.plan.model.layout.count == 1
        and np.ndim(psf) == len(raw.space)
    )
    pixels = measure_fwhm(psf) if found is None else found.widths
    widths = [length_text(pixels[-1], steps[0], "pixels")]
    widths += [length_text(pixels[0], steps[1], "planes")] if deep else []
    if isinstance(blur, PsfWidths):
        widths = [
            f"{given.value:g} {unit}" if given.in_pixels else f"{1000 * given.value:.6g} nm"
            for given, unit in zip(blur.widths[: 1 + deep], ("pixels", "planes"), strict=False)
        ]
    calibration = restored.plan.model.calibration
    sources = ["given"] * 2 if found is None else [found.source, found.axial_source or "given"]
    kept, shared = isinstance(blur, EstimatedPsf) and found is None, provenance.options.shared
    if isinstance(blur, MeasuredPsf) or kept:
        source = "was the same for all images of one microscope setting"
        source = source if shared else "came from a calibration of the microscope"
        source += f" ({_SOURCES[calibration.source]})".replace("the image", "the specimen's images")
        if isinstance(blur, MeasuredPsf):
            source = "was supplied as an array"
            source = source if blur.path is None else f"was read from {blur.path.name}"
        listed = " and ".join(map(" ".join, zip(widths, ("laterally", "axially"), strict=False)))
        sentences = [
            f"{lead} {source}; as sampled by the pixels, its full width at half maximum was "
            f"{listed}."
        ]
        if kept and calibration.halo is not None:
            sentences.append(f"Its lateral profile was {_profile(calibration.halo)}.")
    else:
        origins = [f" ({_SOURCES[source]})" for source in sources[: len(widths)]]
        if len(origins) == 2 and origins[0] == origins[1]:
            origins = ["", origins[0].replace("(", "(both ")]
        listed = " and ".join(
            f"{width} {way}{origin}"
            for width, way, origin in zip(widths, ("laterally", "axially"), origins, strict=False)
        )
        if found is not None:
            halo, origin = found.halo, _SOURCES[found.halo_source]
        elif blur.profile == "auto":
            halo = halo_of(calibration.halo)
            origin = "estimated from all images of one setting" if shared else "as calibrated"
        else:
            halo, origin = halo_of(blur.profile), _SOURCES["given"]
        sentences = [
            f"{lead} had a full width at half maximum of {listed}.",
            f"Its lateral profile ({origin}) was {_profile(halo)}.",
        ]
    if calibration.source == "image" and (own := calibration.width) and calibration.psf:
        step = steps[0] if found is not None else calibration.pixel
        low, high = (length_text(end, step, "pixels") for end in (own.low, own.high))
        sentences.append(
            "The PSF was estimated by a neural network trained only on simulated images, whose "
            f"90% interval for the lateral width was {low} to {high}. Because too wide a PSF "
            "causes artefacts, the width was deliberately chosen on the narrow side."
        )
    if (varying := restored.plan.model.depth_psf) is not None:
        first, last = (length_text(w, steps[0], "pixels") for w in varying.widths[[0, -1], -1])
        sentences.append(
            "These are its narrowest widths: the PSF varied with depth, from a lateral width of "
            f"{first} in the first plane to {last} in the last."
        )
    if restored.plan.model.layout.count > 1:
        sentences.append("Each plane was restored separately.")
    return sentences


def _profile(halo: float) -> str:
    mixture = f"{1 - halo:.0%} Gaussian and {halo:.0%} Lorentzian, by peak height"
    return mixture if halo else "Gaussian"


def _noise(restored: RestoredChannel) -> list[str]:
    first, estimated = restored.results[0], restored.plan.model.background_estimated
    if isinstance(noise := first.noise, Gaussian):
        model = f"Gaussian, with a standard deviation of {noise.sigma:.3g}"
    elif noise == Poisson():
        model = "Poisson (photon counts)"
    else:
        model = f"Poisson, with a gain of {noise.gain:.3g} and an offset of {noise.offset:.4g}"
    fitted = any(note.code == "noise fitted" for note in restored.plan.model.findings)
    model += " (estimated from the data)" * fitted
    flicker = "" if first.flicker is None else ", plus the measured line-to-line fluctuation"
    sentences = [f"The noise was modelled as {model}{flicker}."]
    if np.ndim(first.background):
        sentences.append("A background image was modelled, and is not part of the result.")
    elif first.background or estimated:
        timed = any(note.code == "background before pulse" for note in restored.plan.model.findings)
        source = (
            ", measured before the excitation pulse,"
            if timed
            else ", estimated from the image," * estimated
        )
        level = f"{first.background:.4g} per pixel{source}"
        sentences.append(
            f"A uniform background of {level} was modelled, and is not part of the result."
        )
    return sentences


def _crosstalk(restored: RestoredChannel) -> list[str]:
    return [
        f"Bleed-through of {leak.share:.1%} from {leak.label} ({_LEAK_SOURCES[leak.origin]}) was "
        "added to the expected counts, and not subtracted from the data."
        for leak in restored.plan.model.calibration.leaks
        if leak.share
    ]


def _corrections(restored: RestoredChannel) -> list[str]:
    alignment, bleaching = restored.plan.model.alignment, restored.plan.model.bleaching
    drifted = any(moves is not None for moves in alignment.offsets)
    shift = abs(alignment.line_shift)
    codes = {note.code for note in restored.plan.model.findings}
    done = {
        "Repeated frames were added up.": "frames summed" in codes,
        "They were first aligned by whole pixels.": "frames registered" in codes,
        f"An offset of {shift:g} pixels between alternate scan lines was corrected.": shift,
        "Planes were aligned by whole pixels.": drifted,
        "Frames were aligned by whole pixels, in all channels alike.": alignment.path is not None,
        "Bleaching along z was corrected.": bleaching.along_z is not None,
        "Bleaching over time was corrected.": bleaching.over_time is not None,
    }
    return [sentence for sentence, applies in done.items() if applies]


def _left_out(restored: RestoredChannel) -> list[str]:
    codes = {note.code for result in restored.results for note in result.notes}
    return [sentence for code, sentence in _LEFT_OUT.items() if code in codes]


def _prior(provenance: Provenance, restored: RestoredChannel) -> list[str]:
    plan = restored.plan
    sentences = plan.prior.methods()
    if plan.is_gated and (gating := plan.model.gating):
        sentences.append(
            f"The network was given {gating.words}; the result was tested against all photons."
        )
    if plan.milder_psf is not None:
        sentences.append(
            "The network was given a narrower PSF, estimated from the image; the result was tested "
            "with the stated one."
        )
    if plan.pools_frames:
        count = min(2 * FRAMES_EACH_WAY + 1, provenance.recording.count("T"))
        sentences.append(
            f"For each frame, up to {count} frames (that one included) were aligned and pooled "
            "wherever they agreed within noise; each was tested against its own photons only."
        )
    if plan.prior.guesses and any(result.iterations for result in restored.results):
        sentences.append("Where its output did not fit the recorded data, it was adjusted locally.")
    return sentences


def _test(restored: RestoredChannel) -> list[str]:
    options, results = restored.plan.options, restored.results
    first = results[0]
    if first.validity == "void":
        return ["The result could not be tested, since the data lack the noise of a raw image."]
    level = (
        f"limits that the true specimen meets in all windows at once with a probability of "
        f"{'about ' if first.validity != 'exact' else ''}{100 * options.confidence:g}%"
    )
    if options.threshold:
        level = f"limits of {', '.join(f'{z:g}' for z in first.threshold)} standard deviations"
    has_psf = restored.plan.model.volume_psf is not None
    failed = [result for result in results if not result.consistent]
    verdict = "The result was consistent with the photon counts everywhere"
    if any(own.diagnosis is None or own.diagnosis.cause != "outliers" for own in failed):
        share = 100 * max(result.failed_share for result in failed)
        verdict = f"The result was not consistent with the counts in {share:.2g}% of the image"
    elif failed:
        verdict += ", except at the hot pixels"
    return [
        f"For the test, the result was {'convolved with the PSF and ' * has_psf}summed in every "
        f"window of {min(first.windows)} to {max(first.windows)} pixels a side, and the sums were "
        f"compared with the recorded ones, using {level}.",
        f"{verdict}.",
        "This test cannot confirm detail finer than the PSF, or the PSF itself."
        if has_psf
        else "This test cannot confirm detail that is fainter than the noise.",
    ]
