"""Why no specimen explains the data."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from smre_gpu.statistics.noise_estimation import variance_ratio

Values = NDArray[np.float64]
Cause = Literal["psf too wide", "outliers", "excess noise", "background too high"]

_EXCESS_VARIANCE = 1.2
_SPREAD = 0.1
"""Detail that the PSF forbids spills at least this share of its residual onto its neighbours."""


@dataclass(frozen=True)
class Diagnosis:
    cause: Cause
    advice: str

    def __str__(self) -> str:
        return self.advice


def diagnose(
    data: Values, fitted: Values, background: Values | float, rejected: Values, poisson: bool
) -> Diagnosis:
    """The likely cause, from one image and its best fit in noise units, and its rejection map."""
    failed = (rejected != 0) & ~np.isnan(data)
    if failed.any() and np.any(background) and np.mean((data - background)[failed]) < 0:
        return Diagnosis(
            "background too high", "the image is darker than the stated background; lower it"
        )
    ratio = variance_ratio(data[None], poisson)
    if ratio > _EXCESS_VARIANCE:
        return Diagnosis(
            "excess noise",
            f"the noise variance is {ratio:.1f} times what the noise model says; "
            "correct the gain or sigma, or leave the noise on auto",
        )
    variance = np.maximum(np.maximum(fitted, data), 1) if poisson else 1.0
    residual = np.nan_to_num((data - fitted) / np.sqrt(variance))
    if _spread(residual, failed) > _SPREAD:
        return Diagnosis(
            "psf too wide",
            "the image has finer detail than the PSF allows, so the PSF is probably too wide; "
            "try a smaller FWHM or the Gaussian profile, or measure it on beads",
        )
    return Diagnosis(
        "outliers",
        "isolated pixels disagree with their neighbours, as hot pixels or blinking emitters do",
    )


def _spread(residual: Values, failed: NDArray[np.bool_]) -> float:
    """How far the neighbours of the worst pixels share their residual, on the weaker axis."""
    size = np.where(failed, np.abs(residual), 0)
    worst = size >= max(0.5 * size.max(), 1e-9)
    if not worst.any():
        return 0.0
    shares = [
        np.mean((np.roll(residual, 1, axis) + np.roll(residual, -1, axis))[worst] / residual[worst])
        for axis in (-2, -1)
        if residual.shape[axis] > 1
    ]
    return float(min(shares, default=0) / 2)
