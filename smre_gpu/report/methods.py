"""A paragraph for a paper, which says what the run did and nothing else."""

import numpy as np

from smre_gpu import __version__
from smre_gpu.psf.arrays import measure_fwhm
from smre_gpu.psf.profiles import skirt_text
from smre_gpu.recording import Recording
from smre_gpu.regularizers import Learned
from smre_gpu.restore.provenance import RestoredChannel
from smre_gpu.restore.psf_notes import SOURCES, length_text


def methods(series: Recording, restored: RestoredChannel) -> str:
    calibration, results = restored.plan.calibration, restored.results
    settings, first = calibration.settings, results[0]
    sentences = [
        f"Images were {'denoised' if calibration.psf is None else 'deconvolved'} "
        f"with smre-gpu {__version__} "
        f"by statistical multiresolution estimation, with the data modelled as {first.noise}.",
        *_corrections(restored),
        *_psf(series, restored),
    ]
    if np.ndim(first.background):
        sentences.append("A background image was included in the model.")
    elif first.background or calibration.background_estimated:
        source = ", estimated from the image," * calibration.background_estimated
        sentences.append(
            f"An even background of {first.background:.4g}{source} was included in the model."
        )
    level = f"a simultaneous confidence of {100 * settings.confidence:g}%"
    if settings.threshold:
        level = f"thresholds of {', '.join(f'{z:g}' for z in first.threshold)} standard deviations"
    sentences.append(
        "The fitted image was required to agree with the data in every window of side "
        f"{', '.join(map(str, first.windows))} pixels, at {level}."
    )
    sentences += _estimate(restored)
    sentences.append(
        "The result met all windows."
        if all(r.consistent for r in results)
        else "Some windows were not met."
    )
    if first.validity != "exact":
        sentences.append(f"For this noise the confidence statement is {first.validity}.")
    return " ".join(sentences)


def _corrections(restored: RestoredChannel) -> list[str]:
    alignment, bleaching = restored.plan.alignment, restored.plan.bleaching
    done = {
        f"Every other line was moved by {abs(alignment.line_shift)} pixels.": alignment.line_shift,
        "Planes were aligned by whole pixels.": any(
            moves is not None for moves in alignment.offsets
        ),
        "Bleaching was modelled as a gain that falls along z.": bleaching.along_z is not None,
        "Bleaching was modelled as a gain that falls over time.": bleaching.over_time is not None,
    }
    return [sentence for sentence, applies in done.items() if applies]


def _psf(series: Recording, restored: RestoredChannel) -> list[str]:
    psf, found = restored.plan.psf, restored.plan.calibration.psf_found
    if psf is None:
        return []
    widths = measure_fwhm(psf) if found is None else found.widths
    listed = ", ".join(
        f"{length_text(width, series.spacing.get(axis), 'pixels')} in {axis.lower()}"
        for width, axis in zip(widths, series.space[-len(widths) :], strict=False)
    )
    source = "as sampled" if found is None else SOURCES[found.source]
    sentences = [
        f"The point spread function had a full width at half maximum of {listed} ({source})."
    ]
    if found is not None:
        if found.axial_source not in (None, found.source):
            sentences.append(f"Its axial width was {SOURCES[str(found.axial_source)]}.")
        skirt = (
            "estimated from the image"
            if found.skirt_source == "image"
            else SOURCES[found.skirt_source]
        )
        sentences.append(f"It was a Gaussian with {skirt_text(found.skirt)} ({skirt}).")
        if found.source == "image":
            sentences.append(
                "Such a width is an upper limit, and sizes in the result may be too small."
            )
    return sentences + ["Each plane was restored by itself."] * (restored.plan.layout.count > 1)


def _estimate(restored: RestoredChannel) -> list[str]:
    settings, results = restored.plan.calibration.settings, restored.results
    regularizer, strength = results[0].regularizer, results[0].strength
    iterations, error = (
        max(getattr(r, name) for r in results) for name in ("iterations", "error_estimate")
    )
    solved = (
        f"{settings.solver.upper()} ran for {iterations} iterations, to an estimated "
        f"relative error of {100 * error:.2g}%."
    )
    if isinstance(regularizer, Learned):
        changed = f", and its smoothing was set to a strength of {strength:.3g}" * (
            strength != regularizer.neutral
        )
        proposed = (
            "A learned prior, a neural network trained on simulated scenes "
            f"alone, proposed the image{changed}."
        )
        if not iterations:
            return [proposed, "The proposal was not changed by the test."]
        return [
            proposed,
            "The result is the nearest image that meets the windows, leaving out "
            "any place where none could.",
            solved,
        ]
    if settings.estimate != "sharp":
        return [f"Within that region, the {regularizer.name} roughness was minimised.", solved]
    chosen = "set" if settings.strength else "chosen by cross-validation on held-out data"
    return [
        f"Within that region, the likelihood was maximised with the {regularizer.name} penalty at "
        f"a strength of {strength:.3g}, {chosen}.",
        solved,
    ]
