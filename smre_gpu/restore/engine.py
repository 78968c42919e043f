"""Restoring a batch of images that fits on the device: screen, propose, constrain, judge."""

import numpy as np

from smre_gpu.backend.base import Backend
from smre_gpu.calibration.channel import Calibration
from smre_gpu.model.learned.fitting import LearnedModel, accepted
from smre_gpu.model.observation import Fit, Observation
from smre_gpu.model.penalised import Model, fit_penalised
from smre_gpu.restore.judging import judge
from smre_gpu.restore.result import Result
from smre_gpu.restore.screening import Screened, screen
from smre_gpu.solvers.driver import Callback
from smre_gpu.statistics.failures import Failures
from smre_gpu.statistics.region import Region

_MOST_FAILED = 0.5
"""Past this share of an image, a failure with no known cause is put down to the network."""


def restore_batch(
    raw: Observation, calibration: Calibration, backend: Backend, callback: Callback | None = None
) -> list[Result]:
    """One result for each image of a host batch that is still in the image's own units."""
    seen, region, images = screen(raw, calibration, backend)
    fits = _fit(seen, region, images, calibration, callback)
    if fits is None:
        return restore_batch(raw, calibration.without_network, backend, callback)
    results = []
    for k, (fit, image) in enumerate(zip(fits, images, strict=True)):
        result = judge(fit, image, calibration, backend)
        if _defeats_the_network(result, fit, image.region, calibration):
            (result,) = restore_batch(
                raw[k : k + 1], calibration.without_network, backend, callback
            )
        results.append(result)
    return results


def _fit(
    seen: Observation,
    region: Region,
    images: list[Screened],
    calibration: Calibration,
    callback: Callback | None,
) -> list[Fit] | None:
    prior, psf, settings = calibration.prior, calibration.psf, calibration.settings
    if prior.proposer is None:  # a penalty has no proposal: one solve does both steps
        strength = (prior.strength or 0) * prior.scales.unit**prior.regularizer.degree or 1.0
        return fit_penalised(Model(seen, prior.scales, psf, settings), region, strength, callback)
    if all(_is_even(image.seen) for image in images):
        return [accepted(data - seen.background, data, 0.0, callback) for data in seen.data]
    model = LearnedModel(seen, prior.proposer, psf, prior.scales, settings)
    if (proposals := model.propose()) is None:
        return None
    return model.constrain(
        proposals, region, callback, lambda: calibration.general_cause.narrower_psf
    )


def _is_even(image: Observation) -> bool:
    """Even data need an even specimen, which the network would only come near."""
    if np.ndim(image.background) or image.gain is not None:
        return False
    first = image.data.flat[0]
    return bool(
        first >= image.background and np.all(image.data[0] == first) and np.all(image.data == first)
    )


def _defeats_the_network(
    result: Result, fit: Fit, region: Region, calibration: Calibration
) -> bool:
    unexplained = result.diagnosis is not None and result.diagnosis.cause == "unknown"
    if calibration.prior.proposer is None or not unexplained:
        return False
    failures = Failures.of(region, fit.fitted[None], calibration.settings.tol)
    return bool(failures.cover().mean() > _MOST_FAILED)
