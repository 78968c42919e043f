"""From a fit to a result: the verdict of the test, and what the user should know."""

from dataclasses import replace

import numpy as np

from smre_gpu.arrays import Array, to_host
from smre_gpu.backend.base import Backend
from smre_gpu.model.notes import Note, caution
from smre_gpu.model.saturation import saturation_level
from smre_gpu.priors.observation import Fit, Observation
from smre_gpu.restore.diagnosis import diagnose
from smre_gpu.restore.masking import Masked
from smre_gpu.restore.plan import Plan
from smre_gpu.restore.restoration import FAILED_WINDOWS_PER_SIDE, FailedWindow, Restoration
from smre_gpu.statistics.failures import Failures

_NOTABLE_LOSS = 0.01
"""A result is meant to lose no more than this share of its light."""
ZERO_FILL = Note(
    "zero fill",
    "zero-filled borders, seams or unwritten parts were treated as not measured, and stay zero",
)


def judge(fit: Fit, masked: Masked, plan: Plan, backend: Backend) -> Restoration:
    model = plan.model
    settings, units, solution = plan.settings, model.units, fit.solution
    seen, hot, region = masked.seen, masked.hot, masked.region
    violation = solution.violation if hot is None else float(region.violation(fit.fitted[None])[0])
    consistent, reason = violation <= settings.tol, solution.stop_reason
    if ended := reason in ("converged", "empty region"):
        reason = "converged" if consistent else "empty region"
    fitted, ceiling = to_host(fit.fitted), saturation_level(masked.raw)
    image = units.specimen(to_host(fit.specimen))
    if masked.filled is not None:
        image[masked.filled] = 0
    notes = (
        *plan.notes,
        *_pixel_notes(masked, ceiling),
        *_loss_notes(seen, hot, fitted, plan),
    )
    result = Restoration(
        image=image,
        fitted=units.fitted(fitted),
        converged=solution.converged,
        stop_reason=reason,
        iterations=solution.iterations,
        error_estimate=solution.error_estimate,
        violation=violation,
        consistent=consistent,
        strength=plan.prior.strength,
        noise=model.noise.noise,
        device=backend.name,
        history=solution.history,
        regularizer=settings.regularizer,
        windows=model.windows,
        threshold=model.threshold,
        validity=model.noise.validity,
        flicker=model.noise.flicker,
        weights=plan.prior.weights,
        notes=(*notes, Note("device", backend.note)) if backend.note else notes,
    )
    if consistent:
        return result
    failures = Failures.of(region, fit.fitted[None], settings.tol)
    saturated = None if ceiling is None else masked.raw == ceiling
    diagnosis = diagnose(failures, seen, hot, saturated, model) if ended else None
    windows, share = _worst_windows(failures), float(failures.cover().mean())
    return replace(result, failed_windows=windows, diagnosis=diagnosis, failed_share=share)


def _pixel_notes(masked: Masked, ceiling: float | None) -> list[Note]:
    notes = []
    if masked.raw.dtype.kind == "f" and not np.isfinite(masked.raw).all():
        notes.append(
            Note(
                "not finite",
                "NaN or infinite pixels, and any that a correction uncovered, "
                "were treated as not measured",
            )
        )
    if masked.filled is not None:
        notes.append(ZERO_FILL)
    if masked.hot is not None:
        notes.append(Note("hot pixels", "hot pixels were left out of the fit"))
    if ceiling is not None:
        notes.append(
            caution(
                "saturated",
                f"pixels are saturated at {ceiling:g}; the brightest parts come out too dim",
            )
        )
    return notes


def _loss_notes(seen: Observation, hot: Array | None, fitted: Array, plan: Plan) -> list[Note]:
    if plan.settings.estimate != "sharp" or not seen.poisson:
        return []
    counted = ~np.isnan(seen.data) if hot is None else ~np.isnan(seen.data) & ~hot
    recorded, kept = (a.sum(dtype=np.float64, where=counted) for a in (seen.data, fitted))
    if kept < (1 - _NOTABLE_LOSS) * recorded:
        return [Note("light lost", "the regularizer lowers the total intensity by more than 1%")]
    return []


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
