"""Measuring a PSF on an image of beads that are much smaller than it."""

import math
from dataclasses import dataclass, field
from numbers import Real

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy import ndimage

from smre_gpu.core.arrays import Array, to_host
from smre_gpu.core.errors import InputError
from smre_gpu.core.lengths import Length, parse_lengths
from smre_gpu.core.psfs import MeasuredPsf
from smre_gpu.core.saturation import saturation_level
from smre_gpu.psf.arrays import FWHM_PER_SIGMA, Psf, measure_fwhm, normalized
from smre_gpu.psf.measured import resampled, without_noise_floor
from smre_gpu.psf.profiles import voxel_means, voxel_samples

Positions = NDArray[np.int64]

_REACH = 2.5
"""A bead's box reaches this many widths from its centre."""
WIDE_REACH, _APART = np.array([2.5, 3.8, 3.8]), 2.2
"""In widths. A box that holds the halo too, and the least distance between beads that it allows."""
_FAINTEST, _FAINTEST_IN_DEPTH = 0.15, 0.02
"""A peak with less than this share of the brightest is no bead: at its depth, and at any."""
_MOST_BEADS = 400
"""More would no longer steady the mean."""
_MOST_NARROWING = 3.0
"""Past this factor, a bead's image says too little of the PSF."""


@dataclass(frozen=True, eq=False)
class BeadMeasurement:
    """What `from_beads` found.

    Attributes
    ----------
    psf : ndarray
        The mean of the beads.
    fwhm : sequence of float
        The width along each axis, in pixels. It includes the size of the beads.
    positions : ndarray
        The centres of the beads that were averaged, one row each.
    saturated : int
        How many beads were left out because the detector clipped them.

    Examples
    --------
    >>> import numpy as np
    >>> import smre_gpu
    >>> bead = 1e4 * np.pad(smre_gpu.psf.from_fwhm(4, profile="gaussian"), 20)
    >>> smre_gpu.psf.from_beads(np.random.default_rng(0).poisson(np.tile(bead, 3))).psf.ndim
    2
    """

    psf: Psf = field(repr=False)
    fwhm: tuple[float, ...]
    positions: NDArray[np.float64] = field(repr=False)
    saturated: int = 0


@dataclass(frozen=True, eq=False)
class LoneBeads:
    """The lone beads of a stack, one by one."""

    centres: Array
    images: Array
    """Each is centred, and NaN past the stack's edges and near other beads."""
    widths: Array
    """Those of the wider ones."""

    def sums(self, chosen: Array) -> tuple[Psf, Psf]:
        """Of their images, and of the intensities of those that were seen at each voxel."""
        images = self.images[chosen]
        core = _window(images.shape[1:], 0 * self.widths, self.widths)[1]
        intensities = np.tensordot(np.nan_to_num(images), core, core.ndim)
        return np.nansum(images, axis=0, dtype=float), np.tensordot(
            intensities, ~np.isnan(images), 1
        )


def beads_in_stack(image: Array) -> LoneBeads | None:
    """Deep beads are wider and dimmer, so each is compared only with those at its own depth."""
    values = to_host(image).astype(np.float32)
    clipped = values == saturation_level(values)
    values -= np.median(values)
    smooth = ndimage.gaussian_filter(values, 1)
    peaks = _peaks(smooth, np.full(3, 3.0), _FAINTEST_IN_DEPTH)
    heights, nearby = smooth[tuple(peaks.T)], np.zeros(len(values))
    probes = (_crop(smooth, peak, np.full(3, 30)) for peak in peaks[:25])
    np.maximum.at(nearby, peaks[:, 0], np.minimum(heights, np.median(heights[:5])))
    depth = np.median([_widths_at_centre(probe)[0] for probe in probes])
    nearby = ndimage.maximum_filter1d(nearby, 2 * math.ceil(2 * depth) + 1)
    peaks = peaks[heights > _FAINTEST * nearby[peaks[:, 0]]]
    some = peaks[np.argsort(peaks[:, 0])][:: -(-len(peaks) // 40)]
    blurred = [_widths_at_centre(_crop(smooth, peak, np.full(3, 30))) for peak in some]
    widths = np.sqrt(np.maximum(np.quantile(blurred, 0.8, axis=0) ** 2 - FWHM_PER_SIGMA**2, 1))
    # A wide, dim bead can have two peaks.
    twins = scipy.spatial.KDTree(peaks / widths).query_pairs(0.8, output_type="ndarray")
    peaks = np.delete(peaks, twins.max(axis=1), axis=0)
    margin, tree = np.ceil(widths * (0.75, 1.5, 1.5)), scipy.spatial.KDTree(peaks / widths)
    lone = tree.query(peaks / widths, [2])[0][:, 0] > _APART
    lone &= np.all((peaks >= margin) & (peaks < values.shape - margin), axis=1)
    lone[lone] = [
        not _crop(clipped, peak, np.ceil(widths).astype(int)).any() for peak in peaks[lone]
    ]
    if not (chosen := np.flatnonzero(lone)).size:
        return None
    reach, centres, images = np.ceil(WIDE_REACH * widths).astype(int), [], []
    for number in chosen[:: -(-len(chosen) // _MOST_BEADS)]:
        centres.append(centre := _centre(values, peaks[number], widths))
        grid = np.ix_(*(c + np.arange(-k, k + 1) for c, k in zip(centre, reach, strict=True)))
        unseen = (
            sum((own < 0) | (own > n - 1) for own, n in zip(grid, values.shape, strict=True)) > 0
        )
        for other in set(tree.query_ball_point(centre / widths, 2 * WIDE_REACH.max())) - {number}:
            own, theirs = (
                sum(
                    ((axis - k) / width) ** 2
                    for axis, k, width in zip(grid, at, widths, strict=True)
                )
                for at in (centre, peaks[other])
            )
            unseen = unseen | (theirs < np.minimum(1.5 * own, WIDE_REACH.max() ** 2))
        images.append(np.where(unseen, np.nan, _aligned(values, centre, reach)).astype(np.float32))
    return LoneBeads(np.array(centres), np.array(images), widths)


def from_beads(image: Array) -> BeadMeasurement:
    """Find the isolated beads in an image, align them below a pixel and average them.

    Parameters
    ----------
    image : ndarray
        A plane or a stack.

    Returns
    -------
    BeadMeasurement
        The PSF, with its width.

    Examples
    --------
    >>> import numpy as np
    >>> import smre_gpu
    >>> bead = 1e4 * np.pad(smre_gpu.psf.from_fwhm(4, profile="gaussian"), 20)
    >>> round(smre_gpu.psf.from_beads(np.random.default_rng(0).poisson(np.tile(bead, 3))).fwhm[0])
    4
    """
    values = to_host(image).astype(np.float64)
    if values.ndim not in (2, 3) or min(values.shape) < 3 or not np.isfinite(values).all():
        raise InputError("a bead image must be 2D or 3D, at least 3 pixels each way, and finite")
    ceiling = saturation_level(values)
    clipped = np.zeros(values.shape, bool) if ceiling is None else values == ceiling
    values -= np.median(values)
    widths = np.ones(values.ndim)
    for _ in range(2):  # The second search smooths by what the first one measured.
        smooth = ndimage.gaussian_filter(values, np.maximum(widths / 4, 1))
        peaks = _peaks(smooth, widths)
        probes = [_crop(smooth, peak, np.full(values.ndim, 30)) for peak in peaks[:25]]
        blurred = np.median([_widths_at_centre(probe) for probe in probes], axis=0)
        widths = np.sqrt(np.maximum(blurred**2 - (2.355 * np.maximum(widths / 4, 1)) ** 2, 1))
    reach = np.minimum(np.ceil(_REACH * widths), (np.array(values.shape) - 1) // 2).astype(int)
    usable = _isolated(peaks, smooth, widths)[:_MOST_BEADS]
    sound = np.array(
        [not _crop(clipped, peak, np.ceil(widths).astype(int)).any() for peak in usable]
    )
    if not sound.any():
        raise InputError(
            f"all its beads are saturated at {ceiling:g}, which makes them look too wide; record "
            "them with less light"
        )
    usable = usable[sound]
    centres = np.array([_centre(values, peak, widths) for peak in usable])
    beads = np.array([_aligned(values, centre, reach) for centre in centres])
    typical = _typical(beads, widths)
    mean = beads[typical].mean(axis=0)
    rim = np.ones(mean.shape, bool)
    rim[..., 1:-1, 1:-1] = False
    psf = normalized(without_noise_floor(mean - np.median(mean[rim])))
    return BeadMeasurement(psf, measure_fwhm(psf), centres[typical], int(np.sum(~sound)))


def _peaks(smooth: Psf, widths: Psf, faintest: float = _FAINTEST) -> Positions:
    """Local maxima well above the noise, brightest first."""
    below = smooth[smooth < np.median(smooth)] - np.median(smooth)
    noise = float(np.sqrt(np.mean(below**2))) if below.size else 0.0
    highest = smooth == ndimage.maximum_filter(smooth, 2 * np.ceil(widths / 2).astype(int) + 1)
    peaks = np.argwhere(highest & (smooth > np.median(smooth) + 8 * noise))
    if len(peaks) == 0:
        raise InputError("no bead stands out from the noise")
    heights = smooth[tuple(peaks.T)]
    order = np.argsort(-heights, kind="stable")
    reference = np.median(heights[order[:5]])
    return np.asarray(peaks[order][heights[order] > faintest * reference])


def _crop(image: Array, centre: Positions, reach: Positions) -> Psf:
    """A box around a pixel, with zero past the image's edges."""
    box = tuple(slice(max(c - r, 0), c + r + 1) for c, r in zip(centre, reach, strict=True))
    limits = zip(centre, reach, image.shape, strict=True)
    return np.pad(image[box], [(max(r - c, 0), max(c + r + 1 - n, 0)) for c, r, n in limits])


def _widths_at_centre(probe: Psf) -> tuple[float, ...]:
    centre = tuple(n // 2 for n in probe.shape)
    labels, _ = ndimage.label(probe > 0.2 * probe[centre])
    return measure_fwhm(np.where(labels == labels[centre], probe, 0))


def _isolated(peaks: Positions, smooth: Psf, widths: Psf) -> Positions:
    """Raises `InputError` if there are none."""
    margin = np.ceil(widths * (0.75, 1.5, 1.5)[-len(widths) :])
    inside = (peaks >= margin) & (peaks < smooth.shape - margin)
    alone = [
        np.count_nonzero(np.all(np.abs(peaks - peak) < (_REACH + 0.5) * widths, axis=1)) == 1
        for peak in peaks[: 10 * _MOST_BEADS]
    ]
    lone, inside = peaks[: len(alone)][alone], inside[: len(alone)][alone]
    if inside.all(axis=1).any():
        return np.asarray(lone[inside.all(axis=1)])
    if inside[:, -2:].all(axis=1).any():
        raise InputError(
            "its beads lie too near the first or the last plane; record more planes, at least "
            f"{margin[0] + 1:.0f} above the beads and as many below"
        )
    raise InputError("no bead is clear of the others and of the edges; use a sparser sample")


def _window(shape: tuple[int, ...], offset: Psf, widths: Psf) -> tuple[Psf, Psf]:
    """Positions in a box relative to `offset` from its middle, and a Gaussian weight about it."""
    positions = np.moveaxis(np.indices(shape), 0, -1) - np.array(shape) // 2 - offset
    return positions, 2 ** (-4 * np.sum((positions / widths) ** 2, axis=-1))


def _centre(image: Psf, peak: Positions, widths: Psf) -> Psf:
    """The centroid under a Gaussian weight that follows it, which ignores distant noise."""
    box, offset = _crop(image, peak, np.ceil(1.5 * widths).astype(int)), np.zeros(len(widths))
    for _ in range(12):
        positions, weight = _window(box.shape, offset, widths)
        intensity = np.maximum(box, 0) * weight
        offset = offset + np.tensordot(intensity, positions, intensity.ndim) / intensity.sum()
    return np.asarray(peak + offset)


def _aligned(image: Psf, centre: Psf, reach: Positions) -> Psf:
    nearest = np.rint(centre).astype(int)
    moved = ndimage.shift(
        _crop(image, nearest, reach + 3), nearest - centre, order=5, mode="nearest"
    )
    return np.asarray(moved[(slice(3, -3),) * image.ndim])


def _typical(beads: Psf, widths: Psf) -> NDArray[np.bool_]:
    """Leaves out clumps, which are wider than most, and hot pixels, which are narrower."""
    weights = [_window(beads.shape[1:], 0 * widths, factor * widths)[1] for factor in (0.7, 2)]
    core, whole = (np.tensordot(beads, weight, weight.ndim) for weight in weights)
    deviation = np.abs(core / whole - np.median(core / whole))
    return np.asarray(deviation <= max(3.5 * np.median(deviation), 1e-9))


def without_bead_size(given: MeasuredPsf, diameter: Length) -> Psf:
    """Narrowed along each axis until a solid bead, seen through it, has the measured width."""
    from scipy import optimize, signal  # They are slow to import, and seldom needed.

    axes, psf = given.space or "", given.values
    if not diameter.in_pixels and not set(axes) <= set(given.spacing):
        raise InputError("the beads' size needs the voxel size; add `pixel_size`")
    across = diameter.value * (given.spacing.get("X", 1) if diameter.in_pixels else 1)
    radii = np.array([across / 2 / given.spacing.get(a, math.inf if a == "Z" else 1) for a in axes])
    bead, measured = _ball(np.maximum(radii, 1e-3)), np.array(measure_fwhm(psf))

    def misfit(factors: Psf) -> Psf:
        seen = signal.fftconvolve(resampled(psf, factors.tolist()), bead)
        return np.asarray(np.array(measure_fwhm(seen)) / measured - 1)

    start, limits = np.full(psf.ndim, 1.05), (1, _MOST_NARROWING)
    found = optimize.least_squares(misfit, start, bounds=limits, diff_step=0.01)
    if found.x.max() > 0.99 * _MOST_NARROWING:
        raise InputError(
            f"beads of {diameter} are about as large as their images, which leaves nothing of the "
            "PSF; check their size, or use smaller beads"
        )
    return resampled(psf, found.x.tolist())


def _ball(radii: Psf) -> Psf:
    """A solid bead on voxels. In a plane it is seen from above, so its middle is brightest."""
    samples = [9] * len(radii)
    positions = [voxel_samples(math.ceil(r), k) / r for r, k in zip(radii, samples, strict=True)]
    inside = np.maximum(1 - sum(np.square(axis) for axis in np.ix_(*positions)), 0)
    return normalized(voxel_means(np.sqrt(inside) if len(radii) == 2 else np.sign(inside), samples))


def bead_diameter(size: object) -> Length:
    """From text with a unit, or from a number: of nanometres, or of micrometres if under 1."""
    if isinstance(size, Real) and not isinstance(size, bool):
        size = f"{size}{'um' if float(size) < 1 else 'nm'}"
    diameter, *more = parse_lengths(str(size), "`bead_size`")
    if more:
        raise InputError(f"`bead_size` takes one diameter, such as 40nm, not {size}")
    return diameter
