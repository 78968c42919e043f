"""An unrolled network (Monga, Li and Eldar, "Algorithm unrolling", 2021). Each stage computes

sqrt(x) <- |sqrt(x) + U(x, W1 r, W2 r)|,    r = (light - blur x) / sigma

with a U-Net `U` of its own and two Wiener filters `W`, and hands on nothing but the specimen `x`.
Images are periodic batches of volumes in single precision, with lateral sides that `CELL` divides.
`training/network.py` is the same in PyTorch.

It is told a smoothed noise level, since it draws a step in the noise as a step in the specimen.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.fft

from smre_gpu.backend import steps
from smre_gpu.backend.base import Backend
from smre_gpu.backend.network import NetworkKernels, Taps
from smre_gpu.backend.pixels import wrapped_kernel
from smre_gpu.core import progress
from smre_gpu.core.arrays import Array
from smre_gpu.physics.depth import DepthBlur
from smre_gpu.priors.learned.weights import REFINER, STAGES, stage_for
from smre_gpu.solvers.convolution import Convolution

_LATERAL_FREQUENCIES = 0.02, 0.05, 0.1, 0.17, 0.3
_AXIAL_FREQUENCIES = 0.05, 0.12, 0.3
"""They are in cycles a pixel, and must be those that training used."""
_SMALL_GRID = 24, 96, 96
"""Enough frequencies for a mean over them not to depend on the grid."""

CELL = 8
"""The network treats pixels alike that lie a multiple of this apart."""

# The network was trained with these, so none can change without training it again.
_DAMPINGS = (0.1, 0.005), (0.05, 0.002), (0.15, 0.01), (0.05, 0.002)
_REFINING_DAMPINGS = (0.02, 0.0004), (0.02, 0.0004)
_NEAR = (0.125, 0.75, 0.125), (0.25, 0.5, 0.25)
_WIDE = (1.0, 0.8, 0.6), (0.02, 2.5, 2.4), (0.004, 8.0, 2.4)
"""The Gaussians of a local mean: each one's weight, and its sigma in planes and in bins."""
_NARROW_SUMS, _WIDE_SUMS = (3, 0.9), (2, 2.8)
"""The sigmas, in planes and bins, within which light is kept round sharp peaks and elsewhere."""
_RING_SIGMA, _RING_DEPTH, _RING_SHARE = 1.3, 4.0, 0.01

_EVEN_SIGMA = 3.0
"""In bins. The network is told of no finer changes in the noise."""


class Optics:
    """Filters for batches of volumes, in single precision. A blur of planes counts as one."""

    def __init__(self, blur: Convolution | DepthBlur, backend: Backend) -> None:
        # The filters only point the way, so one PSF serves all depths as well as several would.
        self._varying = blur if isinstance(blur, DepthBlur) else None
        blur = Convolution(blur.kernel, blur.shape) if isinstance(blur, DepthBlur) else blur
        self.backend, self.shape = backend, (1,) * (3 - len(blur.shape)) + blur.shape
        self.psf = blur.kernel.reshape((1,) * (3 - len(blur.shape)) + blur.kernel.shape)
        self.transfer = blur.transfer(backend.xp.empty(0, np.float32)).reshape(*self.shape[:2], -1)
        self._scale = 1 / math.prod(self.shape)
        small = tuple(map(min, self.shape, _SMALL_GRID))
        self._power = np.abs(scipy.fft.rfftn(wrapped_kernel(self.psf, small, np.float32))) ** 2
        # Most columns of a half spectrum stand for two.
        self._columns = np.bincount(np.abs(np.arange(small[2]) - small[2] // 2)) / small[2]

    def blurred(self, image: Array) -> Array:
        if self._varying is not None:
            return self._varying.apply(image)
        spectrum = self.backend.rfft(image, 3)
        self.backend.kernels.filter_spectrum(spectrum, self.transfer, self._scale, False)
        return self.backend.irfft(spectrum, self.shape)

    def sharpened(self, image: Array, *dampings: float) -> list[Array]:
        """The image after a Wiener filter of each damping."""
        spectrum = self.backend.rfft(image, 3)
        del image
        wiener, irfft = self.backend.network.wiener, self.backend.irfft
        return [
            irfft(wiener(spectrum, self.transfer, self._scale, d), self.shape) for d in dampings
        ]

    def noise_gain(self, damping: float) -> float:
        """The standard deviation of unit white noise after that Wiener filter."""
        return math.sqrt(
            np.mean(self._power / (self._power + damping) ** 2, (0, 1)) @ self._columns
        )

    def description(self) -> Array:
        """The contrast that the blur leaves at some frequencies, and whether this is a stack."""
        z, y, x = (2j * np.pi * (np.arange(n) - n // 2) for n in self.psf.shape)
        angles = np.arange(4) * np.pi / 4
        down, across = (
            np.exp(np.outer(places, np.outer(_LATERAL_FREQUENCIES, way(angles))))
            for places, way in ((y, np.sin), (x, np.cos))
        )
        lateral = np.sum(self.psf.sum(axis=0) @ across * down, axis=0)
        axial = self.psf.sum(axis=(1, 2)) @ np.exp(np.outer(z, _AXIAL_FREQUENCIES))
        return (2 * np.abs([*lateral, *axial, self.shape[0] > 1]) - 1).astype(np.float32)


@dataclass(frozen=True)
class Exposure:
    """Data whose noise variance is `shot * intensity + floor`. Both may be numbers or images."""

    intensity: Array
    """The light above the background, and NaN where it was not measured."""
    shot: Array
    floor: Array


def infer(exposure: Exposure, optics: Optics) -> Array:
    """The specimen that the network expects."""
    kernels, intensity = optics.backend.network, exposure.intensity
    noise = _evened(kernels, exposure.shot), _evened(kernels, exposure.floor)
    x, around, spread = _first_estimate(kernels, Exposure(intensity, *noise))
    binned = kernels.binned(steps.setting_features, intensity, around, spread, *noise)
    setting = binned[:4].transpose(1, 2, 3, 4, 0)
    passes = list(zip(STAGES, _DAMPINGS, strict=True))
    if float(binned[4].max()) > 0:
        # It changes only the bright places, so that they do not decide for the rest.
        passes += [(REFINER, dampings) for dampings in _REFINING_DAMPINGS]
    del binned
    description = optics.description()
    for number, (name, dampings) in enumerate(passes):
        progress.report((number + 0.5) / (len(passes) + 0.5))
        filtered = optics.sharpened(_residual(x, exposure, around, optics), *dampings)
        stage = stage_for(kernels, name, x.shape[1] > 1, description)
        gains = [1 / optics.noise_gain(damping) for damping in dampings]
        images = x, *filtered, around, spread, *noise
        x = kernels.improved(stage, setting, images, gains, float(name != REFINER))
        del filtered, images
    return with_total_kept(x, exposure, around, optics)


def without_dark_rings(x: Array, optics: Optics) -> Array:
    """Beside a point, an error of a thousandth of its peak is a dark ring, and the photons cannot
    tell. So every peak gets a faint foot. Pixels near their neighbours' level stay as they are."""
    kernels = optics.backend.network
    nearby = kernels.smoothed(x, (1.0,), _bell(_RING_SIGMA))
    return kernels.pointwise(steps.dark_ring_filled, x, nearby, _RING_DEPTH, _RING_SHARE)[0]


def _residual(x: Array, exposure: Exposure, around: Array, optics: Optics) -> Array:
    """A name for it, or for the blurred image, would hold a volume through the filters."""
    scene = exposure.intensity, around, exposure.shot, exposure.floor
    return optics.backend.network.pointwise(steps.whitened_residual, optics.blurred(x), *scene)[0]


def _evened(kernels: NetworkKernels, noise: Array) -> Array:
    """Training showed only even noise, so the network would draw any pattern in it as specimen.
    The residual alone is weighted by each pixel's own."""
    if not np.ndim(noise):
        return noise
    means = kernels.binned(steps.measured_intensity, noise)[0]
    return kernels.enlarged(kernels.smoothed(means, (1.0,), _bell(_EVEN_SIGMA)))


def _first_estimate(kernels: NetworkKernels, observed: Exposure) -> tuple[Array, Array, Array]:
    """The lightly smoothed data, their local mean, and the local variance of their square root."""
    step, noise = kernels.pointwise, (observed.shot, observed.floor)

    def wide(means: Array) -> Array:
        total: Array = 0.0
        for weight, z, xy in _WIDE:
            smooth = kernels.smoothed(means, _bell(z), _bell(xy))
            total = step(steps.multiply_add, smooth, weight, total)[0]
        return total

    sums, cover = wide(kernels.binned(steps.measured_intensity, observed.intensity))
    around = kernels.enlarged(step(steps.weighted_mean, sums, cover, 1e-4)[0])
    near = kernels.smoothed(step(steps.measured_intensity, observed.intensity), *_NEAR)
    (x,) = step(steps.first_guess, *near, around, *noise)
    (sums,) = wide(kernels.binned(steps.root_deviation, x, observed.intensity, around, *noise))
    return x, around, kernels.enlarged(step(steps.weighted_mean, sums, cover, 1e-3)[0])


def with_total_kept(x: Array, observed: Exposure, around: Array, optics: Optics) -> Array:
    """The last layer scales the specimen until its blurred image has the data's local sums.

    First come narrow sums round sharp peaks, and then wide ones, which keep the total.
    """
    kernels, scene = (
        optics.backend.network,
        (observed.intensity, around, observed.shot, observed.floor),
    )
    step, narrow, wide = kernels.pointwise, map(_bell, _NARROW_SUMS), [*map(_bell, _WIDE_SUMS)]
    balance = kernels.binned(steps.intensity_balance, x, optics.blurred(x), *scene)
    growth = kernels.enlarged(step(steps.peak_growth, *kernels.smoothed(balance, *narrow))[0])
    # The detail has served, so its room takes what the peaks were given.
    balance[2] = kernels.binned(steps.intensity_given, x, growth, observed.intensity)[0]
    (rest,) = step(steps.wide_growth, *kernels.smoothed(balance, *wide))
    return step(steps.grown, x, growth, kernels.enlarged(kernels.smoothed(rest, *wide)))[0]


@cache
def _bell(sigma: float) -> Taps:
    """A Gaussian that is lowered until it ends at zero, so that a bright spot leaves no rim."""
    reach = math.ceil(3 * sigma)
    heights = np.exp(-0.5 * (np.arange(-reach - 1, reach + 2) / sigma) ** 2)
    heights = heights[1:-1] - heights[0]
    return tuple((heights / heights.sum()).tolist())
