"""The device's part of restoring a batch that fits on it: the fit and the test."""

import math
from dataclasses import dataclass, replace

from smre_gpu.arrays import Array, to_host
from smre_gpu.backend.base import Backend
from smre_gpu.priors.observation import Fit, Observation, accepted
from smre_gpu.restore.masking import Masked, level_if_even
from smre_gpu.restore.plan import Plan
from smre_gpu.solvers.driver import Callback, Solution
from smre_gpu.statistics.failures import Failures
from smre_gpu.statistics.outliers import hot_pixels
from smre_gpu.statistics.region import Region


@dataclass(frozen=True)
class Tested:
    """One image back on the host. It holds nothing of the device's, which can go on at once."""

    image: Array
    fitted: Array
    """Both are in the image's own units."""
    solution: Solution
    violation: float
    failures: Failures | None
    """Both count the hot pixels, so that the verdict does not hide them."""
    hot: Array | None
    even: bool
    light_kept: float
    """The fitted light over the recorded."""
    backend: Backend


def restore_batch(
    batch: Masked, plan: Plan, backend: Backend, callback: Callback | None = None
) -> list[Tested]:
    model, xp = plan.model, backend.xp
    needed = replace(batch.seen, plain_mean=None, plain_count=None)
    seen = needed.mapped(lambda array: backend.asarray(array, model.settings.dtype))
    region = whole = Region(seen.data, seen.poisson, model.windows, model.threshold)
    hots: list[Array | None] = [None] * len(batch.raw)
    if model.psf is not None and bool(
        (hot := hot_pixels(seen.data, model.psf, seen.poisson)).any()
    ):
        seen = replace(seen, data=xp.where(hot, math.nan, seen.data))
        region, hots = whole.on(seen.data), [mask if mask.any() else None for mask in to_host(hot)]
    evens = []
    for k, level in enumerate(batch.levels):
        if hots[k] is not None and plan.prior.guesses:
            level = level_if_even(batch.seen[k], model, hots[k])
        evens.append(_even_fit(level, seen[k], region.of_image(k), plan, callback))
    fits = [fit for fit in evens if fit is not None]
    if len(fits) < len(evens):
        fits = plan.prior.fit(seen, region, callback, lambda: model.general_cause.doubt)
    fits = [even or fit for even, fit in zip(evens, fits, strict=True)]
    fitted = xp.stack([fit.fitted for fit in fits]) if len(fits) > 1 else fits[0].fitted[None]
    kept = _light_kept(region, fitted)
    return [
        _tested(fit, whole.of_image(k), hots[k], evens[k] is not None, kept[k], plan, backend)
        for k, fit in enumerate(fits)
    ]


def _even_fit(
    level: float | None, seen: Observation, region: Region, plan: Plan, callback: Callback | None
) -> Fit | None:
    """An even specimen, where the data show nothing else. Any network would draw some grain."""
    if level is None:
        return None
    settings = plan.settings
    level = max(level, 0) if settings.nonnegative else level
    specimen = region.backend.xp.full(seen.data.shape, level, settings.dtype)
    fitted = seen.expected(specimen)
    violation = float(region.violation(fitted[None])[0])
    return accepted(specimen, fitted, violation, callback) if violation <= settings.tol else None


def _light_kept(region: Region, fitted: Array) -> list[float]:
    xp, images = region.backend.xp, [region.data, fitted]
    if region.has_gaps:
        images = [xp.where(xp.isnan(region.data), 0, image) for image in images]
    axes = tuple(range(1, region.data.ndim))
    recorded, kept = to_host(xp.stack([image.sum(axis=axes) for image in images]))
    return [float(a / b) if b > 0 else 1.0 for a, b in zip(kept, recorded, strict=True)]


def _tested(
    fit: Fit, region: Region, hot: Array | None, even: bool, kept: float, plan: Plan, on: Backend
) -> Tested:
    tol, units, solution = plan.settings.tol, plan.model.units, replace(fit.solution, x=None)
    violation = solution.violation if hot is None else float(region.violation(fit.fitted[None])[0])
    failures = None if violation <= tol else Failures.of(region, fit.fitted[None], tol)
    images = to_host(units.specimen(fit.specimen)), to_host(units.fitted(fit.fitted))
    return Tested(*images, solution, violation, failures, hot, even, kept, on)
