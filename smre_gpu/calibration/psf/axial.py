"""The PSF's axial width, from how fast the finest detail changes from plane to plane.

The noise of two planes is independent, so their covariance is the specimen's alone. For thin
detail it falls with their distance as the PSF does. Upright walls add a part that falls slowly.
"""

import numpy as np
import scipy  # It loads `optimize` on first use, which a run with a known PSF never reaches.
from scipy import ndimage

from smre_gpu.arrays import Array

_WIDTHS = np.geomspace(0.8, 20, 60)
"""Those that are tried, in planes."""
_SLOW = 3.0
"""What lasts this many times longer than the PSF is taken for the specimen's own depth."""
_LEAST_THIN = 0.35
"""The share of the detail that must be thin for the width to be its own."""
_SIGMAS = 8.0
"""By so many, neighbouring planes must share detail at a scale for that scale to be used."""
_SCALES = 0.45, 0.7, 1.0, 1.5
"""The detail's size, in standard deviations of the lateral blur, from fine to coarse."""
_CLEARLY_WORSE = 2.0
"""A fit is rejected if its misfit is higher by this much, in squared sigmas."""
_MOST_LAGS = 10
_SHARE_OF_PSF = 0.88
"""Even the thinnest detail has some depth of its own. The rest of its width is the PSF's."""


def axial_width(stacks: Array, variance: Array, lateral: float) -> float | None:
    """In planes, for a batch of stacks with no gaps; `None` if they share no detail."""
    depth = stacks.shape[1]
    if depth < 3:
        return None
    lags, axes = np.arange(min(depth - 1, _MOST_LAGS)), (2, 3)
    for scale in _SCALES:
        sigma = max(scale * lateral / 2.355, 0.7)

        def detail(images: Array, sigma: float = sigma) -> Array:
            fine, coarse = (
                ndimage.gaussian_filter(images, s, axes=axes) for s in (sigma, 1.4 * sigma)
            )
            return fine - coarse

        # Each place counts by its signal over its noise, so that no one bright body decides.
        level = ndimage.uniform_filter(
            variance.mean(axis=1, keepdims=True), round(6 * sigma), axes=axes
        )
        weight = 1 / (level + 0.3 * level.mean() + 1e-9)
        impulse = np.zeros((1, 1, *[2 * round(6 * sigma) + 1] * 2), np.float32)
        impulse.flat[impulse.size // 2] = 1
        noise = float(np.sum(detail(impulse) ** 2) * np.mean(variance * weight))
        fine = detail(stacks) * np.sqrt(weight)
        covariances = np.array([np.mean(fine[:, k:] * fine[:, : depth - k]) for k in lags])
        error = covariances[0] * 3 * sigma / np.sqrt(fine.size)
        covariances[0] -= noise
        if covariances[0] > 0.5 * noise and covariances[1] > _SIGMAS * error:
            return _fitted(lags, covariances, noise)
    return _fitted(lags, covariances, noise) if covariances[1] > _SIGMAS * error else None


def _fitted(lags: Array, covariances: Array, noise: float) -> float:
    # A plane's covariance with itself also holds flicker, blinking and any error in its noise.
    own = (0.1 if len(lags) < 4 else 0.5) * (noise + covariances[0])
    errors = 0.02 * covariances[1] + own * (lags == 0)
    fits = []
    for width in _WIDTHS:
        thin, slow = (np.exp(-((lags * 2.355 / (2 * k * width)) ** 2)) for k in (1, _SLOW))
        heights, misfit = scipy.optimize.nnls(
            np.stack([thin, slow], 1) / errors[:, None], covariances / errors
        )
        if heights[0] >= _LEAST_THIN * heights.sum():
            fits.append((misfit, width))
    # A narrow part is believed only where a single width fits clearly worse.
    least = min((misfit for misfit, _ in fits), default=0.0)
    good = [width for misfit, width in fits if misfit**2 <= least**2 + _CLEARLY_WORSE]
    return float(max(good, default=_WIDTHS[-1])) * _SHARE_OF_PSF
