"""Standard errors that allow for what the plain likelihood leaves out."""

import numpy as np

from smre_gpu.analysis.objects.field import Field
from smre_gpu.analysis.objects.fitting import Fit
from smre_gpu.analysis.objects.shapes import LATERAL, PHOTONS, VARIANCE, X, Y
from smre_gpu.arrays import Array
from smre_gpu.psf.arrays import FWHM_PER_SIGMA

_FLATTEST = 2.5
"""The error of a width is widened by at most this factor."""


def errors_of(field: Field, found: Fit) -> Array:
    """For each patch's own object."""
    objects, errors = found.objects[:, 0], found.errors[:, 0].copy()
    variance = (field.blur.total_widths(objects)[:, 2] / FWHM_PER_SIGMA) ** 2
    # For an object with a sharp core and a halo, a narrow and a wide Gaussian fit about as well.
    # Its width then scatters more, as the sandwich estimate of the variance says.
    errors[:, VARIANCE] /= np.clip(1 - found.bend * errors[:, VARIANCE] ** 2, 1 / _FLATTEST, 1)
    errors *= np.sqrt(found.dispersion)[:, None]
    if (flicker := field.flicker) is not None:
        # This share of the flicker is even across the object. Only its slope moves it that way.
        even = np.sqrt(variance / (variance + flicker.sigma**2))[:, None]
        powers = np.where(np.arange(errors.shape[1]) == (X if flicker.axis == "x" else Y), 3, 1)
        errors *= np.sqrt(1 + flicker.excess * even**powers)
    # On a background a place's error goes as the image's variance over the light. If the logarithm
    # of that ratio has the error s, the root mean square of the place's is exp(s^2) times as big.
    shares = errors[:, [VARIANCE, PHOTONS]] / np.c_[variance, objects[:, PHOTONS]]
    errors[:, LATERAL] *= np.exp(np.sum(np.minimum(shares, 1) ** 2, axis=1))[:, None]
    return errors
