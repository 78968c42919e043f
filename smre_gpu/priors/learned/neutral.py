"""The strength for which the learned proposal stands, so that a given one can be set against it."""

import math

import numpy as np
import scipy.fft

from smre_gpu.arrays import Array
from smre_gpu.backend.pixels.kernels import wrapped_kernel
from smre_gpu.priors.scales import Scales
from smre_gpu.psf.arrays import Psf
from smre_gpu.statistics.blocks import fading, informative

_PIXELS = 40_000
"""More would steady the estimate, and every run pays for them."""
_WEIGHTS = 2.0 ** np.arange(-12, 13)
"""Those tried, from no visible smoothing to nearly flat."""


def neutral_strength(blocks: Array, poisson: bool, scales: Scales, psf: Psf | None) -> float:
    """From the linear filter on curvature that would predict fresh data best; in noise units."""
    chosen = blocks[informative(blocks, _PIXELS)]
    planes = chosen.reshape(-1, *chosen.shape[-2:])
    planes = planes[:: math.ceil(planes.size / (2 * _PIXELS))]
    present = np.isfinite(planes)
    mean = float(planes[present].mean()) if present.any() else 0.0
    taper = fading(planes.shape[1:])
    spectra = scipy.fft.rfft2((np.where(present, planes - mean, 0) * taper).astype(np.float32))
    power = np.sum(np.abs(spectra) ** 2, axis=0) / (np.sum(present * taper**2) + 1e-9)
    lateral = np.ones((1, 1)) if psf is None else psf.reshape(-1, *psf.shape[-2:]).sum(axis=0)
    gain = np.abs(scipy.fft.rfft2(wrapped_kernel(lateral, taper.shape, np.float32))) ** 2 + 1e-12
    y, x = np.fft.fftfreq(taper.shape[0]), np.fft.rfftfreq(taper.shape[1])
    bending = (4 - 2 * np.cos(2 * np.pi * y)[:, None] - 2 * np.cos(2 * np.pi * x)) ** 2
    noise, ratio = max(mean, 1e-3) if poisson else 1.0, (bending / gain).astype(np.float32)
    leftovers = (1 - 1 / (1 + np.float32(weight) * ratio) for weight in _WEIGHTS)
    risks = np.array([np.sum(left * (left * power - 2 * noise)) for left in leftovers])
    # A mean over the near-best weights moves smoothly with the data, where the best one jumps.
    odds = np.exp((risks.min() - risks) * len(planes) / (8 * noise))
    weight = math.exp(np.average(np.log(_WEIGHTS), weights=odds))
    return weight * scales.level / scales.variance
