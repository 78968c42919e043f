"""The image of round or long objects through a PSF, and its derivatives, for many patches at once.

The PSF is split into a sum of products of one line along each axis. Each line is moved and widened
in Fourier space, so any PSF is used as it is, and no profile is assumed for it.
"""

import math
from functools import cache

import numpy as np
import scipy.fft

from smre_gpu.arrays import Array, Shape
from smre_gpu.psf.arrays import FWHM_PER_SIGMA, Psf, measure_fwhm

PHOTONS, Z, Y, X, VARIANCE, DEPTH_VARIANCE, HALF_Y, HALF_X = range(8)
"""The columns of an array of objects. An object is a Gaussian, drawn out along a line from minus
to plus its half. A variance can be a little negative, or the intervals of a point could not
hold."""
COLUMNS = 8
PLACE, LATERAL, HALF = slice(Z, X + 1), slice(Y, X + 1), slice(HALF_Y, HALF_X + 1)

_LEFT_OUT = 0.002
"""The PSF's terms are cut where the rest has this share of its norm."""
_MOST_TERMS = 6
_POINTS_OF_A_LINE = 6


class Blur:
    def __init__(self, psf: Psf, aspect: float = 1.0) -> None:
        """`psf` has three axes, of which the first has one plane in 2D.

        A round object is `aspect` times as many pixels wide along y as along x, where its variance
        is counted.
        """
        self.deep, self.aspect = len(psf) > 1, aspect
        self._stretch = np.array([1, aspect**2, 1])
        self.widths = np.array(measure_fwhm(psf))
        self.width = float(self.widths[1:].mean())
        self.reach = np.array(psf.shape) // 2
        terms = [
            (z, y, x)
            for z, plane in _products(psf.reshape(len(psf), -1))
            for y, x in _products(plane.reshape(psf.shape[1:]), float(np.linalg.norm(psf)))
        ]
        self._lines = [np.array(lines) for lines in zip(*terms, strict=True)]
        # The terms that are left out hold a little of the skirt, and none of the core.
        self._lines[2] = self._lines[2] / psf.sum()
        if not self.deep:  # A plane's factor along z is one number, which the rows take over.
            self._lines[1] = self._lines[1] * self._lines[0]
        self._series = cache(self._series_of)

    def total_widths(self, objects: Array) -> Array:
        """The FWHM of each object's image along z, y and x."""
        own = np.maximum(objects[..., [DEPTH_VARIANCE, VARIANCE, VARIANCE]], 0) * self._stretch
        return np.sqrt(self.widths**2 + FWHM_PER_SIGMA**2 * own)

    def lateral(self, offsets: Array) -> Array:
        """The length of each offset along y and x, in pixels along x."""
        return np.hypot(offsets[..., 0] / self.aspect, offsets[..., 1])

    def images(self, objects: Array, shape: Shape, columns: tuple[int, ...]) -> Array:
        """For each of n objects, the derivatives of its image along `columns`: (n, column, pixel).

        Places count from the patch's corner. The first column must be `PHOTONS`.
        """
        long = HALF_X in columns or objects[:, HALF].any()
        nodes, shares = _line(_POINTS_OF_A_LINE if long else 1)
        places = np.repeat(objects[:, PLACE, None], len(nodes), axis=2)
        places[:, 1:] += objects[:, HALF, None] * nodes
        variances, orders = (
            objects[:, [DEPTH_VARIANCE, VARIANCE, VARIANCE]] * self._stretch,
            min(len(columns), 3),
        )
        z, y, x = (
            self._moved(axis, places[:, axis], variances[:, axis], shape[axis], orders)
            for axis in range(3)
        )
        terms = len(self._lines[0])
        along = np.repeat(nodes, terms).astype(np.float32)[:, None]
        x = x * np.repeat(shares, terms).astype(np.float32)[:, None]

        def product(depths: Array, rows: Array, lines: Array) -> Array:
            if not self.deep:
                return (rows.transpose(0, 2, 1) @ lines).reshape(len(objects), -1)
            leading = (depths[..., None] * rows[..., None, :]).reshape(*rows.shape[:2], -1)
            return (leading.transpose(0, 2, 1) @ lines).reshape(len(objects), -1)

        derivatives = {
            PHOTONS: lambda: product(z[0], y[0], x[0]),
            Z: lambda: product(z[1], y[0], x[0]),
            Y: lambda: product(z[0], y[1], x[0]),
            X: lambda: product(z[0], y[0], x[1]),
            VARIANCE: lambda: (
                product(z[0], y[2] * self.aspect**2, x[0]) + product(z[0], y[0], x[2])
            ),
            DEPTH_VARIANCE: lambda: product(z[2], y[0], x[0]),
            HALF_Y: lambda: product(z[0], y[1], x[0] * along),
            HALF_X: lambda: product(z[0], y[0], x[1] * along),
        }
        images = np.empty((len(objects), len(columns), math.prod(shape)), np.float32)
        for place, column in enumerate(columns):
            images[:, place] = derivatives[column]()
        images[:, 1:] *= objects[:, PHOTONS, None, None].astype(np.float32)
        return images

    def light(self, objects: Array, shape: Shape) -> Array:
        return self.images(objects, shape, (PHOTONS,))[:, 0] * objects[:, :1].astype(np.float32)

    def _moved(self, axis: int, places: Array, variances: Array, length: int, orders: int) -> Array:
        """The lines, and their derivatives by place and variance: (order, n, term, pixel)."""
        if axis == 0 and not self.deep:
            return np.ones(1, np.float32)
        # Each object's copies in the neighbouring periods must stay clear of the patch.
        farthest = max(places.max(), length - places.min(), length)
        tail = self.reach[axis] + 3 * math.sqrt(max(variances.max(), 0))
        period = 8 * math.ceil((farthest + tail + 1) / 8)
        waves = (2 * np.pi * np.fft.rfftfreq(period)).astype(np.float32)
        fading = variances[:, None].astype(np.float32) * waves**2 / 2
        # Below zero the Gaussian goes on along its tangent, since it would explode.
        slope = np.exp(-fading.clip(0, 30))
        gain = slope - np.minimum(fading, 0)
        filters = np.array([gain, -1j * waves * gain, -(waves**2) / 2 * slope][:orders])
        angles = places[..., None].astype(np.float32) * waves
        spectra = filters[:, :, None] * (np.cos(angles) - 1j * np.sin(angles))
        lines = spectra.view(np.float32).reshape(-1, 2 * len(waves)) @ self._series(
            axis, period, length
        )
        return lines.reshape(orders, len(places), -1, length)

    def _series_of(self, axis: int, period: int, length: int) -> Array:
        """From the real and imaginary parts of a filter to each line after it, side by side."""
        lines, frequencies = self._lines[axis], np.fft.rfftfreq(period)
        offsets = np.arange(lines.shape[1]) - lines.shape[1] // 2
        spectra = lines @ np.exp(-2j * np.pi * np.outer(offsets, frequencies))
        parts = np.kron(np.eye(len(frequencies)), [[1], [1j]])
        series = scipy.fft.irfft(parts[:, None] * spectra, period)[..., :length]
        return series.reshape(len(parts), -1).astype(np.float32)


@cache
def _line(points: int) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return nodes, weights / 2


def _products(matrix: Array, norm: float | None = None) -> list[tuple[Array, Array]]:
    left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
    rest = np.sqrt(np.cumsum(sizes[::-1] ** 2))[::-1]
    kept = np.flatnonzero(rest > _LEFT_OUT * (norm or rest[0]))[:_MOST_TERMS]
    return [(left[:, k], sizes[k] * right[k]) for k in kept]
