"""A PSF for each depth, from beads at many depths.

Each bead's width says whether the PSF changes. One depth has too few beads for a PSF, so those near
it are stretched to its widths and averaged.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from smre_gpu.core.arrays import Array, Shape
from smre_gpu.psf.arrays import FWHM_PER_SIGMA, Psf, alike_in_shape, normalized
from smre_gpu.psf.beads import WIDE_REACH, LoneBeads
from smre_gpu.psf.measured import rebinned

_FEWEST_BEADS, _LEAST_SPAN = 8, 2.0
"""So many beads must span so many depths of the PSF."""
_LEAST_CHANGE, _CHANCE = 1.06, 1e-3
"""The widths must change by this factor, and noise must do as much no more often than this."""
_STEP, _MOST_DEPTHS = 1.11, 10
"""From one calibrated depth to the next, the PSF widens by about this factor."""
_LAYERS = 10
_WINDOW = 0.3
"""The sigma of the weights by which beads count for a depth, as a share of all beads' span."""
_OUTLIER = 3.5
_CORE = 1.5
"""In widths."""
_MOST_RANK, _NOISE_MARGIN = 5, 2.0


class Layer(NamedTuple):
    """The beads of one depth in one stack."""

    depth: float
    total: Psf
    weight: Psf
    """Their images' sum, and for each voxel the intensity of those that were seen there."""


@dataclass(frozen=True)
class BeadsInDepth:
    """Lengths are in the voxels of some stack, whose own are `ratios` times as large."""

    depths: Array
    widths: Array
    """For each bead, along z and laterally."""
    layers: tuple[Layer, ...]
    ratios: tuple[float, float] = (1.0, 1.0)

    @classmethod
    def of(cls, beads: LoneBeads) -> "BeadsInDepth | None":
        """`None` unless they lie at many depths."""
        depths = beads.centres[:, 0]
        if len(depths) < _FEWEST_BEADS or np.ptp(depths) < _LEAST_SPAN * beads.widths[0]:
            return None
        widths = np.array([_widths_of(image, beads.widths) for image in beads.images])
        usual = np.isfinite(widths).all(axis=1)
        for _ in range(3):
            if usual.sum() < _FEWEST_BEADS:
                return None
            misses = np.log(widths / _Trend.of(depths[usual], widths[usual]).at(depths).clip(0.1))
            scatter = np.maximum(1.48 * np.median(np.abs(misses[usual]), axis=0), 0.01)
            usual = np.all(np.abs(misses) < _OUTLIER * scatter, axis=1)
        numbers = np.rint((_LAYERS - 1) * (depths - depths.min()) / np.ptp(depths))
        layers = (
            Layer(float(depths[own].mean()), *beads.sums(own))
            for own in (usual & (numbers == k) for k in np.unique(numbers[usual]))
        )
        return cls(depths[usual], widths[usual], tuple(layers))

    def scaled(self, along_z: float, across: float) -> "BeadsInDepth":
        layers = tuple(own._replace(depth=along_z * own.depth) for own in self.layers)
        widths, ratios = self.widths * (along_z, across), (along_z, across)
        return replace(
            self, depths=along_z * self.depths, widths=widths, layers=layers, ratios=ratios
        )


@dataclass(frozen=True)
class _Trend:
    """A line or a parabola through each of the two widths."""

    curves: tuple[np.polynomial.Polynomial, ...]
    chance: float
    """That noise alone would give either a slope as clear."""

    @classmethod
    def of(cls, depths: Array, widths: Array) -> "_Trend":
        curves, chances = [], []
        for own in widths.T:
            fits = [np.polynomial.Polynomial.fit(depths, own, degree) for degree in range(3)]
            squares = [np.sum((own / fit(depths).clip(0.1) - 1) ** 2) + 1e-12 for fit in fits]
            free = len(own) - 3
            gains = (max(squares[k] - squares[2], 0) / (2 - k) / squares[2] * free for k in (0, 1))
            any_change, bend = (special.fdtrc(2 - k, free, gain) for k, gain in enumerate(gains))
            curves.append(fits[2 if bend < 0.02 else 1 if any_change < 0.02 else 0])
            chances.append(any_change)
        return cls(tuple(curves), float(min(chances)))

    def at(self, depths: Array) -> Array:
        return np.transpose([curve(depths) for curve in self.curves])


def psfs_by_depth(stacks: Sequence[BeadsInDepth]) -> list[tuple[float, Psf]]:
    """Empty where the beads show no change."""
    depths = np.concatenate([own.depths for own in stacks])
    trend = _Trend.of(depths, np.vstack([own.widths for own in stacks]))
    widths = trend.at(np.linspace(depths.min(), depths.max(), 20))
    change = np.abs(np.diff(np.log(widths), axis=0)).sum(axis=0).max()
    if trend.chance > _CHANCE or change < math.log(_LEAST_CHANGE):
        return []
    count, found = min(math.ceil(change / math.log(_STEP)) + 1, _MOST_DEPTHS), []
    for depth in np.linspace(depths.min(), depths.max(), count).round(2).tolist():
        parts = []
        for stack in stacks:
            for layer in stack.layers:
                share = math.exp(-0.5 * ((layer.depth - depth) / (_WINDOW * np.ptp(depths))) ** 2)
                z, xy = trend.at(layer.depth) / trend.at(depth) / stack.ratios
                # A stretch keeps the total, and the weights are no density.
                parts += [
                    share * rebinned(layer.total, (z, xy, xy)),
                    share * rebinned(layer.weight, (z, xy, xy)) / (z * xy * xy),
                ]
        total, weight = np.reshape(
            aligned := alike_in_shape(parts), (-1, 2, *aligned[0].shape)
        ).sum(axis=0)
        found.append((depth, _without_noise(total, weight, trend.at(depth))))
    return found


def _without_noise(total: Psf, weight: Psf, widths: Array) -> Psf:
    """Beyond its core the PSF is taken as round, which keeps a halo that noise would hide."""
    reach = np.minimum(np.ceil(widths[[0, 1, 1]] * WIDE_REACH), np.array(total.shape) // 2).astype(
        int
    )
    box = tuple(slice(n // 2 - k, n // 2 + k + 1) for n, k in zip(total.shape, reach, strict=True))
    total, weight = total[box], weight[box].clip(0)
    radii = np.hypot(*np.ogrid[-reach[1] : reach[1] + 1, -reach[2] : reach[2] + 1])
    rings = np.rint(radii).astype(int)
    labels = rings + (rings.max() + 1) * np.arange(len(total))[:, None, None]
    sums = [np.bincount(labels.ravel(), own.ravel())[labels] for own in (total, weight)]
    floor = 1e-3 * weight.max()
    round_, psf = sums[0] / (sums[1] + floor), total / (weight + floor)
    outside = np.broadcast_to(radii > 0.9 * reach[1:].min(), psf.shape)
    dark = total[outside].sum() / weight[outside].sum()
    depths = np.abs(np.arange(len(psf)) - reach[0])[:, None, None]
    core = np.hypot(radii / widths[1], depths / widths[0]) < _CORE
    halo = ~(core | outside | (sums[1] < floor))
    psf = np.where(core, _of_low_rank(np.where(core, psf, round_) - dark), 0).clip(0)
    psf[halo] = _clipped_keeping_total(round_[halo] - dark)
    # Single digits are all that the beads give, and such a file packs to half the size.
    return normalized(psf).astype(np.float32).astype(np.float64)


def _of_low_rank(psf: Psf) -> Psf:
    """A smooth PSF has few different profiles along each axis, and its noise has many."""
    for axis in range(psf.ndim):
        lines = np.moveaxis(psf, axis, -1)
        _, sizes, profiles = np.linalg.svd(lines.reshape(-1, lines.shape[-1]), full_matrices=False)
        # Beyond the first few there is only noise, which tells how far those can be trusted.
        noise = _NOISE_MARGIN * sizes[min(_MOST_RANK, len(sizes) - 1)]
        kept = profiles[: max(np.sum(sizes > noise), 1)]
        psf = np.moveaxis(lines @ kept.T @ kept, -1, axis)
    return psf


def _clipped_keeping_total(values: Array) -> Array:
    """Clipping alone would turn noise into a pedestal."""
    if values.sum() <= 0:
        return np.zeros_like(values)
    ordered = np.sort(values)[::-1]
    level = np.max((np.cumsum(ordered) - values.sum()) / np.arange(1, len(values) + 1))
    return np.maximum(values - level, 0)


def _widths_of(image: Psf, start: Array) -> Array:
    """Those of the Gaussian weight that halves its variance, as it would a Gaussian's."""
    image = np.nan_to_num(image - np.nanmean(image[:, _rim(image.shape)]))
    offsets = [np.arange(n) - n // 2 for n in image.shape]
    variances = (start / FWHM_PER_SIGMA) ** 2
    for _ in range(12):
        z, y, x = (np.exp(-(k**2) / (2 * v)) for k, v in zip(offsets, variances, strict=True))
        planes = (image * x).sum(axis=2), (image * x * offsets[2] ** 2).sum(axis=2)
        total = z @ planes[0] @ y
        deep, across = z * offsets[0] ** 2 @ planes[0] @ y, z @ planes[0] @ (y * offsets[1] ** 2)
        moments = np.array([2 * deep, across + z @ planes[1] @ y])
        if total <= 0 or moments.min() <= 0:
            return np.full(2, math.nan)
        variances = (moments / total)[[0, 1, 1]].clip(0.1)
    return np.asarray(FWHM_PER_SIGMA * np.sqrt(variances[:2]))


def _rim(shape: Shape) -> Array:
    return ~ndimage.binary_erosion(np.ones(shape[-2:], bool), iterations=2)
