"""The device's part of restoring a batch that fits on it: the fit and the test."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from smre_gpu.backend.base import Backend
from smre_gpu.core.arrays import Array, any_of, as_volumes, to_host
from smre_gpu.core.notes import Note
from smre_gpu.physics.observation import Fit, Observation, accepted
from smre_gpu.pipeline.censoring import fit_censored
from smre_gpu.pipeline.masking import Masked, level_if_even, masked
from smre_gpu.pipeline.plan import Plan
from smre_gpu.pipeline.result import Result
from smre_gpu.pipeline.verdict import Clues
from smre_gpu.solvers.driver import Callback
from smre_gpu.statistics.outliers import hot_pixels
from smre_gpu.statistics.region import Failures, Region

_NOTABLE_LOSS = 0.01
"""A result is meant to lose no more than this share of its light."""
_INTENSITY_LOST = Note("light lost", "the smoothing lowers the total intensity by more than 1%")
EVEN = Note("drawn even", "an image shows nothing but noise, so its result is one flat grey")


@dataclass(frozen=True)
class Wishes:
    """What the caller wants of each piece, beyond its picture on the host."""

    callback: Callback | None = None
    fitted: bool = True
    """It stays on a GPU until it is asked for."""
    on_device: bool = False
    """Whether the picture stays there too."""
    has_room: bool = True
    """A card that needs smaller tiles has no room to keep what nobody may ask for."""


def restore_batch(
    stored: Observation, plan: Plan, backend: Backend, wishes: Wishes
) -> list[tuple[Result, Clues | None]]:
    """The results hold none of the device's working memory, so that it can go on at once."""
    model, xp, count = plan.model, backend.xp, len(stored.data)
    batch = masked(stored, model, backend)
    observed = batch.observed
    region = whole = Region(observed.data, observed.poisson, model.windows, model.threshold)
    hots: list[Array | None] = [None] * count
    if model.psf is not None and any_of(
        hot := hot_pixels(observed.data, model.psf, observed.poisson)
    ):
        observed = replace(observed, data=xp.where(hot, math.nan, observed.data))
        region, hots = whole.on(observed.data), [own if any_of(own) else None for own in hot]
    evens = [
        _even_fit(observed[k], region.of_image(k), plan, wishes.callback) for k in range(count)
    ]
    fits = [even for even in evens if even is not None]
    if len(fits) < count:
        fit = partial(_fit, plan, region, wishes.callback)
        needed = replace(observed, plain_mean=None, plain_count=None)
        saturated = batch.saturated()
        if saturated is None or not any_of(saturated := saturated & ~xp.isnan(observed.data)):
            fits = fit(needed)
        else:
            fits, data = fit_censored(needed, saturated, fit)
            whole = whole.on(xp.where(saturated, data, whole.data))
    return [
        _tested(even or one, batch, k, whole.of_image(k), hots[k], even is not None, plan, wishes)
        for k, (even, one) in enumerate(zip(evens, fits, strict=True))
    ]


def _fit(plan: Plan, region: Region, callback: Callback | None, observed: Observation) -> list[Fit]:
    """Under the region's test, but of these data."""
    test = region if observed.data is region.data else region.on(observed.data)
    return plan.prior.fit(observed, test, callback, lambda: plan.model.general_cause.doubt)


def _even_fit(
    observed: Observation, region: Region, plan: Plan, callback: Callback | None
) -> Fit | None:
    """An even specimen, where the data show nothing else. Any network would draw some grain."""
    if not plan.prior.guesses or (level := level_if_even(observed, plan.model)) is None:
        return None
    options = plan.options
    level = max(level, 0) if options.nonnegative else level
    specimen = region.backend.xp.full(observed.data.shape, level, options.dtype)
    fitted = observed.model.of_blurred(specimen)
    violation = float(region.violation(fitted[None])[0])
    return accepted(specimen, fitted, violation, callback) if violation <= options.tol else None


def _tested(
    fit: Fit,
    batch: Masked,
    number: int,
    region: Region,
    hot: Array | None,
    even: bool,
    plan: Plan,
    wishes: Wishes,
) -> tuple[Result, Clues | None]:
    backend, tol, units = region.backend, plan.options.tol, plan.model.units
    model, raw, fill = plan.model, batch.raw[number], batch.fills[number]
    fitted, ceiling = backend.asarray(fit.fitted), batch.ceilings[number]
    violation = fit.solution.violation if hot is None else float(region.violation(fitted[None])[0])
    clues = None  # The violation counts the hot pixels too, so that the verdict hides none.
    if violation > tol:
        saturated = None if ceiling is None else raw == ceiling
        clues = Clues.of(
            Failures.of(region, fitted[None], tol), batch.observed[number], hot, saturated
        )
    image = units.specimen(fit.specimen)
    image = image if fill is None else backend.xp.where(fill, 0, image)
    if backend.xp.may_share_memory(image, fitted):  # With no blur they can be one array.
        image = image.copy()
    moved = model.alignment.moves or any(n.code == "frames registered" for n in model.findings)
    notes = batch.notes(number, hot is not None, moved)
    if plan.options.estimate == "sharp" and units.poisson:
        data = region.data[0] if hot is None else backend.xp.where(hot, math.nan, region.data[0])
        data = data if ceiling is None else backend.xp.where(raw == ceiling, math.nan, data)
        notes += [_INTENSITY_LOST] * (_total_kept(data, fitted, backend) < 1 - _NOTABLE_LOSS)
    solution, reason = fit.solution, fit.solution.stop_reason
    if reason in ("converged", "empty region"):
        reason = "converged" if clues is None else "empty region"
    result = Result(
        image=backend.lasting(image) if wishes.on_device else to_host(image),
        fitted=_kept(units.fitted(fitted), wishes, backend) if wishes.fitted else None,
        converged=solution.converged,
        stop_reason=reason,
        iterations=solution.iterations,
        error_estimate=solution.error_estimate,
        violation=violation,
        consistent=clues is None,
        strength=plan.prior.strength,
        noise=model.noise.noise,
        device=backend.name,
        history=solution.history,
        regularizer=plan.options.regularizer,
        windows=model.windows,
        threshold=model.threshold,
        validity=model.noise.validity,
        flicker=model.noise.flicker,
        weights=plan.prior.weights,
        notes=(*notes, *[EVEN] * even),
    )
    return result, clues


def _kept(fitted: Array, wishes: Wishes, backend: Backend) -> Array:
    if wishes.on_device or wishes.has_room:
        return backend.lasting(fitted, not wishes.on_device)
    return to_host(fitted)


def _total_kept(data: Array, fitted: Array, backend: Backend) -> float:
    """The fitted photons over the recorded."""
    totals, measured = backend.xp.empty((2, 1), np.float64), as_volumes(data, data.ndim)
    for k, image in enumerate((data, fitted)):
        backend.kernels.gather_total(as_volumes(image, data.ndim), measured, totals[k])
    recorded, kept = to_host(totals).ravel().tolist()
    return float(kept / recorded) if recorded > 0 else 1.0
