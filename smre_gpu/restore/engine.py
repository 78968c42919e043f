"""Restoring a batch of images that fits on the device: mask, fit and judge."""

import math

import numpy as np

from smre_gpu.backend.base import Backend
from smre_gpu.calibration.model import ChannelModel
from smre_gpu.model.notes import Note
from smre_gpu.priors.observation import Fit, Observation, accepted
from smre_gpu.restore.masking import Masked, masked
from smre_gpu.restore.plan import Plan
from smre_gpu.restore.restoration import Restoration
from smre_gpu.restore.verdict import judge
from smre_gpu.solvers.driver import Callback
from smre_gpu.statistics.evenness import even_level, mean_level

EVEN = Note("drawn even", "an image that shows no structure beyond its noise was drawn even")


def restore_batch(
    raw: Observation, plan: Plan, backend: Backend, callback: Callback | None = None
) -> list[Restoration]:
    """One result for each image of a host batch that is still in the image's own units."""
    seen, region, images = masked(raw, plan.model, backend)
    evens = [_even_fit(image, plan, backend, callback) for image in images]
    fits = [fit for fit in evens if fit is not None]
    if len(fits) < len(images):
        fits = plan.prior.fit(seen, region, callback, lambda: plan.model.general_cause.doubt)
    return [
        judge(even or fit, image, plan, backend).noted(*([EVEN] if even else []))
        for fit, even, image in zip(fits, evens, images, strict=True)
    ]


def _even_fit(image: Masked, plan: Plan, backend: Backend, callback: Callback | None) -> Fit | None:
    """An even specimen, where the data show nothing else. Any network would draw some grain."""
    seen, settings = image.seen, plan.settings
    if not plan.prior.guesses:
        return None
    if (level := _level_if_even(image, plan.model)) is None:
        return None
    level = max(level, 0) if settings.nonnegative else level
    specimen = np.full(seen.data.shape, level, settings.dtype)
    fitted = backend.asarray(seen.expected(specimen), settings.dtype)
    violation = float(image.fitted_region.violation(fitted[None])[0])
    if violation > settings.tol:
        return None
    return accepted(backend.asarray(specimen, settings.dtype), fitted, violation, callback)


def _level_if_even(image: Masked, model: ChannelModel) -> float | None:
    seen = image.seen
    first, whole = seen.data.flat[0], seen.data.shape == model.shape
    if np.all(seen.data[0] == first) and np.all(seen.data == first):
        return mean_level(seen.data, seen.background, seen.gain)
    if not whole and model.even_level is None:
        return None
    data = seen.data if image.hot is None else np.where(image.hot, np.nan, seen.data)
    flicker, pixels = model.noise.flicker, math.prod(model.shape)
    level = even_level(data, seen.poisson, flicker, pixels, seen.background, seen.gain)
    if level is None:
        return None
    if seen.plain_mean is not None:
        # The frames together may show what is too faint for one.
        exposure = float(seen.plain_count.flat[0]) ** (1 if seen.poisson else 0.5)
        together = np.where(np.isnan(data), np.nan, exposure * seen.plain_mean)
        background = exposure * seen.background
        if even_level(together, seen.poisson, flicker, pixels, background, seen.gain) is None:
            return None
    # Tiles share the level of the channel's sample, since levels of their own would leave seams.
    return level if whole else model.even_level
