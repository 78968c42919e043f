"""Gaussian filters at the scale of the PSF."""

import math

import numpy as np
from scipy import ndimage

from smre_gpu.analysis.objects.shapes import Blur
from smre_gpu.core.arrays import Array
from smre_gpu.psf.arrays import FWHM_PER_SIGMA

LIGHTLY = 0.6
"""Smoothing at this scale keeps the dip between close objects."""


def sigmas_at(blur: Blur, scale: float) -> Array:
    return np.maximum(scale * blur.widths / FWHM_PER_SIGMA, 0.8) * (blur.deep, 1, 1)


def smoothed(values: Array, sigmas: Array) -> Array:
    return ndimage.gaussian_filter(values, sigmas, truncate=3)


def passed_by(sigmas: Array) -> float:
    """The variance of unit white noise after that filter."""
    return 1 / math.prod(2 * math.sqrt(math.pi) * s for s in sigmas if s)
