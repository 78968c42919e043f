"""Whether an image is darker beside its bright parts than a PSF allows.

A linear filter turns the PSF into a somewhat wider Gaussian. What it makes of the image is then the
specimen under that Gaussian, which cannot be negative. Where it is, no specimen explains the data.
"""

import numpy as np
import scipy.fft
from scipy import ndimage

from smre_gpu.arrays import Array
from smre_gpu.backend.pixels.kernels import wrapped_kernel
from smre_gpu.psf.arrays import Psf, measure_fwhm
from smre_gpu.psf.profiles import from_fwhm

_WIDER = 1.25
"""A Gaussian this much wider than the PSF keeps the filter from raising the noise."""
_SIGMAS = 3.0
_SHARE = 0.004
"""This share of the pixels must be too dark. Fewer may lie beside emitters that blink."""


def is_too_dark_for(psf: Psf, planes: Array, variance: Array) -> bool:
    """`planes` are the light above the background, and NaN where it was not measured."""
    widths, missing = np.array(measure_fwhm(psf)), np.isnan(planes)
    margin = min(round(3 * widths[-1]), 60)
    shape = tuple(scipy.fft.next_fast_len(n + 2 * margin, True) for n in planes.shape[1:])
    pads = [
        (0, 0),
        *((margin, k - n - margin) for k, n in zip(shape, planes.shape[1:], strict=True)),
    ]
    inside = (slice(None), *(slice(margin, margin + n) for n in planes.shape[1:]))

    def filtered(values: Array, gain: Array) -> Array:
        padded = np.pad(np.nan_to_num(values).astype(np.float32), pads, "symmetric")
        return scipy.fft.irfft2(scipy.fft.rfft2(padded) * gain, shape)[inside]

    passed, gaussian = (
        scipy.fft.rfft2(wrapped_kernel(kernel / kernel.sum(), shape, np.float32))
        for kernel in (psf, from_fwhm(np.minimum(_WIDER * widths, 150), profile="gaussian"))
    )
    gain = gaussian * passed.conj() / (np.abs(passed) ** 2 + 1e-8)
    squares = scipy.fft.irfft2(gain, shape) ** 2
    # Where there are hardly any photons, their number says too little of their variance.
    sigma = np.sqrt(np.maximum(filtered(variance, scipy.fft.rfft2(squares)), 0) + squares.max())
    dark = filtered(planes, gain) < -_SIGMAS * sigma
    if missing.any():  # A gap counts as no light, so what lies beside it proves nothing.
        dark &= ~ndimage.maximum_filter(missing, margin | 1, axes=(1, 2))
    return bool(dark.mean() > _SHARE)
