"""An image with objects in it, and what is known of it before any is fitted."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from smre_gpu.analysis.objects.background import background_in, bodies_in, lines_in
from smre_gpu.analysis.objects.shapes import HALF, PHOTONS, POSITION, PsfModel
from smre_gpu.calibration.crosstalk.ratios import LEAK_ERROR
from smre_gpu.core.arrays import Array
from smre_gpu.core.noise import Flicker
from smre_gpu.psf.arrays import FWHM_PER_SIGMA

_OF_FILAMENTS = 0.2
"""The error of their light, which the pixels within one PSF share."""
LIGHTLY = 0.6
"""Smoothing at this scale keeps the dip between close objects."""


class Leaked(NamedTuple):
    """What other channels put into the image."""

    intensity: Array
    excess: float
    """The variance that their own noise adds, over that of these photons."""


@dataclass(frozen=True)
class Field:
    data: Array
    """A volume in noise units, less any `leak`. The fits put that back, and into their mean."""
    poisson: bool
    flicker: Flicker | None
    psf: PsfModel
    psf_excess: float = 0.0
    """By how much the variance of an estimated PSF may be too great."""
    leak: Leaked | None = None
    filaments: Array = 0.0
    """Their light, which is known only roughly."""
    _smoothed: dict[float, Array] = field(default_factory=dict)
    _drawn: dict[bytes, Array] = field(default_factory=dict, init=False)

    def inflation(self, width: float) -> float:
        """How many times the flicker raises the variance of a sum over an object of this width."""
        return 1.0 if self.flicker is None else self.flicker.inflation(round(2 * width))

    @cached_property
    def filled(self) -> tuple[Array, Array]:
        """The data with unmeasured pixels filled in from the nearest, and where an object may lie.

        It may lie in a gap that is mostly surrounded by data, as a saturated object's centre is.
        """
        measured = ~np.isnan(self.data)
        if measured.all():
            return self.data, measured
        values, weights = np.nan_to_num(self.data), measured.astype(np.float32)
        near, far = (sigmas_at(self.psf, scale) for scale in (1, 3))
        coverage = smoothed(weights, far)
        wide = smoothed(values, far) / (coverage + 1e-6)
        guess = (smoothed(values, near) + 1e-3 * wide) / (smoothed(weights, near) + 1e-3)
        return np.where(measured, self.data, guess).astype(np.float32), measured | (coverage > 0.5)

    def smoothed_at(self, scale: float) -> Array:
        """In widths of the PSF."""
        if scale not in self._smoothed:
            self._smoothed[scale] = smoothed(self.filled[0], sigmas_at(self.psf, scale))
        return self._smoothed[scale]

    def leak_at(self, scale: float) -> Array:
        """The variance that the leak adds to a pixel, smoothed alike. Its doubt counts too."""
        if self.leak is None:
            return np.broadcast_to(np.float32(0), self.data.shape)
        if -scale not in self._smoothed:
            sigmas = sigmas_at(self.psf, scale)
            leak = smoothed(self.leak.intensity, sigmas)
            doubt = (LEAK_ERROR * leak) ** 2 / passed_by(sigmas) + self.leak.excess
            if self.poisson:
                doubt += leak + self.leak.excess * (leak - 1)
            self._smoothed[-scale] = doubt
        return self._smoothed[-scale]

    @cached_property
    def bodies(self) -> Array:
        return bodies_in(self.smoothed_at(1), self.psf.widths)

    @cached_property
    def weights(self) -> Array:
        """How much each pixel counts: nothing if it was not measured, and little on a filament."""
        noise = self.smoothed_at(1).clip(0.1) if self.poisson else 1
        shared = _OF_FILAMENTS**2 * np.prod(self.psf.widths.clip(1)) * self.filaments**2
        if self.leak is not None:
            photons = self.smoothed_at(1).clip(0.1) + self.leak.intensity if self.poisson else 1
            noise, shared = photons, shared + self._beyond_photons()
        return np.asarray(~np.isnan(self.data) * noise / (noise + shared), np.float32)

    def _beyond_photons(self) -> Array:
        """The part of the leak's variance that the mean of a fit does not account for."""
        assert self.leak is not None
        own = self.poisson * smoothed(self.leak.intensity, sigmas_at(self.psf, 1))
        return self.leak_at(1) - own

    def stays(self, start: Array, found: Array, widths: float = 1.0) -> Array:
        """A fit that leaves its peak follows the background or a halo, and no object."""
        moved = np.abs(found - start)[:, POSITION]
        reach = np.maximum(self.psf.total_widths(np.maximum(start, found)), 2)
        reach[:, 1:] += np.abs(start[:, HALF])
        return np.all(moved <= widths * reach, axis=1)

    def intensity_of(self, objects: Array) -> Array:
        """Their image and that of the filaments, with no background."""
        # The background and then the patches ask for the same.
        if (key := objects.tobytes()) not in self._drawn:
            self._drawn.clear()
            self._drawn[key] = self.psf.intensity(objects, self.data.shape) + self.filaments
        return self._drawn[key]

    def first_background(self) -> Array:
        lines = lines_in(self.smoothed_at(LIGHTLY), self.psf.widths) - self.filaments
        return np.asarray(np.maximum(self.bodies, lines))

    def background_under(self, objects: Array, start: Array) -> Array:
        """Many blocks share a wide object's error, so each of them says less of the background."""
        scaled, widths = objects.copy(), self.psf.widths
        scaled[:, PHOTONS] *= (self.psf.total_widths(objects)[:, 2] / widths[2]) ** 2
        doubt, rest = self.intensity_of(scaled), self.filled[0] - self.intensity_of(objects)
        weights = self.weights
        if self.leak is not None and self.poisson:
            own = self.smoothed_at(1).clip(0.1)
            weights = weights * own / (own + self.leak.intensity)
        return background_in(rest, weights, doubt, start, widths, self.poisson)

    def heights(self, objects: Array) -> Array:
        """That of the image of each."""
        spread = np.prod(self.psf.total_widths(objects) / self.psf.widths, axis=1)
        length = 2 * self.psf.lateral(objects[:, HALF]) / self.psf.total_widths(objects)[:, 2]
        return objects[:, PHOTONS] * self.psf.peak / spread / np.hypot(1, length)

    def sizes(self, objects: Array) -> Array:
        """Those of their images along each axis, with a part of a rod's length."""
        sizes = self.psf.total_widths(objects)
        sizes[:, 1:] += np.hypot(*objects[:, HALF].T)[:, None] / 2
        return sizes


def sigmas_at(psf: PsfModel, scale: float) -> Array:
    """Those of a Gaussian filter at a scale in widths of the PSF."""
    return np.maximum(scale * psf.widths / FWHM_PER_SIGMA, 0.8) * (psf.deep, 1, 1)


def smoothed(values: Array, sigmas: Array) -> Array:
    return ndimage.gaussian_filter(values, sigmas, truncate=3)


def passed_by(sigmas: Array) -> float:
    """The variance of unit white noise after that filter."""
    return 1 / math.prod(2 * math.sqrt(math.pi) * s for s in sigmas if s)
