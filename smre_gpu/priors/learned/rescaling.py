"""Mending failed windows by a smooth change of brightness.

The least change that meets a window fills just that window, and so draws its square. Here each
window's share is spread into a round hill first, and lands on the light that is there.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy.fft

from smre_gpu.backend.kernels import interval
from smre_gpu.core.arrays import Array, namespace
from smre_gpu.physics.model import ImagingModel
from smre_gpu.solvers.convolution import Grid, filter_image
from smre_gpu.solvers.windows import box_sums, window_shape
from smre_gpu.statistics.region import Region

SPREAD = 0.45
"""A hill's sigma, in sides of its window."""
_ROUNDS = 6
_OVERSHOOT, _INSIDE = 1.3, 0.04
"""A round aims at so many times the excess and so many half-widths more, since it falls short."""


@dataclass(frozen=True)
class Rescaling:
    """For a batch on one grid. `region` is in its frame."""

    grid: Grid
    model: ImagingModel
    region: Region

    def __call__(self, x: Array, fitted: Array, missing: Array, tol: float) -> tuple[Array, Array]:
        """The specimen and its fit. `missing` is light that the specimen may lack."""
        for _ in range(_ROUNDS):
            if not (excesses := self._excesses(fitted, tol)):
                break
            gain, xp = self._gain(excesses, x, missing), namespace(x)
            more, less = xp.maximum(gain, 0), xp.maximum(-gain, 0)
            change = (x + missing) * more - x * less / (1 + less)
            x, fitted = x + change, fitted + self.model.apply(change)
        return x, fitted

    def _excesses(self, fitted: Array, tol: float) -> dict[int, Array]:
        """Of the sides that fail. A single pixel has no shape to draw."""
        return {
            number: excess.copy()
            for number, excess, worst in self.region.scan(self.grid.crop(fitted))
            if worst.max() > tol and self.region.sides[number] > 1
        }

    def _gain(self, excesses: dict[int, Array], x: Array, missing: Array) -> Array:
        """The relative change. Overlapping windows share the work by their squared excess."""
        xp, region = namespace(x), self.region
        together = self._hills((number, excess * excess) for number, excess in excesses.items())
        together = self.model.apply((x + missing) * together)
        together = xp.where(xp.isnan(region.data), 0, self.grid.crop(together))
        mass, heights = xp.ascontiguousarray(region.mass(region.data)), []
        for number, excess in excesses.items():
            box, size = window_shape(region.sides[number], region.shape), xp.abs(excess)
            below, above = interval(box_sums(mass, box), region.thresholds[number], region.poisson)
            wanted = (_OVERSHOOT * size + xp.minimum(size, _INSIDE)) * (above - below) / 2
            # The floor keeps the FFT's rounding from counting as a window's response.
            response = box_sums(together, box)
            response = xp.maximum(response, 1e-5 * response.max() + 1e-20)
            heights.append((number, -excess * size * wanted / response))
        return self._hills(heights)

    def _hills(self, heights: Iterable[tuple[int, Array]]) -> Array:
        """From the heights at the windows' first corners, for each side's number."""
        total: Array = 0.0
        for number, own in heights:
            box = window_shape(self.region.sides[number], self.region.shape)
            hill = self.region.backend.asarray(
                _hill(box, self.grid.shape), np.result_type(own.dtype, np.complex64)
            )
            total = total + filter_image(self.grid.embed(own, 0), hill, self.grid.shape)
        return self.model.operators[0].adjoint(total)


def _hill(box: tuple[int, ...], shape: tuple[int, ...]) -> Array:
    """The half spectrum of a Gaussian on the centre of a window at the origin."""
    factors = []
    for side, length in zip(box, shape, strict=True):
        offsets = (np.arange(length) - (side - 1) / 2 + length / 2) % length - length / 2
        heights = np.exp(-0.5 * (offsets / (SPREAD * side)) ** 2)
        factors.append(scipy.fft.fft(heights / heights.sum()))
    factors[-1] = factors[-1][: shape[-1] // 2 + 1]
    return math.prod(np.ix_(*factors))
