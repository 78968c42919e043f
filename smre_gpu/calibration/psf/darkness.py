"""Whether an image is darker beside its bright parts than a PSF allows.

A linear filter turns the PSF into a somewhat wider Gaussian. What it makes of the image is then the
specimen under that Gaussian, which cannot be negative. Where it is, no specimen explains the data.
"""

import numpy as np
import scipy.fft

from smre_gpu.arrays import Array
from smre_gpu.operators.convolution import wrapped_kernel
from smre_gpu.psf.arrays import Psf, measure_fwhm
from smre_gpu.psf.profiles import transfer

_WIDER = 1.25
"""A Gaussian this much wider than the PSF keeps the filter from raising the noise."""
_SIGMAS = 3.0
_SHARE = 0.004
"""This share of the pixels must be too dark. Fewer may lie beside emitters that blink."""


class Darkness:
    def __init__(self, planes: Array, variance: Array, width: float, aspect: float = 1.0) -> None:
        """`planes` are the light above the background, and the PSFs are about `width` pixels
        wide."""
        self._margin = margin = round(3 * width)
        self._shape = tuple(scipy.fft.next_fast_len(n + 2 * margin, True) for n in planes.shape[1:])
        pads = [
            (0, 0),
            *((margin, k - n - margin) for k, n in zip(self._shape, planes.shape[1:], strict=True)),
        ]
        self._light, self._variance = (
            scipy.fft.rfft2(np.pad(a, pads, "symmetric")) for a in (planes, variance)
        )
        y, x = np.fft.fftfreq(self._shape[0]), np.fft.rfftfreq(self._shape[1])
        self._radius = np.hypot(aspect * y[:, None], x)
        self._inside = (slice(None), *(slice(margin, margin + n) for n in planes.shape[1:]))

    def rules_out(self, width: float, skirt: float) -> bool:
        return self._rules_out(transfer(width * self._radius, skirt), width)

    def rules_out_psf(self, psf: Psf) -> bool:
        kernel = wrapped_kernel(psf / psf.sum(), self._shape, np.float32)
        return self._rules_out(scipy.fft.rfft2(kernel), measure_fwhm(psf)[-1])

    def _rules_out(self, passed: Array, width: float) -> bool:
        gaussian = transfer(_WIDER * width * self._radius, 0)
        gain = (gaussian * passed.conj() / (np.abs(passed) ** 2 + 1e-8)).astype(np.complex64)
        squares = scipy.fft.irfft2(gain, self._shape) ** 2
        specimen, variance = (
            scipy.fft.irfft2(product, self._shape)[self._inside]
            for product in (self._light * gain, self._variance * scipy.fft.rfft2(squares))
        )
        # Where there are hardly any photons, their number says too little of their variance.
        sigma = np.sqrt(np.maximum(variance, 0) + squares.max())
        return bool(np.mean(specimen < -_SIGMAS * sigma) > _SHARE)
