"""The confidence region: the images whose window sums all agree with the data."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smre_gpu.arrays import Array, as_volumes, three_axes, to_host
from smre_gpu.backend.devices import backend_of
from smre_gpu.operators.windows import box_sums, window_positions, window_shape


class Region:
    """The multiscale test for a batch of images, in photons or in units of Gaussian noise.

    A window sums its measured pixels; `data` is NaN at the others.
    """

    def __init__(
        self, data: Array, poisson: bool, sides: Sequence[int], thresholds: Sequence[float]
    ) -> None:
        self.backend = backend_of(data)
        self.data = data
        self.poisson = poisson
        self.sides = tuple(sides)
        self.thresholds = tuple(thresholds)
        self.shape = data.shape[1:]

    @cached_property
    def has_gaps(self) -> bool:
        return math.isnan(self.data.sum())

    def on(self, data: Array) -> "Region":
        """The same test of other data."""
        return Region(data, self.poisson, self.sides, self.thresholds)

    def of_image(self, number: int) -> "Region":
        if len(self.data) == 1:
            return self
        return self.on(self.backend.xp.ascontiguousarray(self.data[number : number + 1]))

    def mass(self, data: Array) -> Array:
        """What sets a window's interval when summed: the photons, or the number of pixels."""
        xp = self.backend.xp
        return xp.where(xp.isnan(data), 0, data if self.poisson else xp.ones_like(data))

    def scan(self, fitted: Array) -> Iterator[tuple[int, Array, NDArray[np.float64]]]:
        """For each side: its number, the excess of every window, and each image's worst excess.

        The excess is in half-widths, at the window's first corner, and positive where `fitted` is
        too bright. Its array is reused for the next side.
        """
        worst = self.backend.xp.zeros((len(self.sides), len(fitted)), np.float64)
        for number, excess in enumerate(self._excesses(fitted, worst)):
            yield number, excess, to_host(worst[number])

    def violation(self, fitted: Array) -> NDArray[np.float64]:
        """Each image's worst excess."""
        worst = self.backend.xp.zeros(len(fitted), np.float64)
        for _ in self._excesses(fitted, [worst] * len(self.sides)):
            pass
        return np.asarray(to_host(worst))

    def _excesses(self, fitted: Array, worsts: Array) -> Iterator[Array]:
        """Each side raises its row of `worsts`, on the device."""
        xp, ndim = self.backend.xp, len(self.shape)
        residual = xp.ascontiguousarray(fitted - self.data)
        if self.has_gaps:
            residual = xp.where(xp.isnan(self.data), 0, residual)
        plain = self.poisson and not self.has_gaps
        mass = xp.ascontiguousarray(self.data if plain else self.mass(self.data))
        first, second, third = (xp.empty_like(residual) for _ in range(3))
        for side, threshold, worst in zip(self.sides, self.thresholds, worsts, strict=True):
            box = window_shape(side, self.shape)
            residuals = box_sums(residual, box, buffers=(first, second))
            spare = first if residuals is second else second
            masses = box_sums(mass, box, buffers=(spare, third))
            excess = spare if masses is third else third
            self.backend.kernels.window_excess(
                as_volumes(residuals, ndim),
                as_volumes(masses, ndim),
                three_axes(window_positions(side, self.shape), 1),
                threshold,
                self.poisson,
                as_volumes(excess, ndim),
                worst,
            )
            yield excess

    def rejection_map(self, fitted: Array, brightest: Array | None = None) -> Array:
        """Per pixel, on the host, the signed worst excess of the windows that cover it.

        With `brightest`, the fit is only known to lie between `fitted` and that.
        """
        result = np.zeros(self.data.shape, self.data.dtype)
        for sign, values in ((1, fitted), (-1, fitted if brightest is None else brightest)):
            for number, excess, worst in self.scan(values):
                signed = sign * to_host(excess) if worst.any() else np.zeros(1)
                if signed.max() > 0:
                    box = (1, *window_shape(self.sides[number], self.shape))
                    origin = [(length - 1) // 2 for length in box]
                    covering = ndimage.maximum_filter(signed, box, mode="constant", origin=origin)
                    result = np.where(covering > np.abs(result), sign * covering, result)
        return result
