"""The strength for which the learned proposal stands, and what another does to it.

A penalty on curvature of weight `w` acts about like the filter `|A|**2 / (|A|**2 + w * k**4)` at
the angular frequency `k`. The proposal stands for one such weight, and is moved to another.
"""

import math

import numpy as np
import scipy.fft

from smre_gpu.backend.pixels import wrapped_kernel
from smre_gpu.core.arrays import Array, Shape
from smre_gpu.priors.learned.network import Exposure, Optics, with_total_kept
from smre_gpu.priors.scales import Scales
from smre_gpu.psf.arrays import Psf
from smre_gpu.solvers.convolution import filter_image
from smre_gpu.statistics.blocks import fading, informative

_PIXELS = 40_000
"""More would steady the estimate, and every run pays for them."""
_WEIGHTS = 2.0 ** np.arange(-12, 13)
"""Those tried, from no visible smoothing to nearly flat."""

_FREQUENCIES = np.geomspace(1e-3, np.pi, 400)
_STEERED_SHARE = 0.1
"""`steered` smooths like that filter at this share of its weight."""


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


def resmoothed(
    x: Array, exposure: Exposure, optics: Optics, weight: float, implied: float, bins: Shape
) -> Array:
    """Blurred by a Gaussian, which cannot ring; or with some of the residual put back."""
    weights = [_STEERED_SHARE * w / math.prod(bins[1:]) ** 2 for w in (weight, implied)]
    xp, transfer = optics.backend.xp, optics.transfer
    frequencies = *map(np.fft.fftfreq, optics.shape[:2]), np.fft.rfftfreq(optics.shape[2])
    z, y, across = (2 - 2 * np.cos(2 * np.pi * f) for f in frequencies)
    square = xp.asarray((z[:, None, None] / 9 + y[:, None] + across).astype(x.dtype))
    if weight > implied:
        wanted, present = (_blur_of(optics.psf, w) for w in weights)
        # The floor keeps products clear of subnormal numbers, on which CPUs crawl.
        gain = xp.exp(-xp.minimum(max(wanted**2 - present**2, 0) / 2 * square, 30))
        return xp.maximum(filter_image(x, gain, optics.shape), 0)
    gain = transfer.conj() / (transfer.real**2 + transfer.imag**2 + weights[0] * square**2 + 1e-4)
    fitted = xp.maximum(optics.blurred(x), 0)
    residual = xp.where(xp.isnan(exposure.intensity), 0, exposure.intensity - fitted)
    change = filter_image(residual, (1 - weight / implied) ** 2 * gain, optics.shape)
    x = x * xp.maximum(1 + change / (2 * fitted + exposure.shot + exposure.floor**0.5), 0) ** 2
    return with_total_kept(x, exposure, fitted, optics)


def _blur_of(psf: Psf, weight: float) -> float:
    """The standard deviation of the Gaussian that falls to half where the filter does."""
    profile = psf.sum(axis=(0, 1))
    power = np.abs(np.exp(1j * np.outer(_FREQUENCIES, np.arange(len(profile)))) @ profile) ** 2
    balance = np.log(weight * _FREQUENCIES**4 / np.minimum.accumulate(power + 1e-12))
    return math.sqrt(2 * math.log(2)) / float(np.interp(0, balance, _FREQUENCIES))
