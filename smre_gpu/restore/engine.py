"""Restoring a batch of images that fits on the device: screen, fit and judge."""

import numpy as np

from smre_gpu.backend.base import Backend
from smre_gpu.calibration.channel import Calibration
from smre_gpu.priors.learned.prior import LearnedPrior
from smre_gpu.priors.observation import Observation, accepted
from smre_gpu.restore.judging import judge
from smre_gpu.restore.result import Result
from smre_gpu.restore.screening import screen
from smre_gpu.solvers.driver import Callback


def restore_batch(
    raw: Observation, calibration: Calibration, backend: Backend, callback: Callback | None = None
) -> list[Result]:
    """One result for each image of a host batch that is still in the image's own units."""
    seen, region, images = screen(raw, calibration, backend)
    if isinstance(calibration.prior, LearnedPrior) and all(_is_even(i.seen) for i in images):
        fits = [accepted(data - seen.background, data, 0.0, callback) for data in seen.data]
    else:
        fits = calibration.prior.fit(
            seen, region, callback, lambda: calibration.general_cause.narrower_psf is not None
        )
    return [
        judge(fit, image, calibration, backend) for fit, image in zip(fits, images, strict=True)
    ]


def _is_even(image: Observation) -> bool:
    """Even data need an even specimen, which the network would only come near."""
    if np.ndim(image.background) or image.gain is not None:
        return False
    first = image.data.flat[0]
    return bool(
        first >= image.background and np.all(image.data[0] == first) and np.all(image.data == first)
    )
