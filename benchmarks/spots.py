"""Round objects at exact places."""

import numpy as np
from scipy import fft, ndimage

from smre_gpu.backend.pixels import wrapped_kernel
from smre_gpu.psf import from_fwhm

PSF, PSF_3D = from_fwhm(4), from_fwhm((2.5, 4, 4))


def blurred(shape, places, photons, width, psf, depth=None, aspect=1):
    """In a periodic image. `depth` is their width in planes, and `aspect` a stretch along y."""
    axes = "zyx"[-len(shape) :]
    waves = [
        np.exp(-2j * np.pi * np.outer(p, fft.fftfreq(n)))
        for p, n in zip(places.T, shape, strict=True)
    ]
    waves[0] = waves[0] * np.reshape(photons, (-1, 1))
    impulses = np.einsum(",".join("n" + a for a in axes) + "->" + axes, *waves, optimize=True)
    sigmas = np.array([depth or width / 2, aspect * width, width][-len(shape) :]) / 2.355
    transfer = fft.fftn(wrapped_kernel(psf, shape, float))
    return fft.ifftn(ndimage.fourier_gaussian(impulses, sigmas) * transfer).real
