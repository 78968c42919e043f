"""The parts of an image from which its PSF is read, and what they show of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from smre_gpu.arrays import Array, Image
from smre_gpu.calibration.psf.axial import axial_width
from smre_gpu.calibration.psf.darkness import Darkness
from smre_gpu.calibration.psf.sharpness import lies_on_an_empty_field, shows_sharp_detail
from smre_gpu.calibration.psf.spectrum import Spectrum
from smre_gpu.calibration.sampling import survey
from smre_gpu.model.noise import Flicker
from smre_gpu.model.saturation import saturation_level
from smre_gpu.priors.observation import Observation
from smre_gpu.psf.arrays import Psf
from smre_gpu.psf.profiles import from_fwhm
from smre_gpu.statistics.blocks import informative
from smre_gpu.statistics.outliers import hot_pixels
from smre_gpu.statistics.units import Units

SHORTEST_SIDE = 16
_BLOCK = {2: (256, 256), 3: (16, 128, 128)}
"""Many times wider than a confocal PSF on STED's pixels."""
_SURVEYED, _USED = 1_000_000, {2: 330_000, 3: 530_000}
"""The pixels that are read, and by the number of axes those of them that are kept."""
_CLOSER_LOOK = 200_000
"""The pixels that are searched for dark places and for sharp detail."""
_GAP_FADE = 4
"""In pixels. The rim of a gap would pass for fine detail, so the image fades toward it."""

_ASPECTS = 0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8, 4.0
_STRUCTURE = 25.0
"""The log likelihood by which a specimen must explain the spectrum better than noise alone."""
_NATURAL_SLOPE = 1.7
"""Few specimens have power that falls more slowly than this power of the frequency does, or much
faster. What falls faster is put down to the PSF's skirt."""
_POINTS = 0.75
"""Under this slope a specimen is more like points than like lines."""
_EDGES = 3.0
"""The slope of a specimen made of sharp edges. A steeper one is soft, whatever its PSF."""
_SOFTENING = 2.3, 3.2
"""Between these slopes a specimen turns from thin things into soft bodies."""
_OWN_DEPTH = 0.45
"""The share of a soft body's finest detail along z that is taken for its own depth."""
_USUAL_DEPTH = 3.2
"""Stacks are usually recorded with about this many planes across the focus, so nothing is taken
off such a width."""
_SKIRT_PER_SLOPE = 0.22
"""A skirt of 0.45 makes a spectrum steeper by one power. Half of that is taken, since a skirt that
is too heavy breaks objects apart, and one that is too light only leaves some haze."""
_STEP, _MOST_STEPS = 0.9, 4
"""A width that the dark places rule out is narrowed by this factor, up to so many times."""


@dataclass(frozen=True, eq=False)
class PsfSurvey:
    blocks: Array
    """They are in noise units, with the background taken off and their gaps filled."""
    variance: Array
    aspect: float
    """A PSF is this many times as many pixels wide along the planes' first axis as along x."""
    has_floor: bool
    """Whether zero is known to mean no light, so that nothing can be darker."""

    @classmethod
    def of(cls, sample: Observation, flicker: Flicker | None, aspect: float | None) -> "PsfSurvey":
        """With an `aspect` of `None`, as for an axial scan, the one that fits best is taken."""
        data = _filled(sample.data.astype(np.float32))
        variance = np.maximum(data, 0) if sample.poisson else np.ones_like(data)
        variance *= 1 if flicker is None else 1 + flicker.excess
        if aspect is None:
            aspect = min(_ASPECTS, key=lambda ratio: Spectrum(data, ratio).gaussian.cost)
        light = (data - sample.background).astype(np.float32)
        has_floor = sample.poisson or ndimage.uniform_filter(light, 9, axes=(-2, -1)).min() > -1
        return cls(light, variance, aspect, bool(has_floor))

    @classmethod
    def of_images(
        cls,
        images: Sequence[Image],
        units: Units,
        background: float,
        flicker: Flicker | None,
        aspect: float | None,
    ) -> "PsfSurvey":
        """Hot and saturated pixels, and so burnt-in marks, are left out."""
        ndim = len(images[0].shape)
        raw = survey(images, block=_BLOCK[ndim], pixels=_SURVEYED, whole_below=_USED[ndim])
        raw = raw[informative(raw, _USED[ndim])]
        data = units.data(raw)
        data[hot_pixels(data, from_fwhm((2.0,) * ndim), units.poisson)] = np.nan
        if (ceiling := saturation_level(raw)) is not None:
            data[ndimage.maximum_filter(raw == ceiling, 3, axes=(-2, -1))] = np.nan
        return cls.of(Observation(data, background, units.poisson), flicker, aspect)

    @property
    def has_structure(self) -> bool:
        return self.spectrum.structure > _STRUCTURE

    @cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum(self.blocks.reshape(-1, *self.blocks.shape[-2:]), self.aspect)

    @property
    def finest_detail(self) -> float:
        """Its width in pixels. No PSF is wider than that."""
        return self.spectrum.gaussian.width

    @cached_property
    def is_sharp(self) -> bool:
        return self._is_sparse or shows_sharp_detail(self._closer[0], self.finest_detail)

    @cached_property
    def _is_sparse(self) -> bool:
        points = self.spectrum.gaussian.slope < _POINTS
        return lies_on_an_empty_field(*self._closer, self.finest_detail, points)

    @cached_property
    def lateral(self) -> tuple[float, float]:
        """The PSF's width and its skirt."""
        plain = self.spectrum.gaussian
        # A flatter spectrum than is natural comes from lone points, or from a soft specimen.
        width = self.spectrum.fit(0, plain.width, plain.slope, _NATURAL_SLOPE).width
        if self._is_sparse and plain.slope < _NATURAL_SLOPE:
            width = min(self.spectrum.finest_of_two_sizes(), max(width, _STEP * plain.width))
        for _ in range(_MOST_STEPS):
            if not self.rules_out(width, 0):
                break
            width *= _STEP
        skirt = round(20 * self.skirt_for(width) * (1 - self._softness)) / 20
        # At one width, a PSF with a skirt has the narrower core.
        return width * (1 + skirt / 5), skirt

    def skirt_for(self, width: float) -> float:
        """What the spectrum suggests, as far as the dark places allow."""
        suggested = _SKIRT_PER_SLOPE * (min(self.spectrum.gaussian.slope, _EDGES) - _NATURAL_SLOPE)
        skirt = round(max(suggested, 0) * 20) / 20
        while skirt > 0 and self.rules_out(width, 1.5 * skirt):
            skirt = round(skirt - 0.05, 2)
        return skirt

    def rules_out(self, width: float, skirt: float) -> bool:
        return self.has_floor and self._darkness.rules_out(width, skirt)

    def rules_out_psf(self, plane: Psf) -> bool:
        return self.has_floor and self._darkness.rules_out_psf(plane)

    def axial(self, lateral: float) -> float | None:
        if self.blocks.ndim == 3:  # An axial scan has z along its planes' first axis.
            return lateral * self.aspect
        found = axial_width(self.blocks, self.variance, lateral)
        if found is None:
            return None
        return max(found * (1 - _OWN_DEPTH * self._softness), min(found, _USUAL_DEPTH))

    @property
    def _softness(self) -> float:
        """From 0 for a specimen of thin things to 1 for one of bodies, whose blur is partly
        their own."""
        return float(np.interp(self.spectrum.gaussian.slope, _SOFTENING, (0, 1)))

    @cached_property
    def _closer(self) -> tuple[Array, Array]:
        planes, variance = (a.reshape(-1, *a.shape[-2:]) for a in (self.blocks, self.variance))
        chosen = informative(planes, _CLOSER_LOOK)
        return planes[chosen], variance[chosen]

    @cached_property
    def _darkness(self) -> Darkness:
        return Darkness(*self._closer, min(self.finest_detail, 20), self.aspect)


def _filled(data: Array) -> Array:
    """Lone gaps take their neighbours' mean. Wider ones, and their rims, take a wide mean."""
    missing, axes = np.isnan(data), (data.ndim - 2, data.ndim - 1)
    if not missing.any():
        return data

    def mean_around(sigma: float) -> tuple[Array, Array]:
        total, weight = (
            ndimage.gaussian_filter(a, sigma, axes=axes)
            for a in (np.nan_to_num(data), (~missing).astype(np.float32))
        )
        return (total + 1e-4 * np.nansum(data) / max(np.count_nonzero(~missing), 1)) / (
            weight + 1e-4
        ), weight

    near, weight = mean_around(1)
    filled, wide = np.where(missing, near, data), missing & (weight < 0.55)
    if not wide.any():
        return filled
    rim = ndimage.maximum_filter(wide, 4 * _GAP_FADE + 1, axes=axes).astype(np.float32)
    share = ndimage.gaussian_filter(rim, _GAP_FADE, axes=axes)
    return filled + share * (mean_around(2 * _GAP_FADE)[0] - filled)
