"""Restoring a batch of images that fits on the device: screen, fit, judge."""

import math
import weakref
from dataclasses import replace
from functools import partial

import numpy as np

from smre_gpu import progress
from smre_gpu.backend.base import Backend
from smre_gpu.calibration.channel import Calibration
from smre_gpu.calibration.prior import classical_prior
from smre_gpu.calibration.zero_fill import zero_filled
from smre_gpu.model.learned.fitting import accepted, fit_learned
from smre_gpu.model.observation import Fit, Observation
from smre_gpu.model.penalised import Model, fit_penalised
from smre_gpu.restore.diagnosing import narrower_psf
from smre_gpu.restore.judging import Screening, judge
from smre_gpu.restore.result import Result
from smre_gpu.solvers.driver import Callback
from smre_gpu.statistics.failures import Failures
from smre_gpu.statistics.outliers import hot_pixels
from smre_gpu.statistics.region import Region

_MOST_FAILED = 0.5

_without_network: weakref.WeakKeyDictionary[Calibration, Calibration] = weakref.WeakKeyDictionary()


def restore_batch(
    raw: Observation, calibration: Calibration, backend: Backend, callback: Callback | None = None
) -> list[Result]:
    """One result for each image of a host batch that is still in the image's own units."""
    units, psf, dtype = calibration.units, calibration.psf, calibration.settings.dtype
    data, fills = units.data(raw.data), [zero_filled(image) for image in raw.data]
    for image, fill in zip(data, fills, strict=True):
        if fill is not None:
            image[fill] = math.nan
    on_host = Observation(data, units.background(raw.background), units.poisson, raw.gain)
    seen = on_host.mapped(lambda array: backend.asarray(array, dtype))
    region = screened = Region(seen.data, units.poisson, calibration.windows, calibration.threshold)
    hot = None if psf is None else hot_pixels(seen.data, psf, units.poisson)
    if hot is not None and bool(hot.any()):
        seen = replace(seen, data=backend.xp.where(hot, math.nan, seen.data))
        screened = region.on(seen.data)
    else:
        hot = None
    fits = _even_fits(on_host, seen, calibration, callback) or _fit(
        seen, screened, calibration, callback
    )
    results = []
    for k, fit in enumerate(fits):
        screening = Screening(raw.data[k], fills[k], None if hot is None else hot[k])
        own = region if len(fits) == 1 else region.on(region.data[k : k + 1])
        result = judge(fit, on_host[k], screening, own, calibration, backend)
        if calibration.prior.proposer is not None and _failed_all_over(
            result, fit, own, calibration
        ):
            (result,) = restore_batch(raw[k : k + 1], _classical(calibration), backend, callback)
        results.append(result)
    return results


def _failed_all_over(result: Result, fit: Fit, region: Region, calibration: Calibration) -> bool:
    """With no fault of the data or the PSF to explain it, the network is out of its depth."""
    cause = result.diagnosis and result.diagnosis.cause
    if result.stop_reason != "empty region" or cause != "unknown":
        return False
    failures = Failures.of(region, fit.fitted[None], calibration.settings.tol)
    return bool(failures.cover().mean() > _MOST_FAILED)


def _classical(calibration: Calibration) -> Calibration:
    if calibration not in _without_network:
        arguments = calibration.sample.blocks, calibration.prior.scales, calibration.psf
        with progress.listening(None):
            prior = classical_prior("failed the test all over", *arguments, calibration.settings)
        notes = [note for note in calibration.notes if note not in calibration.prior.notes]
        _without_network[calibration] = replace(
            calibration,
            settings=replace(calibration.settings, regularizer=prior.regularizer),
            prior=prior,
            notes=(*notes, *prior.notes),
        )
    return _without_network[calibration]


def _fit(
    seen: Observation, region: Region, calibration: Calibration, callback: Callback | None
) -> list[Fit]:
    prior, psf, settings = calibration.prior, calibration.psf, calibration.settings
    if prior.proposer is not None:
        return fit_learned(
            seen,
            region,
            prior.proposer,
            psf,
            prior.scales,
            settings,
            callback,
            partial(narrower_psf, calibration),
        )
    strength = (prior.strength or 0) * prior.scales.unit**prior.regularizer.degree or 1.0
    return fit_penalised(Model(seen, prior.scales, psf, settings), region, strength, callback)


def _even_fits(
    on_host: Observation, seen: Observation, calibration: Calibration, callback: Callback | None
) -> list[Fit]:
    """Even data need an even specimen, which the network would only come near."""
    if (
        calibration.prior.proposer is None
        or np.ndim(on_host.background)
        or on_host.gain is not None
    ):
        return []
    for image in on_host.data:
        first = image.flat[0]
        if not (
            np.all(image[0] == first) and np.all(image == first) and first >= on_host.background
        ):
            return []
    return [accepted(data - on_host.background, data, 0.0, callback) for data in seen.data]
