"""The blur that an image's power spectrum shows.

The spectrum is modelled as a specimen whose power falls as a power of the frequency, times the
PSF's transfer function squared, plus white noise, plus flicker along either axis. Whittle's
likelihood is maximised over the width and the slope; all heights follow by least squares.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy  # It loads `optimize` on first use, which a run with a known PSF never reaches.
import scipy.fft

from smre_gpu.arrays import Array
from smre_gpu.psf.profiles import transfer

STEEPEST = 3.3
"""Points have a slope of 0, lines of 1, sharp edges of 3, and soft ones more."""
_CELLS = 28
"""The spectrum is averaged in this many cells along each axis, narrower at low frequencies."""
_LOWEST = 0.012
"""Below this frequency, in cycles a pixel, the specimen's outline rules the spectrum."""
_BODIES = 0.012
"""The frequency at which haze and the outlines of cells fade out. They get a term of their own."""
_MOST_SAMPLES = 30
"""No cell counts as more samples than this, since no specimen follows a power law exactly."""
_INDEPENDENT_SHARE = 0.7
"""The share of a faded plane's frequencies that are independent."""
_WIDTHS = 1.3 * 1.3 ** np.arange(13)
_CLEARLY_BETTER = 12.0
"""A fit is preferred if its log likelihood is higher by this much."""
_FADE = 32
"""Over this many pixels a plane fades at its edges, which would otherwise pass for detail."""


@dataclass(frozen=True)
class Blur:
    width: float
    slope: float
    cost: float


class Spectrum:
    def __init__(self, planes: Array, aspect: float = 1.0) -> None:
        """`planes` have no gaps. A PSF is `aspect` times as many pixels wide along y as along x."""
        window = np.outer(*map(fading, planes.shape[1:])).astype(np.float32)
        means = (planes * window).sum(axis=(1, 2), keepdims=True) / window.sum()
        power = np.mean(np.abs(scipy.fft.rfft2((planes - means) * window)) ** 2, axis=0)
        rows, columns = np.abs(np.fft.fftfreq(len(window))), np.fft.rfftfreq(window.shape[1])
        y, x = np.meshgrid(rows, columns, indexing="ij")
        used = (np.hypot(y, x) > max(_LOWEST, 2 / min(window.shape))) & (y > 0) & (x > 0)
        row, column = ((np.sqrt(2 * k[used]) * (_CELLS - 1)).astype(int) for k in (y, x))
        cell = row * _CELLS + column
        counts = np.bincount(cell)
        power, self._y, self._x = (
            np.bincount(cell, a[used])[counts > 0] / counts[counts > 0] for a in (power, y, x)
        )
        floor = np.median(power[np.hypot(self._y, self._x) > 0.4])
        self._power = power / max(floor, 1e-9 * power.max(), 1e-30) + 1e-9
        samples = _INDEPENDENT_SHARE * len(planes) * counts[counts > 0]
        self._samples = 1 / (1 / samples + 1 / _MOST_SAMPLES)
        self._radius = np.hypot(aspect * self._y, self._x)
        # A specimen may have more power in some directions, as parallel filaments do.
        angle = np.arctan2(aspect * self._y, self._x) * 4 / np.pi
        pixel = (np.sinc(self._y) * np.sinc(self._x)) ** 2
        self._directions = [pixel * np.maximum(1 - np.abs(angle - k), 0) for k in range(3)]

    @cached_property
    def gaussian(self) -> Blur:
        """The best fit with no skirt."""
        costs = [(self.cost(w, slope, 0), w, slope) for w in _WIDTHS for slope in (0.5, 2.5)]
        _, width, slope = min(costs)
        return self.fit(0, width, slope)

    @cached_property
    def structure(self) -> float:
        """By how much log likelihood a specimen explains the spectrum better than noise alone."""
        return self._likelihood(self._noises(self.gaussian.width)) - self.gaussian.cost

    def finest_of_two_sizes(self) -> float:
        """For lone objects: the smaller ones' width, where two sizes fit clearly better than
        one."""
        plain = self.gaussian
        fits = [
            (self._cost_of([plain.width * small, plain.width * large], plain.slope, 0), small)
            for small in np.geomspace(0.35, 0.9, 10)
            for large in (1, 1.15, 1.4, 1.8)
        ]
        least = min(cost for cost, _ in fits)
        if plain.cost - least < _CLEARLY_BETTER:
            return plain.width
        return plain.width * float(max(small for cost, small in fits if cost < least + 2))

    def fit(self, skirt: float, width: float, slope: float, least_slope: float = 0) -> Blur:
        """The best fit near a first guess."""
        start = np.array([math.log(width), max(slope, least_slope)])
        steps = [[0, 0], [0.1, 0], [0, -0.4 if start[1] > STEEPEST - 0.5 else 0.4]]

        def held(values: Array) -> tuple[float, float]:
            own = np.clip(values, (math.log(1.0), least_slope), (math.log(60), STEEPEST))
            return math.exp(own[0]), float(own[1])

        best = scipy.optimize.minimize(
            lambda values: self.cost(*held(values), skirt),
            start,
            method="Nelder-Mead",
            options={"xatol": 0.03, "fatol": 0.5, "initial_simplex": start + steps},
        )
        return Blur(*held(best.x), float(best.fun))

    def cost(self, width: float, slope: float, skirt: float) -> float:
        return self._cost_of([width], slope, skirt)

    def _cost_of(self, widths: list[float], slope: float, skirt: float) -> float:
        shapes = [np.exp(-np.minimum((self._radius / _BODIES) ** 2, 60)), *self._noises(widths[0])]
        for width in widths:
            specimen = (10 * self._radius) ** -slope * transfer(width * self._radius, skirt) ** 2
            shapes += [specimen * direction for direction in self._directions]
        return self._likelihood(shapes)

    def _noises(self, width: float) -> list[Array]:
        """White noise, and flicker with and without memory from line to line."""
        shapes = [np.ones_like(self._x)]
        for fast, slow in ((self._x, self._y), (self._y, self._x)):
            for sigma in (width / 2.355, 3 * width / 2.355):
                shared = np.exp(-np.minimum((2 * np.pi * sigma * fast) ** 2, 60))
                shapes += [shared, shared / (slow + 0.05)]
        return shapes

    def _likelihood(self, shapes: list[Array]) -> float:
        """The negative log likelihood of the best positive sum of the shapes."""
        basis, power, scale = np.transpose(shapes), self._power, np.maximum(self._power, 0.7)
        for _ in range(3):
            weights = np.sqrt(self._samples) / scale
            design = basis * weights[:, None]
            sizes = np.linalg.norm(design, axis=0) + 1e-30
            heights = scipy.optimize.nnls(design / sizes, power * weights, maxiter=200)[0]
            model = basis @ (heights / sizes) + 1e-6
            scale = np.sqrt(scale * model)
        return float(np.sum(self._samples * (np.log(model) + power / model)))


def fading(length: int) -> Array:
    inside = np.minimum(np.arange(length) + 0.5, length - 0.5 - np.arange(length))
    return np.sin(np.pi / 2 * np.minimum(inside / min(length / 4, _FADE), 1)) ** 2
