"""Blur by a PSF that varies with depth.

It is a sum of two or three convolutions, each weighted by plane. Tiles along z with a PSF each
would overlap several times over, and their margins would fail the test.
"""

import math
from functools import cached_property

import numpy as np

from smre_gpu.backend.devices import backend_of
from smre_gpu.core.arrays import Array, Box, Shape, namespace
from smre_gpu.core.errors import InputError
from smre_gpu.core.recording import box_shape, whole_box
from smre_gpu.physics.operators import floats_of, like
from smre_gpu.psf.depth import DepthPsf
from smre_gpu.solvers.convolution import Convolution, Grid
from smre_gpu.solvers.operators import Crop, Operator

_LEFT_OUT = 0.02
"""Terms are added until no plane's PSF is off by more than this share of its norm."""


class DepthBlur(Operator):
    """Periodic convolution, in which each plane of the image has its own PSF.

    The PSFs are a weighted sum of a few terms, so it costs one FFT for each term and one more.
    """

    def __init__(self, psf: DepthPsf, shape: Shape) -> None:
        self.shape = self.image_shape = tuple(shape)
        if psf.planes.shape[-1] != shape[0] or len(psf.shape) != len(shape):
            raise InputError(f"the PSF needs the axes of {self.shape}, and a depth for each plane")
        self.psf, self.kernel = psf, psf.typical
        # All tiles get the same terms, whichever depths they hold. The first keeps the intensity.
        mean = psf.psfs.mean(axis=0)
        left, sizes, right = np.linalg.svd((psf.psfs - mean).reshape(len(psf.psfs), -1), False)
        norms = np.linalg.norm(psf.psfs.reshape(len(left), -1), axis=1)[:, None]
        rest = np.sqrt(np.cumsum(((left * sizes / norms) ** 2)[:, ::-1], axis=1))[:, ::-1]
        count = int(np.sum(rest.max(axis=0) > _LEFT_OUT))
        kernels = [mean, *(sizes[k] * right[k].reshape(psf.shape) for k in range(count))]
        self._terms = [Convolution(kernel, shape) for kernel in kernels]
        weights = np.tensordot(left[:, :count], psf.shares(psf.planes), (0, 0))
        self._weights = weights.reshape(*weights.shape, *(1,) * (len(shape) - 1))

    def apply(self, x: Array) -> Array:
        x = floats_of(x, self.shape)
        backend, scale = backend_of(x), 1 / math.prod(self.shape)
        spectrum, total = backend.rfft(x, len(self.shape)), None
        for term, weights in zip(self._terms, [None, *self._weights], strict=True):
            own = spectrum.copy()
            backend.kernels.filter_spectrum(own, term.transfer(x), scale, False)
            image = backend.irfft(own, self.shape)
            if total is None:
                total = image
            else:
                image *= like(weights, x)
                total += image
        return total

    def adjoint(self, y: Array) -> Array:
        y = floats_of(y, self.shape)
        backend, scale, total = backend_of(y), 1 / math.prod(self.shape), 0
        for term, weights in zip(self._terms, [1.0, *self._weights], strict=True):
            own = backend.rfft(like(weights, y) * y, len(self.shape))
            backend.kernels.filter_spectrum(own, term.transfer(y), scale, True)
            total = total + own
        return backend.irfft(total, self.shape)

    def for_tile(self, box: Box) -> tuple[Operator, Box]:
        return (self, box) if box == whole_box(self.shape) else super().for_tile(box)

    def fourier_bound(self, like: Array) -> Array:
        """By the triangle inequality, and then Cauchy and Schwarz's with the terms' norms."""
        most = [1.0, *(float(np.abs(weights).max()) + 1e-9 for weights in self._weights)]
        norms = [float(np.linalg.norm(term.kernel)) for term in self._terms]
        parts = zip(most, norms, self._terms, strict=True)
        return float(np.dot(most, norms)) * sum(m / n * t.fourier_gram(like) for m, n, t in parts)


class OpenDepthBlur(Operator):
    """The same with open edges, from a specimen that is larger as that of an `OpenConvolution`."""

    def __init__(self, psf: DepthPsf, image_shape: Shape) -> None:
        self._grid = Grid(image_shape, psf.shape, "open")
        self.shape, self.image_shape = self._grid.extent or (), tuple(image_shape)
        self.psf, self.kernel = psf, psf.typical

    @cached_property
    def _periodic(self) -> Operator:
        grid = self._grid
        blur = DepthBlur(on_grid(self.psf, grid), grid.shape)
        return Crop(grid.shape, grid.frame) @ blur

    def apply(self, x: Array) -> Array:
        x = floats_of(x, self.shape)
        padded = namespace(x).zeros((*x.shape[: -len(self.shape)], *self._grid.shape), x.dtype)
        padded[..., *whole_box(self.shape)] = x
        return self._periodic.apply(padded)

    def adjoint(self, y: Array) -> Array:
        return self._periodic.adjoint(y)[..., *whole_box(self.shape)].copy()

    def for_tile(self, box: Box) -> tuple[Operator, Box]:
        pairs = zip(box, self.psf.shape, strict=True)
        source = tuple(slice(span.start, span.stop + k - 1) for span, k in pairs)
        psf = self.psf.on_planes(np.arange(box[0].start, box[0].stop))
        return OpenDepthBlur(psf, box_shape(box)), source


def on_grid(psf: DepthPsf, grid: Grid) -> DepthPsf:
    return psf.on_planes(np.arange(grid.shape[0]) - grid.frame[0].start)
