"""The light along a line, with what the raw photons prove of its peaks and its period."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage, special

from smre_gpu.analysis.counts import model_for_fits, too_wide, usable
from smre_gpu.analysis.lines.band import Band, Sums
from smre_gpu.analysis.lines.peaks import Peaks, fitted_peaks, plain_fit
from smre_gpu.analysis.lines.period import period_of
from smre_gpu.analysis.objects.table import Table
from smre_gpu.analysis.psf_error import PsfError
from smre_gpu.calibration.channel import Channel
from smre_gpu.calibration.model import ChannelModel
from smre_gpu.core.arrays import Array, three_axes
from smre_gpu.core.errors import InputError
from smre_gpu.core.microscope import Interval
from smre_gpu.core.noise import Flicker
from smre_gpu.core.notes import Note, once, warnings_among
from smre_gpu.physics.units import Units
from smre_gpu.psf.arrays import FWHM_PER_SIGMA, measure_fwhm

_FEWEST_STEPS = 3
_BY_HAND = 0.005
"""The relative standard error of the length of a curve that was drawn."""
_LENGTHS = "distance", "distance_error", "fwhm", "fwhm_low", "fwhm_high"


class UnmeasuredError(InputError):
    """A line lies outside the image, or on pixels that were left out."""


@dataclass(frozen=True, eq=False)
class LineProfile:
    """What `line_profile` found.

    Lengths are in pixels along x. Columns have a twin in nanometres where the pixel size is known.
    Each interval has a `value`, a `low` and a `high`.

    Attributes
    ----------
    table : dict of ndarray
        A row for each step along the line: the mean across the band, raw with its interval, and
        restored, in the image's units.
    peaks : dict of ndarray
        A row for each peak: its position, and its own width without the PSF.
    period : Interval or None
        `None` unless one is significant.
    confidence : float
        The chance that each interval holds the truth.
    plane : int
        The one that was measured.
    pixel_nm : float or None
        The pixel size along x, if it is known.
    notes : sequence of Note
        What was assumed, changed or noticed. Each is text with a `code` and a `severity`.
    length : float
        That of the line.
    fwhm : Interval or None
        The width of its highest peak, from a plain Gaussian fit to the raw profile.
    own_fwhm : Interval or None
        The same peak's width without the PSF.

    Examples
    --------
    >>> import numpy as np
    >>> import smre_gpu
    >>> counts = np.random.default_rng(0).poisson(9, (32, 64))
    >>> found = smre_gpu.line_profile(counts, (16, 2), (16, 60), width=5, fwhm=3)
    >>> round(found.length), found.period
    (58, None)
    """

    table: Table = field(repr=False)
    peaks: Table = field(repr=False)
    period: Interval | None
    confidence: float
    plane: int
    pixel_nm: float | None
    notes: tuple[Note, ...]
    length: float = 0.0
    fwhm: Interval | None = None
    own_fwhm: Interval | None = None

    @property
    def warnings(self) -> tuple[Note, ...]:
        return warnings_among(self.notes)


def raw_columns(
    band: Band, data: Array, units: Units, flicker: Flicker | None, confidence: float
) -> Table:
    """From a plane in noise units."""
    sums = band.sums(data)
    low, high = sums.interval(units.poisson, _inflation(band, flicker, 1), confidence)
    values = (units.specimen(a) for a in (sums.means, low, high))
    table = {"distance": sums.positions, **dict(zip("yx", band.at(sums.positions), strict=True))}
    return table | dict(zip(("raw", "raw_low", "raw_high"), values, strict=True))


def with_restored(table: Table, band: Band, restored: Array) -> Table:
    own = band.sums(restored)
    return table | {"restored": np.interp(table["distance"], own.positions, own.means)}


@dataclass(frozen=True, eq=False)
class Profiler:
    """One channel at one time point, along any line."""

    channel: Channel
    model: ChannelModel
    volume: Array
    """In noise units, along z, y and x."""
    leak: Array | None
    notes: tuple[Note, ...]

    @classmethod
    def by_time(cls, channel: Channel) -> Iterator[tuple[int, "Profiler"]]:
        if not channel.recording.space.endswith("YX"):
            raise InputError("a line can be drawn only in images with both a y and an x axis")
        model, notes = model_for_fits(channel)
        notes += [doubt] if channel.has_kept_psf and (doubt := too_wide(channel, model)) else []
        count, shape = model.layout.count, three_axes(model.layout.outer, 1)
        for time in channel.times:
            parts = [usable(model, channel.recording, time * count + k) for k in range(count)]
            volume, leak = np.reshape([observed.data for observed, _ in parts], shape), None
            if model.leak is not None:
                leak = np.reshape([observed.background for observed, _ in parts], shape)
            found = once([*notes, *(note for _, own in parts for note in own)])
            yield time, cls(channel, model, volume, leak, found)

    def on_its_pixels(self, band: Band) -> Band:
        steps = self.channel.options.spacing or (1, 1)
        return replace(band, aspect=steps[-1] / steps[-2] if len(steps) > 1 else 1)

    def along(self, band: Band, plane: int | None) -> LineProfile:
        """Its table still lacks the restored light. The band lies on the first channel."""
        model, volume, shift = self.model, self.volume, self.channel.shift
        band, confidence = self.on_its_pixels(band), model.options.confidence
        moved = band.moved(shift.get("Y", 0), shift.get("X", 0))
        if plane is None:
            plane = int(np.argmax([moved.sums(data).totals.sum() for data in volume]))
        if not (isinstance(plane, int | np.integer) and 0 <= plane < len(volume)):
            raise InputError(f"there is no plane {plane}; they are numbered 0 to {len(volume) - 1}")
        sums, units, flicker = self._sums(moved, plane), model.units, model.noise.flicker
        transfer, width = self._transfer(band, plane)
        inflation = _inflation(band, flicker, round(width))
        sigmas = -special.ndtri((1 - confidence) / 2)
        level = np.maximum(ndimage.uniform_filter1d(sums.means, 5), 1e-3) if units.poisson else 1
        variances = inflation * (level * sums.pixels + sums.leaked)
        threshold = -special.ndtri((1 - confidence) / len(sums.positions))
        peaks = fitted_peaks(sums, units.poisson, inflation, transfer, width, threshold)
        table = raw_columns(moved, volume[plane], units, flicker, confidence)
        table |= dict(zip("yx", band.at(sums.positions), strict=True))
        found = _peak_columns(peaks, band, PsfError.of(model.calibration), width, sigmas)
        # A peak that an end of the line cuts may be any slope, and so is not reported.
        ends = np.abs(found["distance"] - sums.positions[[[0], [-1]]]).min(axis=0)
        whole = ends > np.hypot(found["fwhm"], width) / 2
        table["fit"], widths = np.full(len(sums.positions), np.nan), list[Interval]()
        period = period_of(sums, variances, transfer, confidence)
        # Of many faint rings, those that stand out alone are the ones that noise has sharpened.
        if whole.sum() > (band.length / period.value / 2 if period else 0):
            plain, fit = plain_fit(sums, variances, peaks, width)
            table["fit"] = table["raw"] + units.scale * (fit - sums.means)
            heights = np.interp(found["distance"], sums.positions, fit)
            widths = _widths_of(
                int(np.where(whole, heights, -np.inf).argmax()), plain, found, sigmas
            )
        found = {name: column[whole] for name, column in found.items()}
        step = self.channel.recording.spacing.get("X")
        table, found = (
            own | {f"{k}_nm": 1000 * step * own[k] for k in _LENGTHS if step and k in own}
            for own in (table, found)
        )
        size = step and 1000 * step
        if period is not None and len(band.points) > 2:
            low, high = np.hypot(
                [period.value - period.low, period.high - period.value],
                sigmas * _BY_HAND * period.value,
            )
            period = Interval(period.value, period.value - float(low), period.value + float(high))
        return LineProfile(
            table, found, period, confidence, plane, size, self.notes, band.length, *widths
        )

    def _sums(self, band: Band, plane: int) -> Sums:
        sums = band.sums(data := self.volume[plane])
        if len(sums.positions) < _FEWEST_STEPS:
            raise UnmeasuredError("hardly any pixel along the line was measured; draw it elsewhere")
        if self.leak is None or (leak := self.model.leak) is None:
            return sums
        totals = band.sums(np.where(np.isnan(data), np.nan, self.leak[plane])).totals
        added = (
            (1 + leak.excess) * totals if self.model.units.poisson else leak.excess * sums.pixels
        )
        return replace(sums, totals=sums.totals - totals, leaked=added)

    def _transfer(self, band: Band, plane: int) -> tuple[Callable[[Array], Array], float]:
        """The contrast by frequency of the PSF summed across the band, and the PSF's width."""
        varying = self.model.depth_psf
        whole = self.model.psf if varying is None else varying.at(varying.planes[plane])
        assert whole is not None
        psf = whole if whole.ndim == 2 else whole[len(whole) // 2]
        y, x = (np.arange(n) - n // 2 for n in psf.shape)
        offsets = [((x + 1j * y[:, None] / band.aspect) / way).real for way in band.directions]
        weights = psf.ravel() / psf.sum() / len(offsets)

        def transfer(frequencies: Array) -> Array:
            return sum(np.exp(-2j * np.pi * np.outer(frequencies, a)) @ weights for a in offsets)

        return transfer, measure_fwhm(psf)[-1]


def _widths_of(peak: int, plain: Peaks, found: Table, sigmas: float) -> list[Interval]:
    """That of the plain fit, and that without the PSF."""
    variance, error = plain.values[peak, 2], plain.errors[peak, 2]
    factors = np.exp(np.array([0, -1, 1]) * min(sigmas * error / variance / 2, 10))
    own = [found[name][peak] for name in ("fwhm", "fwhm_low", "fwhm_high")]
    return [Interval(*map(float, a)) for a in (FWHM_PER_SIGMA * variance**0.5 * factors, own)]


def _peak_columns(peaks: Peaks, band: Band, of_psf: PsfError, width: float, sigmas: float) -> Table:
    positions = peaks.values[:, 1]
    widths = of_psf.width_interval(peaks.values[:, 2], peaks.errors[:, 2], width, sigmas)
    table = {"distance": positions, "distance_error": sigmas * peaks.errors[:, 1]}
    table |= dict(zip("yx", band.at(positions), strict=True))
    return table | dict(zip(("fwhm", "fwhm_low", "fwhm_high"), widths, strict=True))


def _inflation(band: Band, flicker: Flicker | None, length: int) -> float:
    """For a sum over so many steps. It goes by how far that sum reaches along a scan line."""
    if flicker is None:
        return 1.0
    ways = np.abs([band.directions.real, band.directions.imag]).mean(axis=1)
    along, across = ways[:: 1 if flicker.axis == "x" else -1]
    return flicker.inflation(max(round(1 / max(along / max(length, 1), across / band.width)), 1))
