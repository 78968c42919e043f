"""The blur as the network uses it: filters on a periodic grid, and a short description."""

import math

import numpy as np
import scipy.fft

from smre_gpu.arrays import Array, Shape
from smre_gpu.backend.base import Backend
from smre_gpu.operators.convolution import Convolution, wrapped_kernel
from smre_gpu.psf.arrays import Psf

Bell = tuple[float, float, float]
"""A discrete Gaussian filter: its weight, and its standard deviation in planes and in pixels."""

_LATERAL_FREQUENCIES = 0.04, 0.09, 0.16, 0.3
_AXIAL_FREQUENCIES = 0.12, 0.3
"""They are in cycles a pixel, and must be those that training used."""
_SMALL_GRID = 24, 96, 96
"""Enough frequencies for a mean over them not to depend on the grid."""


class Optics:
    """Filters for batches of volumes of `shape`, in single precision."""

    def __init__(self, psf: Psf, shape: Shape, backend: Backend) -> None:
        self.psf, self.shape, self.backend = psf, shape, backend
        self.transfer = Convolution(psf, shape).transfer(backend.xp.empty(0, np.float32))
        self._scale = 1 / math.prod(shape)
        small = wrapped_kernel(psf, tuple(map(min, shape, _SMALL_GRID)), np.float32)
        self._power = np.abs(scipy.fft.fftn(small)) ** 2

    def blurred(self, image: Array, adjoint: bool = False) -> Array:
        spectrum = self.backend.rfft(image, 3)
        self.backend.kernels.filter_spectrum(spectrum, self.transfer, self._scale, adjoint)
        return self.backend.irfft(spectrum, self.shape)

    def sharpened(self, image: Array, *dampings: float) -> list[Array]:
        """The image after a Wiener filter of each damping."""
        spectrum = self.backend.rfft(image, 3)
        wiener, irfft = self.backend.network.wiener, self.backend.irfft
        return [
            irfft(wiener(spectrum, self.transfer, self._scale, d), self.shape) for d in dampings
        ]

    def noise_gain(self, damping: float) -> float:
        """The standard deviation of unit white noise after that Wiener filter."""
        return math.sqrt(np.mean(self._power / (self._power + damping) ** 2))

    def smoothed(self, image: Array, *filters: tuple[Bell, ...]) -> list[Array]:
        """The image after each filter, which is a sum of Gaussians."""
        spectrum = self.backend.rfft(image, 3)
        smooth, irfft = self.backend.network.smooth, self.backend.irfft
        return [irfft(smooth(spectrum, *self._factors(bells)), self.shape) for bells in filters]

    def description(self, poisson: bool) -> Array:
        """The contrast that the blur leaves at some frequencies, and the kind of image.

        Each comes for eight directions, in the order in which the network was trained.
        """
        z, y, x = (2j * np.pi * (np.arange(n) - n // 2) for n in self.psf.shape)
        corners = np.array([-3, -1, 3, 1]) * np.pi / 4
        angles = np.concatenate([corners + np.pi / 8, corners - np.pi / 8])
        lateral, axial, rows = self.psf.sum(axis=0), self.psf.sum(axis=(1, 2)), []
        for f in _LATERAL_FREQUENCIES:
            down, across = (
                np.exp(f * np.outer(y, np.sin(angles))),
                np.exp(f * np.outer(x, np.cos(angles))),
            )
            rows.append(np.abs(np.sum(lateral @ across * down, axis=0)))
        single = [abs(axial @ np.exp(f * z)) for f in _AXIAL_FREQUENCIES]
        rows += [np.full(8, float(value)) for value in (*single, poisson, self.shape[0] > 1)]
        return (2 * np.concatenate(rows) - 1).astype(np.float32)

    def _factors(self, bells: tuple[Bell, ...]) -> list[Array]:
        weights, axial, lateral = np.array(bells).T[..., None]
        frequencies = *map(np.fft.fftfreq, self.shape[:2]), np.fft.rfftfreq(self.shape[2])
        spans = zip((axial, lateral, lateral), frequencies, strict=True)
        # The floor keeps products clear of subnormal numbers, on which CPUs crawl.
        factors = [
            np.exp(-np.minimum(2 * (sigma * np.sin(np.pi * f)) ** 2, 20)) for sigma, f in spans
        ]
        factors[0] = factors[0] * weights * self._scale
        return [self.backend.asarray(factor, np.float32) for factor in factors]
