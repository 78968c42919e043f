"""From a fit to a result: the verdict of the test, and what the user should know."""

from dataclasses import replace

import numpy as np

from smre_gpu.backend.base import Backend
from smre_gpu.backend.cuda.probe import gpu_expected
from smre_gpu.core.notes import Note, caution, detail
from smre_gpu.pipeline.engine import Tested
from smre_gpu.pipeline.plan import Plan
from smre_gpu.pipeline.restoration import FAILED_WINDOWS_PER_SIDE, FailedWindow, Restoration
from smre_gpu.pipeline.verdict import diagnose
from smre_gpu.statistics.region import Failures

_NOTABLE_LOSS = 0.01
"""A result is meant to lose no more than this share of its light."""
_LIGHT_LOST = Note("light lost", "the regularizer lowers the total intensity by more than 1%")
EVEN = Note("drawn even", "an image shows nothing but noise, so its result is one flat grey")
ZERO_FILL = Note(
    "zero fill",
    "zero-filled or unrecorded borders, seams or parts were treated as not measured, and stay zero",
)


def judge(tested: Tested, plan: Plan, backend: Backend) -> Restoration:
    model, options, solution = plan.model, plan.options, tested.solution
    reason, clues = solution.stop_reason, tested.clues
    if ended := reason in ("converged", "empty region"):
        reason = "converged" if clues is None else "empty region"
    moved = model.alignment.moves or any(n.code == "frames registered" for n in model.findings)
    notes = [*plan.notes, *_pixel_notes(tested, moved)]
    if options.estimate == "sharp" and model.units.poisson:
        notes += [_LIGHT_LOST] * (tested.light_kept < 1 - _NOTABLE_LOSS)
    if backend.note:
        notes.append((Note if gpu_expected() else detail)("device", backend.note))
    notes += [EVEN] * tested.even
    result = Restoration(
        image=tested.image,
        fitted=tested.fitted,
        converged=solution.converged,
        stop_reason=reason,
        iterations=solution.iterations,
        error_estimate=solution.error_estimate,
        violation=tested.violation,
        consistent=clues is None,
        strength=plan.prior.strength,
        noise=model.noise.noise,
        device=backend.name,
        history=solution.history,
        regularizer=options.regularizer,
        windows=model.windows,
        threshold=model.threshold,
        validity=model.noise.validity,
        flicker=model.noise.flicker,
        weights=plan.prior.weights,
        notes=tuple(notes),
    )
    if clues is None:
        return result
    windows, diagnosis = _worst_windows(clues.failures), diagnose(clues, model) if ended else None
    return replace(result, failed_windows=windows, diagnosis=diagnosis, failed_share=clues.share)


def _pixel_notes(tested: Tested, moved: bool) -> list[Note]:
    notes, ceiling = [], tested.ceiling
    if tested.not_finite:
        text = (
            "NaN or infinite pixels, and any that a correction uncovered, were treated as not "
            "measured"
        )
        notes.append((detail if moved else Note)("not finite", text))
    if tested.filled:
        notes.append(ZERO_FILL)
    if tested.hot:
        notes.append(Note("hot pixels", "hot pixels were left out of the fit"))
    if ceiling is not None:
        notes.append(
            caution(
                "saturated",
                f"pixels are saturated at {ceiling:g}, so the brightness there is only inferred "
                "from their surroundings; record with less light",
            )
        )
    return notes


def _worst_windows(failures: Failures) -> tuple[FailedWindow, ...]:
    """For each window size, the worst window at each of the worst few places."""
    worst: list[FailedWindow] = []
    for side in np.unique(failures.sides).tolist():
        own = np.flatnonzero(failures.sides == side)
        corners = np.transpose(np.unravel_index(failures.corners[own], failures.shape))
        sizes = np.abs(failures.excess[own])
        while (
            sizes.any() and sum(window.side == side for window in worst) < FAILED_WINDOWS_PER_SIDE
        ):
            k = sizes.argmax()
            worst.append(
                FailedWindow(tuple(corners[k].tolist()), side, float(failures.excess[own[k]]))
            )
            sizes = np.where(np.abs(corners - corners[k]).max(axis=1) <= side, 0, sizes)
    return tuple(worst)
