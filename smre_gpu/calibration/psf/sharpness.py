"""Whether an image shows any sharp detail, by which alone its blur can be told from its specimen.

A smooth random cloud has the spectrum of a sharp specimen under a wide PSF. But once its
brightnesses are ranked, it is a Gaussian field. Spots, lines and edges are not.
"""

import math

import numpy as np
from scipy import ndimage, special

from smre_gpu.arrays import Array

_SMOOTHING = 0.6
"""The share of the blur's own width by which noise is smoothed away."""
_PIXELS_PER_WIDTH = 4
"""Wider blurs are thinned to about this, which saves time and loses nothing."""
_LEVELS = -0.7, 0, 0.7
"""They cut a Gaussian field into four parts of about equal area."""
_SKEW, _KURTOSIS, _UNEVENNESS, _COHERENCE = 0.28, 1.0, 0.45, 0.47
"""What counting noise and smoothing can give a cloud. Chance adds to each in a small image."""
_CHANCE = 4.0, 12.0, 5.0, 3.0
"""That addition for each, times the root of the number of blur spots in the image."""
_EMPTY_SIGMAS = 2.0
"""An empty field varies by at most so many times its noise."""
_SKIRTS = 0.055
"""The skirts of lone points add up to this share of their peaks."""


def lies_on_an_empty_field(planes: Array, variance: Array, width: float, points: bool) -> bool:
    """Whether the darker half of the planes shows next to nothing. A cloud varies everywhere.

    With `points`, the spectrum is as flat as theirs, and their skirts may reach into that half.
    """
    sigma = _SMOOTHING * width / 2.355
    smooth = ndimage.gaussian_filter(planes, sigma, axes=(1, 2))
    low, middle, high = np.quantile(smooth, (0.1, 0.5, 0.998))
    noise = math.sqrt(np.mean(variance[smooth <= middle]) / (4 * math.pi * sigma**2))
    allowed = max(_EMPTY_SIGMAS * noise, _SKIRTS * high if points else 0)
    return bool(middle - low <= allowed < (high - middle) / 3)


def shows_sharp_detail(planes: Array, width: float) -> bool:
    """Whether planes with no gaps show anything as sharp as their finest detail, of `width`
    pixels."""
    stride, sigma = max(int(width / _PIXELS_PER_WIDTH), 1), _SMOOTHING * width / 2.355
    smooth = ndimage.gaussian_filter(planes, sigma, axes=(1, 2))[:, ::stride, ::stride]
    width, sigma = width / stride, sigma / stride
    ranks = np.argsort(np.argsort(smooth, axis=None, kind="stable"))
    field = special.ndtri((ranks + 0.5) / ranks.size).reshape(smooth.shape).astype(np.float32)
    edge = min(round(width), min(field.shape[1:]) // 4)
    inside = slice(None), slice(edge, -edge), slice(edge, -edge)

    def derivative(y: int, x: int) -> Array:
        return ndimage.gaussian_filter(field, sigma, order=(y, x), axes=(1, 2))[inside]

    peaks, y, x = -derivative(2, 0) - derivative(0, 2), derivative(1, 0), derivative(0, 1)
    peaks = (peaks - peaks.mean()) / (peaks.std() + 1e-30)
    # In a Gaussian field the slope does not depend on the height.
    parts = np.digitize(field[inside], _LEVELS).ravel()
    slopes = np.bincount(parts, (y * y + x * x).ravel(), 4) / (np.bincount(parts, None, 4) + 1e-9)
    yy, xx, xy = (ndimage.gaussian_filter(a, width, axes=(1, 2)) for a in (y * y, x * x, x * y))
    found = (
        np.mean(peaks**3),
        np.mean(peaks**4) - 3,
        slopes.max() / (slopes.min() + 1e-30) - 1,
        np.hypot(yy - xx, 2 * xy).mean() / ((yy + xx).mean() + 1e-30),
    )
    chance = np.array(_CHANCE) * width / math.sqrt(peaks.size)
    return bool(np.any(found > np.hypot((_SKEW, _KURTOSIS, _UNEVENNESS, _COHERENCE), chance)))
