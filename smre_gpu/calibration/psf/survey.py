"""The parts of an image from which its PSF is read, and what they show of it.

A linear filter turns the PSF into a somewhat wider Gaussian. What it makes of the image is then the
specimen under that Gaussian, which cannot be negative. Where it is, no specimen explains the data.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
import scipy.fft
from scipy import ndimage

from smre_gpu.backend.pixels import wrapped_kernel
from smre_gpu.backend.threads import one_blas_thread, run_at_once
from smre_gpu.calibration.psf.features import PLANES, SIDE, WIDEST, Hints, features_of
from smre_gpu.calibration.psf.reader import Range, Reading, described, read
from smre_gpu.calibration.sampling import survey
from smre_gpu.core.arrays import Array, Image, Shape
from smre_gpu.core.noise import Flicker
from smre_gpu.core.saturation import saturation_level
from smre_gpu.physics.observation import Observation
from smre_gpu.physics.operators import Binning
from smre_gpu.physics.units import Units
from smre_gpu.psf.arrays import Psf, measure_fwhm
from smre_gpu.psf.profiles import from_fwhm
from smre_gpu.statistics.blocks import informative, spread
from smre_gpu.statistics.outliers import hot_pixels

SHORTEST_SIDE = 16
_BLOCK = {2: (4 * SIDE, 4 * SIDE), 3: (16, 2 * SIDE, 2 * SIDE)}
_SURVEYED, _USED = 1_100_000, {2: 330_000, 3: 1_100_000}
"""The pixels that are read, and by the number of axes those of them that are kept."""
_TILES = 32
"""More would hardly steady a reading."""
_TILES_AT_ONCE = 8
"""More would outgrow the cache, and with fewer the threads would wait for Python's lock."""
_WIDEST_GUESS = 4.5
"""The reader seldom chooses more pixels than this. On an image unlike any that it has seen, it must
not."""
_FOR_SHARP = 1.05
"""The high end was learned on soft scenes too, which never reach it. With this factor, sharp scenes
alone exceed it once in twenty times."""
_CLOSER_LOOK = 200_000
"""The pixels that are searched for dark places."""

_WIDER = 1.25
"""A Gaussian this much wider than the PSF keeps the filter from raising the noise."""
_SIGMAS = 3.0
_SHARE = 0.004
"""This share of the pixels must be too dark. Fewer may lie beside emitters that blink."""


@dataclass(frozen=True, eq=False)
class PsfSurvey:
    blocks: Callable[[int], Observation]
    """From the side of a bin to blocks in noise units that are large enough to be so binned."""
    flicker: Flicker | None
    hints: Hints

    @classmethod
    def of(cls, sample: Observation, flicker: Flicker | None, hints: Hints) -> "PsfSurvey":
        return cls(lambda _: sample, flicker, hints)

    @classmethod
    def of_images(
        cls,
        images: Sequence[Image],
        units: Units,
        background: float,
        flicker: Flicker | None,
        hints: Hints,
    ) -> "PsfSurvey":
        """Hot and saturated pixels, and so burnt-in marks, are left out."""
        ndim = len(images[0].shape)

        @cache
        def blocks(side: int) -> Observation:
            raw = survey(images, True, (*_BLOCK[ndim][:-2], side, side), _SURVEYED, _USED[2])
            raw = raw[informative(raw, _USED[ndim] * (side / _BLOCK[ndim][-1]) ** 2)]
            data = units.data(raw)
            data[hot_pixels(data, _narrow_psf(ndim), units.poisson)] = np.nan
            if (ceiling := saturation_level(raw)) is not None:
                data[raw == ceiling] = np.nan
            return Observation(data, units.model(None, data.shape[1:], background))

        return cls(lambda bins: blocks(max(_BLOCK[ndim][-1], SIDE * bins)), flicker, hints)

    @cached_property
    def reading(self) -> Reading:
        """A wide blur is read again in bins, as often as that calls for larger ones.

        Bins hide faint, fine detail, so they never raise the low end or the width to restore with.
        """
        bins = self._bins_for(self.hints.width or 1)
        first = reading = self._read_in(bins)
        while self.hints.width is None and (wider := self._bins_for(reading.width.centre)) > bins:
            bins, reading = wider, self._read_in(wider)
        cautious = min(first.width.cautious, reading.width.cautious, _WIDEST_GUESS)
        low = min(first.width.low, reading.width.low, cautious)
        width = Range(low, cautious, reading.width.centre, _FOR_SHARP * reading.width.high)
        return reading._replace(width=width)

    def rules_out_psf(self, psf: Psf) -> bool:
        """Whether the image is darker beside its bright parts than the PSF allows."""
        sample = self.blocks(1)
        intensity = (sample.data - sample.background).reshape(-1, *sample.data.shape[-2:])
        data = sample.data.reshape(intensity.shape)
        chosen = informative(intensity, _CLOSER_LOOK)
        # A place that is dark by chance still has the variance of its background.
        least = np.maximum(data[chosen] - intensity[chosen], 0)
        variance = np.maximum(data[chosen], least) if sample.poisson else 0 * least + 1
        variance *= 1 if self.flicker is None else 1 + self.flicker.excess
        # With Gaussian noise, zero need not mean no light.
        if (
            not sample.poisson
            and ndimage.uniform_filter(np.nan_to_num(intensity), (1, 9, 9)).min() < -1
        ):
            return False
        plane = psf if psf.ndim == 2 else psf[psf.max(axis=(1, 2)).argmax()]
        return is_too_dark_for(plane, intensity[chosen], variance)

    def _bins_for(self, width: float) -> int:
        most = min(self.blocks(1).data.shape[-2:]) // SHORTEST_SIDE
        return max(min(math.ceil(width / WIDEST), most), 1)

    def _read_in(self, bins: int) -> Reading:
        sample = self.blocks(bins)
        # An uneven background stays in, since its noise could not be told from fine detail.
        level = float(np.min(sample.background))
        intensity = (sample.data - level).astype(np.float32)
        intensity = intensity.reshape(len(intensity), -1, *intensity.shape[-2:])
        if bins > 1:
            height, width = (n - n % bins for n in intensity.shape[2:])
            intensity = Binning((height, width), (bins, bins)).of_counts(
                intensity[..., :height, :width]
            )
        tiles = _tiles(intensity)
        floor = bins**2 * (level if sample.poisson else 1)

        def description(first: int) -> Array:
            own = tiles[first : first + _TILES_AT_ONCE]
            noise = (np.full(len(own), value) for value in (sample.poisson, max(floor, 0)))
            return described(features_of(own, *noise))

        with one_blas_thread():
            starts = range(0, len(tiles), _TILES_AT_ONCE)
            parts = run_at_once([partial(description, first) for first in starts])
        found = read(np.concatenate(parts), self.hints.encoded(bins, len(tiles)))
        rows = bins if self.hints.from_the_side else 1
        return Reading(found.width.scaled(bins), found.beyond, found.depth.scaled(rows))


@cache
def _narrow_psf(ndim: int) -> Psf:
    return from_fwhm((2.0,) * ndim)


def _tiles(blocks: Array) -> Array:
    """The most telling ones. In a stack, each has the planes on either side of its own."""
    reach = PLANES // 2 if blocks.shape[1] > 1 else 0
    pads: list[Shape] = [(0, 0), (reach, reach), *((0, max(SIDE - n, 0)) for n in blocks.shape[2:])]
    padded = np.pad(blocks, pads, constant_values=np.nan)
    starts = (spread(n - SIDE + 1, round(n / SIDE)) for n in padded.shape[2:])
    places = itertools.product(*map(range, blocks.shape[:2]), *starts)
    tiles = [padded[k, z : z + 2 * reach + 1, y : y + SIDE, x : x + SIDE] for k, z, y, x in places]
    chosen = informative(np.array([tile[reach] for tile in tiles]), _TILES * SIDE**2)
    return np.array([tiles[k] for k in chosen])


def is_too_dark_for(psf: Psf, planes: Array, variance: Array) -> bool:
    """`planes` are the light above the background, and NaN where it was not measured."""
    widths, missing = np.array(measure_fwhm(psf)), np.isnan(planes)
    margin = min(round(3 * widths[-1]), 60)
    shape = tuple(scipy.fft.next_fast_len(n + 2 * margin, True) for n in planes.shape[1:])
    pads = [
        (0, 0),
        *((margin, k - n - margin) for k, n in zip(shape, planes.shape[1:], strict=True)),
    ]
    inside = (slice(None), *(slice(margin, margin + n) for n in planes.shape[1:]))

    def filtered(values: Array, gain: Array) -> Array:
        padded = np.pad(np.nan_to_num(values).astype(np.float32), pads, "symmetric")
        return scipy.fft.irfft2(scipy.fft.rfft2(padded) * gain, shape)[inside]

    passed, gaussian = (
        scipy.fft.rfft2(wrapped_kernel(kernel / kernel.sum(), shape, np.float32))
        for kernel in (psf, from_fwhm(np.minimum(_WIDER * widths, 150), profile="gaussian"))
    )
    gain = gaussian * passed.conj() / (np.abs(passed) ** 2 + 1e-8)
    squares = scipy.fft.irfft2(gain, shape) ** 2
    # Where there are hardly any photons, their number says too little of their variance.
    sigma = np.sqrt(np.maximum(filtered(variance, scipy.fft.rfft2(squares)), 0) + squares.max())
    dark = filtered(planes, gain) < -_SIGMAS * sigma
    if missing.any():  # A gap counts as no light, so what lies beside it proves nothing.
        dark &= ~ndimage.maximum_filter(missing, margin | 1, axes=(1, 2))
    return bool(dark.mean() > _SHARE)
