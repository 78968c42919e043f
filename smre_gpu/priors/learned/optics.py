"""The blur as the network uses it: filters on a periodic grid, and a short description."""

import math

import numpy as np
import scipy.fft

from smre_gpu.arrays import Array
from smre_gpu.backend.base import Backend
from smre_gpu.backend.pixels.kernels import wrapped_kernel
from smre_gpu.operators.convolution import Convolution

_LATERAL_FREQUENCIES = 0.02, 0.05, 0.1, 0.17, 0.3
_AXIAL_FREQUENCIES = 0.05, 0.12, 0.3
"""They are in cycles a pixel, and must be those that training used."""
_SMALL_GRID = 24, 96, 96
"""Enough frequencies for a mean over them not to depend on the grid."""


class Optics:
    """Filters for batches of volumes, in single precision. A blur of planes counts as one."""

    def __init__(self, blur: Convolution, backend: Backend) -> None:
        self.backend, self.shape = backend, (1,) * (3 - len(blur.shape)) + blur.shape
        self.psf = blur.kernel.reshape((1,) * (3 - len(blur.shape)) + blur.kernel.shape)
        self.transfer = blur.transfer(backend.xp.empty(0, np.float32)).reshape(*self.shape[:2], -1)
        self._scale = 1 / math.prod(self.shape)
        small = tuple(map(min, self.shape, _SMALL_GRID))
        self._power = np.abs(scipy.fft.rfftn(wrapped_kernel(self.psf, small, np.float32))) ** 2
        # Most columns of a half spectrum stand for two.
        self._columns = np.bincount(np.abs(np.arange(small[2]) - small[2] // 2)) / small[2]

    def blurred(self, image: Array) -> Array:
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
