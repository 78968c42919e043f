"""Intervals that allow for the error of the PSF as well as for that of the photons."""

import math
from dataclasses import dataclass

import numpy as np

from smre_gpu.core.arrays import Array
from smre_gpu.core.microscope import INTERVAL_SIGMAS, ChannelCalibration
from smre_gpu.psf.arrays import FWHM_PER_SIGMA, measure_fwhm

_BARE_POINTS = 1.05
"""The PSF's interval expects objects to have some size. A size is proven only where bare points are
ruled out too, for which its upper end is short by this factor."""
_WIDENING = 1.5
"""A halo changes the variance of an image by about so many times the share of light in it."""


@dataclass(frozen=True)
class PsfError:
    """Each is a pair of standard errors, downward and upward. A given PSF has none."""

    width: tuple[float, float] = (0.0, 0.0)
    """Of the square of the PSF's width, as a share of it."""
    intensity: tuple[float, float] = (0.0, 0.0)
    """Of the logarithm of an object's light, of which a heavier halo would hide more. It
    includes that of a fitted gain."""
    halo: tuple[float, float] = (0.0, 0.0)
    """The same without the gain's. A halo that the PSF lacks makes an object wider, too."""

    @classmethod
    def of(cls, calibration: ChannelCalibration) -> "PsfError":
        width, intensity = (0.0, 0.0), (0.0, 0.0)
        if (own := calibration.width) and (psf := calibration.at_its_likeliest().psf):
            used = measure_fwhm(psf.values)[-1]
            # Of a PSF that looks much wider than the one used, the image shows no lower end.
            low = min(own.low / max(own.value, used), 1)
            high = max(_BARE_POINTS * own.high / used, 1)
            width = 1 - low**2, high**2 - 1
        if (own := calibration.core) is not None:
            intensity = math.log(own.high / own.value), math.log(own.value / own.low)
        halo = intensity
        if (own := calibration.gain) is not None:
            of_gain = math.log(own.high / own.value)
            intensity = math.hypot(intensity[0], of_gain), math.hypot(intensity[1], of_gain)
        below, above = np.divide([width, intensity, halo], INTERVAL_SIGMAS).T.tolist()
        return cls(*zip(below, above, strict=True))

    def excess(self, psf_width: float) -> float:
        """By how much the PSF's variance may be too great."""
        return INTERVAL_SIGMAS * self.width[0] * float(psf_width / FWHM_PER_SIGMA) ** 2

    def photons_interval(self, intensity: Array, errors: Array, sigmas: float) -> tuple[Array, ...]:
        """The value and its two ends. Errors are nearer to normal in its logarithm."""
        below, above = (
            np.minimum(sigmas * np.hypot(errors / intensity, e), 10) for e in self.intensity
        )
        return intensity, intensity * np.exp(-below), intensity * np.exp(above)

    def width_interval(
        self, variance: Array, errors: Array, psf_width: Array, sigmas: float
    ) -> tuple[Array, ...]:
        """The same for an object's own FWHM. What the PSF may lack of its width, the object has."""
        own = (psf_width / FWHM_PER_SIGMA) ** 2
        # Errors are nearer to normal in the logarithm of the whole image's variance.
        total = variance + 1.5 * own
        factor = np.exp(np.minimum(sigmas * errors / total, 10))
        below = np.hypot(total - total / factor, sigmas * own * self.width[1])
        above = np.hypot(total * factor - total, sigmas * own * self.width[0])
        of_halo = sigmas * _WIDENING * np.maximum(variance + own, 0)
        below = np.hypot(below, of_halo * self.halo[1])
        above = np.hypot(above, of_halo * self.halo[0])
        ends = variance, variance - below, variance + above
        return tuple(FWHM_PER_SIGMA * np.sqrt(np.maximum(end, 0)) for end in ends)
