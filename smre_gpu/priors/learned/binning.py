"""Bringing a wide PSF or a very dim image into the network's range, by summing pixels."""

import math

import numpy as np

from smre_gpu.core.arrays import Array, Shape, namespace
from smre_gpu.psf.arrays import Psf, measure_fwhm

_WIDEST = 6.5, 8.0, 8.0
"""The widest blur, in planes and pixels, of which training showed plenty."""
_MOST_UNEVEN = 2.5
"""The largest ratio of the lateral widths of which training showed plenty."""
_DIMMEST = 0.12
"""Photons a pixel where the light is."""
_MOST_FOR_DIMNESS = 4
"""Larger bins would lose more resolution than the noise does."""
SHORTEST_SIDE = 8
"""One cell of the network's coarsest level."""


def choose_bins(shape: Shape, psf: Psf, photons: float | None) -> Shape:
    """How many pixels to sum along each axis; `photons` is `None` for Gaussian noise."""
    widths = np.array(measure_fwhm(psf))
    bins = np.ceil(widths / _WIDEST)
    lateral = widths[1:] / bins[1:]
    bins[1:] *= np.ceil(lateral / max(_MOST_UNEVEN * lateral.min(), 4))
    if photons is not None:
        lacking = math.sqrt(_DIMMEST / (photons * bins.prod()))
        bins[1:] *= min(math.ceil(lacking), _MOST_FOR_DIMNESS)
    most = np.maximum(np.array(shape) // (2, SHORTEST_SIDE, SHORTEST_SIDE), 1)
    return tuple(int(count) for count in np.minimum(bins, most))


def unbinned(image: Array, bins: Shape) -> Array:
    """A periodic specimen on the pixels again, by cubic interpolation of its square root."""
    xp = namespace(image)
    root = xp.sqrt(image * (1 / math.prod(bins)))
    for axis, k in enumerate(bins, 1):
        if k > 1:
            root = _interpolated(root, axis, k)
    return root * root


def _interpolated(values: Array, axis: int, factor: int) -> Array:
    xp, length = namespace(values), values.shape[axis]
    below, t = np.divmod((np.arange(length * factor) + 0.5) / factor - 0.5, 1)
    catmull_rom = (
        t * (t * (2 - t) - 1),
        t * t * (3 * t - 5) + 2,
        t * (t * (4 - 3 * t) + 1),
        t * t * (t - 1),
    )
    shape = [-1 if a == axis else 1 for a in range(values.ndim)]
    return sum(
        xp.take(values, xp.asarray((below.astype(int) + k) % length), axis=axis)
        * xp.asarray((weight / 2).astype(values.dtype).reshape(shape))
        for k, weight in enumerate(catmull_rom, -1)
    )
