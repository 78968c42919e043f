"""Where to look: peaks of the raw counts, joined where no dip lies between them."""

import math

import numpy as np
from scipy import ndimage, sparse, spatial

from smre_gpu.analysis.objects import shapes
from smre_gpu.analysis.objects.shapes import FWHM_PER_SIGMA, LATERAL, PHOTONS, PLACE, Blur
from smre_gpu.arrays import Array, Shape

_SCALES = 1.0, 1.7, 2.9
"""The sizes of the images of objects that are looked for, in widths of the PSF."""
_SURROUND = 2.2
"""A peak is compared with its surround, which is this many times as wide. In a stack it is no
deeper, or a glow that changes with depth, such as a coverslip's, would be full of peaks."""
_LENIENCY = 0.72
"""A peak needs this share of the threshold. The fit, which has more power, then decides."""
_DIP_SIGMAS, _DIP_SHARE = 3.5, 0.12
"""Two peaks are apart if the light between them falls by so many sigmas, and by this share."""
_OUTSHONE = 0.05
"""A peak under this share of another's light, with no dip between them, is a bump on its halo."""
_LINK = 6.0
"""Peaks that lie more widths of the PSF apart than this are never joined."""
LONGEST = 6.0
"""Anything longer than so many widths of the PSF is a filament, and no object."""


def candidates(
    data: Array, poisson: bool, blur: Blur, threshold: float, inflation: float
) -> tuple[Array, Array]:
    """First guesses for a volume, and for each the number of the filament that it lies on, or
    -1."""
    values, seen = _without_gaps(data, blur)
    peaks = _peaks(values, poisson, blur, _LENIENCY * threshold * math.sqrt(inflation))
    peaks = peaks[seen[tuple(peaks[:, PLACE].astype(int).T)]]
    if len(peaks) < 2:
        return peaks, np.full(len(peaks), -1)
    peaks, labels = _grouped(
        peaks, _links(peaks, _smoothed(values, blur, 1), poisson, blur, inflation)
    )
    order, starts, filaments = np.argsort(labels, kind="stable"), [], []
    for label, members in enumerate(np.split(peaks[order], np.cumsum(np.bincount(labels))[:-1])):
        if (
            len(members) > 1
            and math.hypot(*np.ptp(members[:, LATERAL], axis=0)) > LONGEST * blur.width
        ):
            starts += list(members)
            filaments += [label] * len(members)
        else:
            starts.append(members[0] if len(members) == 1 else _merged(members))
            filaments.append(-1)
    return np.array(starts), np.array(filaments)


def _without_gaps(data: Array, blur: Blur) -> tuple[Array, Array]:
    """The data with unmeasured pixels filled in from the nearest, and where an object may lie.

    It may lie in a gap that is mostly surrounded by data, as a saturated object's centre is.
    """
    measured = ~np.isnan(data)
    if measured.all():
        return data, measured
    values, weights = np.nan_to_num(data), measured.astype(np.float32)
    coverage = _smoothed(weights, blur, 3)
    wide = _smoothed(values, blur, 3) / (coverage + 1e-6)
    near = (_smoothed(values, blur, 1) + 1e-3 * wide) / (_smoothed(weights, blur, 1) + 1e-3)
    return np.where(measured, data, near).astype(np.float32), measured | (coverage > 0.5)


def _sigmas(blur: Blur, scale: float) -> Array:
    return np.maximum(scale * blur.widths / FWHM_PER_SIGMA, 0.8) * (blur.deep, 1, 1)


def _smoothed(values: Array, blur: Blur, scale: float) -> Array:
    return ndimage.gaussian_filter(values, _sigmas(blur, scale), truncate=3)


def _passed(sigmas: Array) -> float:
    """The variance of unit white noise after a Gaussian filter."""
    return 1 / math.prod(2 * math.sqrt(math.pi) * s for s in sigmas if s)


def _mirrored(shape: Shape, sigmas: Array) -> Array:
    """How many times more of that noise passes near a border, where pixels count twice."""
    factor = np.ones((), np.float32)
    for length, sigma in zip(shape, sigmas, strict=True):
        inside = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
        along = 1 + np.exp(-((inside / sigma) ** 2)) if sigma else np.ones(length)
        factor = np.multiply.outer(factor, along.astype(np.float32))
    return factor


def _peaks(values: Array, poisson: bool, blur: Blur, least: float) -> Array:
    found = np.zeros((0, shapes.COLUMNS))
    overlap = 2 / (1 + _SURROUND**2)
    for scale in _SCALES:
        sigmas = _sigmas(blur, scale)
        core = _smoothed(values, blur, scale)
        wider = _sigmas(blur, scale * math.sqrt(_SURROUND**2 - 1)) * (0, 1, 1)
        surround = ndimage.gaussian_filter(core, wider, truncate=3)
        passed = _passed(sigmas)
        variance = passed * (1 + _SURROUND**-2 - 2 * overlap)
        variance *= np.maximum((core + surround) / 2, passed) if poisson else 1
        variance = variance * _mirrored(values.shape, sigmas)
        height = core - surround
        tops = height == ndimage.maximum_filter(height, 2 * np.ceil(sigmas).astype(int) + 1)
        places = np.argwhere(tops & (height > least * np.sqrt(variance)))
        if len(found) and len(places):  # A wide peak on top of finer ones is only their sum.
            units = np.maximum(sigmas, 1)
            places = places[spatial.KDTree(found[:, PLACE] / units).query(places / units)[0] > 2.2]
        new = np.zeros((len(places), shapes.COLUMNS))
        new[:, PHOTONS] = height[tuple(places.T)] / (passed * (1 - overlap))
        new[:, PLACE] = places
        own = (scale**2 - 0.8) * (blur.widths / FWHM_PER_SIGMA) ** 2
        new[:, shapes.VARIANCE], new[:, shapes.DEPTH_VARIANCE] = own[2], own[0] * blur.deep
        found = np.vstack([found, new])
    return found


def _links(peaks: Array, smooth: Array, poisson: bool, blur: Blur, inflation: float) -> Array:
    """The pairs of peaks that have no dip between them."""
    places = peaks[:, PLACE]
    pairs = spatial.KDTree(places / blur.widths).query_pairs(_LINK, output_type="ndarray")
    first, second = places[pairs.T]
    lines = first[:, None] + np.linspace(0, 1, 13)[:, None] * (second - first)[:, None]
    profiles = ndimage.map_coordinates(smooth, lines.transpose(2, 0, 1), order=1)
    lower, valley = profiles[:, [0, -1]].min(axis=1), profiles.min(axis=1)
    passed = _passed(_sigmas(blur, 1))
    noise = np.sqrt(passed * inflation * (np.abs(lower + valley) if poisson else 2))
    height = passed * peaks[pairs, PHOTONS].min(axis=1)
    # Faint peaks on an empty field have no significant dip either, but it is all of their height.
    allowed = np.clip(_DIP_SIGMAS * noise, _DIP_SHARE * height, 0.6 * height)
    return pairs[lower - valley < allowed]


def _grouped(peaks: Array, links: Array) -> tuple[Array, Array]:
    """The peaks that count, and for each a label that those of one ridge or plateau share.

    Bumps on a halo are dropped, since they would chain separate bright objects into one.
    """
    light = peaks[links, PHOTONS]
    kept = np.ones(len(peaks), bool)
    kept[links[light < _OUTSHONE * light[:, ::-1]]] = False
    graph = sparse.csr_array((np.ones(len(links)), tuple(links.T)), shape=(len(peaks),) * 2)
    return peaks[kept], sparse.csgraph.connected_components(graph[kept][:, kept], directed=False)[1]


def _merged(members: Array) -> Array:
    merged = np.average(members, axis=0, weights=members[:, PHOTONS])
    spread = np.sum((members[:, LATERAL] - merged[LATERAL]) ** 2, axis=1)
    merged[shapes.VARIANCE] += np.average(spread, weights=members[:, PHOTONS]) / 2
    merged[PHOTONS] = members[:, PHOTONS].sum()
    return merged
