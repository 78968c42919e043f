"""Restoring a batch of images that fits on the device."""

from dataclasses import replace

import numpy as np

from smre_gpu.backend.arrays import Array, namespace, to_host
from smre_gpu.backend.base import Backend
from smre_gpu.calibration.channel import Calibration
from smre_gpu.model.penalised import Model
from smre_gpu.restore.result import (
    FAILED_WINDOWS_PER_SIDE,
    FailedWindow,
    Result,
    worst_of_each_side,
)
from smre_gpu.solvers.driver import Callback, Progress, Solution, solve
from smre_gpu.statistics.diagnosis import diagnose
from smre_gpu.statistics.outliers import hot_pixels, saturation_level
from smre_gpu.statistics.region import Region
from smre_gpu.statistics.working_set import worst_windows

_NOTABLE_LOSS = 0.01


def restore_batch(
    images: Array,
    background: Array,
    calibration: Calibration,
    backend: Backend,
    callback: Callback | None = None,
) -> list[Result]:
    """One result, on the host, for each image along the first axis of a host array."""
    settings, units, psf = calibration.settings, calibration.units, calibration.psf
    data = backend.asarray(units.data(images))
    background = units.background(background)
    if np.ndim(background):
        background = backend.asarray(background)
    test = units.poisson, calibration.windows, calibration.threshold
    region = whole_region = Region(data, *test)
    hot = None if psf is None else hot_pixels(data, psf, units.poisson)
    if hot is not None and bool(hot.any()):
        region = Region(backend.xp.where(hot, np.nan, data), *test)
    model = Model(region.data, background, units.poisson, calibration.scales, psf, settings)
    solution = _flat_solution(model, region)
    if solution is None:
        strength = (calibration.strength or 0) * units.scale**settings.regularizer.degree or 1.0
        solver = model.solver(strength, region)
        solution = solve(
            solver, tol=settings.tol, max_iter=settings.iteration_limit, callback=callback
        )
        del solver
    fitted = model.grid.crop(model.fitted(solution.x))
    if region is not whole_region:
        solution = replace(solution, violations=whole_region.violation(fitted))
    results = []
    for k, image in enumerate(images):
        notes = [*calibration.notes, *_pixel_notes(image, 0 if hot is None else int(hot[k].sum()))]
        notes += _loss_notes(region.data[k], fitted[k], calibration)
        result = _result(solution, k, calibration, backend, notes)
        specimen = units.specimen(to_host(model.grid.crop(solution.x)[k]))
        result = replace(result, image=specimen, fitted=units.fitted(to_host(fitted[k])))
        if not result.consistent:
            single = Region(data[k : k + 1], *test)
            own_background = to_host(background[k]) if np.ndim(background) else background
            result = _explained(result, single, fitted[k : k + 1], own_background, settings.tol)
        results.append(result)
    return results


def _flat_solution(model: Model, region: Region) -> Solution | None:
    """An even specimen, where it is the exact answer: it has the least roughness there is."""
    xp, settings = model.backend.xp, model.settings
    x = xp.zeros_like(model.start)
    light = region.data - model.grid.crop(model.fitted(x))
    axes = tuple(range(1, x.ndim))
    measured = ~xp.isnan(light)
    if settings.regularizer.order:
        total = xp.where(measured, light, 0).sum(axis=axes, keepdims=True, dtype=np.float64)
        mean = total / xp.maximum(measured.sum(axis=axes, keepdims=True), 1)
        x[...] = xp.maximum(mean, 0) if model.nonnegative else mean
    if settings.estimate == "sharp" and bool((xp.abs(light - model.grid.crop(x)) > 0).any()):
        return None
    violations = region.violation(model.grid.crop(model.fitted(x)))
    if violations.max() > 1e-6:
        return None
    history = (Progress(0, 0.0, 0.0),)
    return Solution(x, True, "converged", 0, np.zeros(len(x)), violations, history)


def _result(
    solution: Solution, k: int, calibration: Calibration, backend: Backend, notes: list[str]
) -> Result:
    settings = calibration.settings
    consistent = bool(solution.violations[k] <= settings.tol)
    reason, converged = solution.stop_reason, False
    if reason in ("converged", "empty region"):
        reason = "converged" if consistent else "empty region"
        converged = bool(solution.errors[k] <= settings.tol)
    return Result(
        image=None,
        fitted=None,
        converged=converged,
        stop_reason=reason,
        iterations=solution.iterations,
        error_estimate=float(solution.errors[k]),
        violation=float(solution.violations[k]),
        consistent=consistent,
        strength=calibration.strength,
        noise=calibration.noise,
        device=backend.name,
        history=solution.history,
        regularizer=settings.regularizer,
        windows=calibration.windows,
        threshold=calibration.threshold,
        validity=calibration.validity,
        notes=(*notes, backend.note) if backend.note else tuple(notes),
    )


def _pixel_notes(image: Array, hot: int) -> list[str]:
    notes = []
    if image.dtype.kind == "f" and not np.isfinite(image).all():
        notes.append("NaN or infinite pixels were treated as not measured")
    if hot:
        notes.append("hot pixels were left out of the fit")
    if (ceiling := saturation_level(image)) is not None:
        notes.append(f"pixels are saturated at {ceiling:g}; the brightest parts come out too dim")
    return notes


def _loss_notes(data: Array, fitted: Array, calibration: Calibration) -> list[str]:
    if calibration.settings.estimate != "sharp" or not calibration.units.poisson:
        return []
    xp = namespace(data)
    counted, kept = (
        float(xp.where(xp.isnan(data), 0, a).sum(dtype=np.float64)) for a in (data, fitted)
    )
    if kept < (1 - _NOTABLE_LOSS) * counted:
        return ["the regularizer lowers the total intensity by more than 1%"]
    return []


def _explained(
    result: Result, region: Region, fitted: Array, background: Array, tol: float
) -> Result:
    """With the windows that fail and, where the region is empty, the likely cause."""
    failed = []
    for number, excess, worst in region.scan(fitted):
        if worst[0] > tol:
            side, values = region.sides[number], to_host(excess)[0]
            places = worst_windows(excess, side, tol)
            for place in places[np.argsort(-np.abs(values.flat[places]))[:FAILED_WINDOWS_PER_SIDE]]:
                corner = tuple(int(k) for k in np.unravel_index(place, values.shape))
                failed.append(FailedWindow(corner, side, float(values[corner])))
    diagnosis = None
    if result.stop_reason == "empty region":
        arrays = to_host(region.data)[0], to_host(fitted)[0]
        diagnosis = diagnose(*arrays, background, region.rejection_map(fitted)[0], region.poisson)
    return replace(result, failed_windows=worst_of_each_side(failed), diagnosis=diagnosis)
