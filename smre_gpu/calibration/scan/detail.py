"""The part of an image by which its position is best told."""

import itertools

import numpy as np
import scipy.fft

from smre_gpu.backend.threads import threads_for
from smre_gpu.core.arrays import Array, Box

_COHERENCE = 0.75
"""How alike neighbouring lines or planes are taken to be, apart from noise and position."""
_BANDS = 16
"""More bands of frequency would follow the spectrum better, and be noisier."""


def matchable(images: Array, ndim: int) -> Array:
    """Filtered over the last `ndim` axes so that correlating two is the likeliest way to match
    them.

    Frequencies count alike where the specimen stands above the noise, and not at all where it does
    not (Knapp and Carter's weighting). The root keeps one bright spot from speaking for the rest.
    """
    values = images.astype(np.float32)
    values[~np.isfinite(values)] = 0
    lowest, axes = np.quantile(values.ravel()[::7], 0.02), tuple(range(-ndim, 0))
    values = np.maximum(values - lowest, 0)
    values /= values.mean() + 1e-30
    how = {"axes": axes, "norm": "ortho", "workers": threads_for(values.size), "overwrite_x": True}
    spectra = scipy.fft.dctn(np.sqrt(values + 0.2), **how)
    radius = np.sqrt(sum(np.ix_(*((np.arange(n) / n) ** 2 for n in values.shape[-ndim:]))))
    bands = np.minimum(radius * _BANDS, _BANDS - 1).astype(int).ravel()
    powers = np.mean(spectra.reshape(-1, radius.size) ** 2, axis=0)
    power = (
        np.bincount(bands, powers, _BANDS) / np.maximum(np.bincount(bands, minlength=_BANDS), 1)
        + 1e-12
    )
    signal = np.minimum.accumulate(np.maximum(power - 1.1 * power[-_BANDS // 4 :].mean(), 0)[1:])
    weights = np.sqrt(signal / (power[1:] ** 2 - (_COHERENCE * signal) ** 2))
    gain = np.interp(radius * _BANDS, np.arange(_BANDS) + 0.5, [weights[0] / 4, *weights], left=0)
    return scipy.fft.idctn(spectra * (gain / (gain.max() + 1e-30)).astype(np.float32), **how)


def busiest_box(plane: Array, side: int) -> Box:
    """The part of a plane that has most contrast."""
    values = np.nan_to_num(plane, posinf=0, neginf=0)
    rows, columns = (
        [slice(k, min(k + side, n)) for k in np.linspace(0, max(n - side, 0), count).astype(int)]
        for n, count in ((n, min(-(-n // side), 5)) for n in plane.shape)
    )
    return max(itertools.product(rows, columns), key=lambda box: float(values[box].std()))
