"""Where to look: the peaks of the raw counts, and those that the fitted objects leave."""

import math

import numpy as np
from scipy import ndimage, spatial

from smre_gpu.analysis.objects import shapes
from smre_gpu.analysis.objects.background import bodies_in
from smre_gpu.analysis.objects.crowds import gaps_to
from smre_gpu.analysis.objects.field import Field, passed_by, sigmas_at, smoothed
from smre_gpu.analysis.objects.shapes import PHOTONS, POSITION
from smre_gpu.core.arrays import Array
from smre_gpu.psf.arrays import FWHM_PER_SIGMA

_SCALES = 1.0, 1.7, 2.9, 5.0
"""The sizes of the images of objects that are looked for, in widths of the PSF."""
_SURROUND = 2.2
"""A peak is compared with its surround, which is this many times as wide. In a stack it is no
deeper, or a background that changes with depth, such as a coverslip's, would be full of peaks."""
_OVERLAP = 2 / (1 + _SURROUND**2)
_LENIENCY = 0.72
"""A peak needs this share of the threshold. The fit, which has more power, then decides."""
_UPHILL, _DESCENT = np.array([2.8, 5, 8]), 0.6
"""The rim of a bright cell stands above its surround too, but the light does not fall on its inner
side. Beside a peak it falls by this share of the height, at one of these distances in sigmas."""
_MODEL_ERROR = 0.02
"""No PSF is known better than to this share of an object's image."""


def peaks_of(field: Field, threshold: float) -> Array:
    """First guesses at each scale, finest first. One object may have several."""
    found = []
    for scale in _SCALES:
        new = _peaks(field, field.filled[0], None, scale, threshold)
        if len(new) and scale > 1:
            # A wide bump can stand above its surround too, but not above the fitted background.
            heights = new[:, PHOTONS] * passed_by(sigmas_at(field.psf, scale)) * (1 - _OVERLAP)
            smooth, at = (
                field.smoothed_at(_SCALES[scale > 2]),
                tuple(new[:, POSITION].astype(int).T),
            )
            new = new[(smooth - bodies_in(smooth, field.psf.widths, scale))[at] > heights]
        found.append(new)
    return np.vstack(found)


def uncovered(field: Field, peaks: Array, objects: Array) -> Array:
    """Which peaks lie on none of the objects and on no finer peak, whose sum they would be."""
    free = np.zeros(len(peaks), bool)
    for variance in np.unique(peaks[:, shapes.VARIANCE]):
        own = peaks[:, shapes.VARIANCE] == variance
        units = np.maximum(field.psf.total_widths(peaks[own][0]) / FWHM_PER_SIGMA, 1)
        free[own] = gaps_to(peaks[own], np.vstack([objects, peaks[free]]), units) > 2.2
    return free


def peaks_left_by(field: Field, objects: Array, intensity: Array, threshold: float) -> Array:
    """Those that the `intensity` of some objects and the background hid."""
    rest = field.filled[0] - intensity
    rest = np.where(np.isnan(field.data), np.minimum(rest, 0), rest)
    new = _peaks(field, rest, intensity, _SCALES[0], threshold)
    if not len(new):
        return new
    # One on top of an object says that its shape is off, and one far from all was seen before.
    distances = gaps_to(new, objects, field.psf.widths)
    return new[(distances > 0.6) & (distances < 4)]


def _peaks(
    field: Field, values: Array, known: Array | None, scale: float, threshold: float
) -> Array:
    """`known` is the light that has been taken off the `values`."""
    psf = field.psf
    sigmas, passed = sigmas_at(psf, scale), passed_by(sigmas_at(psf, scale))
    core = field.smoothed_at(scale) if known is None else smoothed(values, sigmas)
    surround = smoothed(core, sigmas_at(psf, scale * math.sqrt(_SURROUND**2 - 1)) * (0, 1, 1))
    height = core - surround
    # Few pixels are higher than their next neighbours, and only those are looked at further.
    tops = height > 0
    for axis in range(1 - psf.deep, 3):
        steps = np.diff(height, axis=axis, prepend=-np.inf, append=-np.inf)
        tops &= (np.diff(steps >= 0, axis=axis)) & (np.delete(steps, -1, axis) >= 0)
    positions = np.argwhere(tops & field.filled[1])
    at = tuple(positions.T)
    hidden = 0.0 if known is None else np.maximum(known[at], 0)
    variance = passed * (1 + _SURROUND**-2 - 2 * _OVERLAP) * field.inflation(psf.width)
    noise = np.maximum((core[at] + surround[at]) / 2 + hidden, passed) if field.poisson else 1
    variance *= noise + field.leak_at(scale)[at]
    variance = variance * _mirrored(positions, values.shape, sigmas) + (_MODEL_ERROR * hidden) ** 2
    positions = positions[height[at] > _LENIENCY * threshold * np.sqrt(variance)]
    positions = _highest(
        positions[_falls_uphill(core, surround, positions, sigmas)], height, sigmas
    )
    new = np.zeros((len(positions), shapes.COLUMNS))
    new[:, PHOTONS], new[:, POSITION] = (
        height[tuple(positions.T)] / (passed * (1 - _OVERLAP)),
        positions,
    )
    own = (scale**2 - 0.8) * (psf.widths / FWHM_PER_SIGMA) ** 2
    new[:, shapes.VARIANCE], new[:, shapes.DEPTH_VARIANCE] = own[2], own[0] * psf.deep
    return new


def _highest(positions: Array, height: Array, sigmas: Array) -> Array:
    """Of those within a sigma of each other."""
    tree = spatial.KDTree(positions / np.maximum(np.ceil(sigmas), 1))
    pairs = tree.query_pairs(1.001, np.inf, output_type="ndarray")
    lower = pairs[np.arange(len(pairs)), height[tuple(positions.T)][pairs].argmin(axis=1)]
    return np.delete(positions, lower, axis=0)


def _falls_uphill(core: Array, surround: Array, positions: Array, sigmas: Array) -> Array:
    def at(image: Array, offsets: Array) -> Array:
        points = np.moveaxis(positions + offsets, -1, 0)
        return ndimage.map_coordinates(image, points, order=1, mode="nearest")

    steps = np.diag(sigmas)[1:, None]
    slopes = at(surround, steps) - at(surround, -steps)
    ways = np.tensordot(slopes / (np.hypot(*slopes) + 1e-30), steps[:, 0], (0, 0))
    ahead = _UPHILL[:, None, None] * ways
    # Past the frame there is no telling.
    outside = np.any(
        (positions + ahead < 0) | (positions + ahead > np.subtract(core.shape, 1)), axis=2
    )
    top, own = core[tuple(positions.T)], surround[tuple(positions.T)]
    return np.asarray(outside[0] | (top - at(core, ahead).min(axis=0) > _DESCENT * (top - own)))


def _mirrored(positions: Array, shape: tuple[int, ...], sigmas: Array) -> Array:
    """How many times more noise passes near a border, where pixels count twice."""
    inside = np.minimum(positions, np.subtract(shape, 1) - positions) + 0.5
    return np.prod(1 + (sigmas > 0) * np.exp(-((inside / np.maximum(sigmas, 0.1)) ** 2)), axis=1)
