"""Pearson's coefficient with the noise's variance taken out.

Noise adds to each channel's variance and not to their covariance, which pulls the plain coefficient
toward zero. Frequencies past the last that holds any signal are left out, as they add only noise.
"""

import numpy as np
import scipy.fft

from smre_gpu.analysis.colocalization.pair import Pair
from smre_gpu.core.arrays import Array
from smre_gpu.core.microscope import Interval

_RINGS, _LEAST_CUTOFF = 36, 0.06
"""The second is in cycles a pixel."""
_NOISE_SIGMAS, _STRUCTURE_SIGMAS = 3.0, 4.0
"""Power within the first is noise, and a channel needs the second to show any structure."""
_MARGIN = 4
"""In voxels. A shift must not carry one edge round to the other."""


def pearson(pair: Pair, sigmas: float) -> Interval | None:
    """`None` where a channel shows nothing but noise."""
    if (count := int(pair.mask.sum())) < 2:
        return None
    values = pair.values
    centred = (values - values.sum(axis=(1, 2, 3), keepdims=True) / count) * pair.mask
    shape = [scipy.fft.next_fast_len(n + _MARGIN * (n > 1)) for n in pair.mask.shape]
    z, y, x = np.ix_(*map(np.fft.fftfreq, shape))
    spectra = scipy.fft.fftn(centred, shape, axes=(1, 2, 3), norm="ortho")
    phase = np.exp(2j * np.pi * (z * pair.shift[0] + y * pair.shift[1] + x * pair.shift[2]))
    spectra[1] *= phase
    # The covariance that each recorded channel's noise gives the two, summed over the region.
    totals = pair.variances.sum(axis=(1, 2, 3), dtype=float)
    by_source = np.einsum("ak,bk,k->kab", pair.unmixing, pair.unmixing, totals)
    noise, radii = by_source.sum(axis=0), np.hypot(y, x) + 0 * z
    kept = radii <= _cutoff(spectra, radii, np.diag(noise))
    passed = np.where(np.eye(2), kept.mean(), np.mean(kept * phase.real))
    flat = spectra[:, kept].astype(complex)
    sums = (flat @ flat.conj().T).real - passed * noise
    chance = np.diag(noise) * np.sqrt(2 * kept.mean() / count)
    doubted = np.einsum("k,kaa->a", pair.doubts, by_source) * kept.mean()
    if np.any(np.diag(sums) <= _STRUCTURE_SIGMAS * np.hypot(chance, doubted)):
        return None
    scale = np.sqrt(sums[0, 0] * sums[1, 1])
    value = sums[0, 1] / scale
    slopes = np.array([[-value / sums[0, 0], 1 / scale], [1 / scale, -value / sums[1, 1]]])
    # Each pixel's noise moves the coefficient by the gradient there.
    gradients = np.tensordot(slopes.astype(np.float32), spectra * kept, 1)
    gradients[1] /= phase
    inside = (slice(None), *map(slice, pair.mask.shape))
    gradients = scipy.fft.ifftn(gradients, axes=(1, 2, 3), norm="ortho").real[inside]
    variance = np.sum(np.tensordot(pair.unmixing.T, gradients, 1) ** 2 * pair.variances)
    variance += np.sum((pair.doubts * np.sum(slopes / 2 * passed * by_source, axis=(1, 2))) ** 2)
    margin = sigmas * np.sqrt(max(variance, 0))
    value = np.clip(value, -1, 1)
    return Interval(*np.clip([value, value - margin, value + margin], -1, 1).tolist())


def _cutoff(spectra: Array, radii: Array, noises: Array) -> float:
    rings = np.minimum(radii / radii.max(initial=1e-9) * _RINGS, _RINGS - 1).astype(int).ravel()
    beyond = np.cumsum(np.bincount(rings, minlength=_RINGS)[::-1])[::-1]
    last = 0
    for spectrum, noise in zip(spectra, noises / radii.size + 1e-30, strict=True):
        power = np.bincount(rings, np.abs(spectrum.ravel()) ** 2 / noise - 1, _RINGS)
        empty = np.cumsum(power[::-1])[::-1] < _NOISE_SIGMAS * np.sqrt(2 * beyond)
        last = max(last, int(empty.argmax()) if empty.any() else _RINGS)
    return max(last / _RINGS * float(radii.max()), _LEAST_CUTOFF)
