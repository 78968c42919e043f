"""From a fit to a result: the verdict of the test, and what the user should know."""

from dataclasses import replace

import numpy as np

from smre_gpu.arrays import Array, to_host
from smre_gpu.backend.base import Backend
from smre_gpu.calibration.channel import Calibration
from smre_gpu.errors import Caution
from smre_gpu.priors.observation import Fit, Observation
from smre_gpu.restore.diagnosing import diagnose
from smre_gpu.restore.result import FAILED_WINDOWS_PER_SIDE, FailedWindow, Result
from smre_gpu.restore.screening import Screened
from smre_gpu.saturation import saturation_level
from smre_gpu.statistics.failures import Failures

_NOTABLE_LOSS = 0.01
"""A result is meant to lose no more than this share of its light."""
ZERO_FILL = (
    "zero-filled borders, seams or unwritten parts were treated as not measured, and stay zero"
)


def judge(fit: Fit, screened: Screened, calibration: Calibration, backend: Backend) -> Result:
    settings, units, solution = calibration.settings, calibration.units, fit.solution
    seen, hot, region = screened.seen, screened.hot, screened.region
    violation = solution.violation if hot is None else float(region.violation(fit.fitted[None])[0])
    consistent, reason = violation <= settings.tol, solution.stop_reason
    if ended := reason in ("converged", "empty region"):
        reason = "converged" if consistent else "empty region"
    fitted, ceiling = to_host(fit.fitted), saturation_level(screened.raw)
    image = units.specimen(to_host(fit.specimen))
    if screened.filled is not None:
        image[screened.filled] = 0
    notes = (
        *calibration.notes,
        *calibration.prior.notes,
        *_pixel_notes(screened, ceiling),
        *_loss_notes(seen, hot, fitted, calibration),
    )
    result = Result(
        image=image,
        fitted=units.fitted(fitted),
        converged=solution.converged,
        stop_reason=reason,
        iterations=solution.iterations,
        error_estimate=solution.error_estimate,
        violation=violation,
        consistent=consistent,
        strength=calibration.prior.strength,
        noise=calibration.finding.noise,
        device=backend.name,
        history=solution.history,
        regularizer=settings.regularizer,
        windows=calibration.windows,
        threshold=calibration.threshold,
        validity=calibration.finding.validity,
        flicker=calibration.finding.flicker,
        weights=calibration.prior.weights,
        notes=(*notes, backend.note) if backend.note else notes,
    )
    if consistent:
        return result
    failures = Failures.of(region, fit.fitted[None], settings.tol)
    saturated = None if ceiling is None else screened.raw == ceiling
    diagnosis = diagnose(failures, seen, hot, saturated, calibration) if ended else None
    windows, share = _worst_windows(failures), float(failures.cover().mean())
    return replace(result, failed_windows=windows, diagnosis=diagnosis, failed_share=share)


def _pixel_notes(screened: Screened, ceiling: float | None) -> list[str]:
    notes = []
    if screened.raw.dtype.kind == "f" and not np.isfinite(screened.raw).all():
        notes.append(
            "NaN or infinite pixels, and any that a correction uncovered, "
            "were treated as not measured"
        )
    if screened.filled is not None:
        notes.append(ZERO_FILL)
    if screened.hot is not None:
        notes.append("hot pixels were left out of the fit")
    if ceiling is not None:
        notes.append(
            Caution(f"pixels are saturated at {ceiling:g}; the brightest parts come out too dim")
        )
    return notes


def _loss_notes(
    seen: Observation, hot: Array | None, fitted: Array, calibration: Calibration
) -> list[str]:
    if calibration.settings.estimate != "sharp" or not seen.poisson:
        return []
    counted = ~np.isnan(seen.data) if hot is None else ~np.isnan(seen.data) & ~hot
    recorded, kept = (a.sum(dtype=np.float64, where=counted) for a in (seen.data, fitted))
    if kept < (1 - _NOTABLE_LOSS) * recorded:
        return ["the regularizer lowers the total intensity by more than 1%"]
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
