"""The light along a line, with what the raw photons prove of its peaks and its period."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage, special

from smre_gpu.analysis.counts import model_for_fits, too_wide, usable
from smre_gpu.analysis.lines.band import Band
from smre_gpu.analysis.lines.peaks import Peaks, fitted_peaks
from smre_gpu.analysis.lines.period import period_of
from smre_gpu.analysis.objects.table import Table
from smre_gpu.analysis.psf_error import PsfError
from smre_gpu.backend.devices import worthwhile_device
from smre_gpu.calibration.channel import Channel
from smre_gpu.calibration.crosstalk.mixing import settle_mixing
from smre_gpu.core.arrays import Array, three_axes
from smre_gpu.core.errors import InputError
from smre_gpu.core.microscope import Interval
from smre_gpu.core.noise import Flicker
from smre_gpu.core.notes import Note, once, warnings_among
from smre_gpu.core.options import Options
from smre_gpu.core.recording import Recording
from smre_gpu.physics.units import Units
from smre_gpu.pipeline.deconvolve import run
from smre_gpu.pipeline.plan import effort, workload
from smre_gpu.psf.arrays import measure_fwhm

_FEWEST_STEPS = 3
_LENGTHS = "distance", "distance_error", "fwhm", "fwhm_low", "fwhm_high"


@dataclass(frozen=True, eq=False)
class LineProfile:
    """Lengths are in pixels along x. Columns have a twin in nanometres where the size is known."""

    table: Table = field(repr=False)
    """A row for each step along the line: the mean across the band, raw with its interval, and
    restored, in the image's units."""
    peaks: Table = field(repr=False)
    """A row for each peak: its position, and its own width without the PSF."""
    period: Interval | None
    """`None` unless the raw photons prove one."""
    confidence: float
    plane: int
    pixel_nm: float | None
    notes: tuple[Note, ...]

    @property
    def warnings(self) -> tuple[Note, ...]:
        return warnings_among(self.notes)


def on_its_pixels(band: Band, channel: Channel) -> Band:
    recording, steps = channel.recording, channel.options.spacing or (1, 1)
    if not recording.space.endswith("YX"):
        raise InputError("a line can be drawn only in images with both a y and an x axis")
    band.require_inside(recording.volume_shape[-2:])
    return replace(band, aspect=steps[-1] / steps[-2] if len(steps) > 1 else 1)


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


def profile_of(channel: Channel, band: Band, plane: int | None) -> LineProfile:
    """Its table still lacks the restored light. The band is in register with the first channel."""
    (model, notes), shift = model_for_fits(channel), channel.shift
    notes += [doubt] if channel.has_kept_psf and (doubt := too_wide(channel, model)) else []
    start, end = ((y + shift.get("Y", 0), x + shift.get("X", 0)) for y, x in (band.start, band.end))
    moved = Band(start, end, band.width, band.aspect)
    layout, confidence = model.layout, model.options.confidence
    first = channel.times[0] * layout.count
    parts = [usable(model, channel.recording, first + k) for k in range(layout.count)]
    volume = np.reshape([observed.data for observed, _ in parts], three_axes(layout.outer, 1))
    if plane is None:
        plane = int(np.argmax([moved.sums(data).totals.sum() for data in volume]))
    if not (isinstance(plane, int | np.integer) and 0 <= plane < len(volume)):
        raise InputError(f"there is no plane {plane}; they are numbered 0 to {len(volume) - 1}")
    sums, units, flicker = moved.sums(volume[plane]), model.units, model.noise.flicker
    if len(sums.positions) < _FEWEST_STEPS:
        raise InputError("hardly any pixel along the line was measured; draw it elsewhere")
    if model.leak is not None:
        leak = np.reshape([observed.background for observed, _ in parts], volume.shape)[plane]
        totals = moved.sums(np.where(np.isnan(volume[plane]), np.nan, leak)).totals
        added = (
            (1 + model.leak.excess) * totals if units.poisson else model.leak.excess * sums.pixels
        )
        sums = replace(sums, totals=sums.totals - totals, leaked=added)
    assert model.psf is not None
    psf = model.psf if (varying := model.depth_psf) is None else varying.at(varying.planes[plane])
    psf = psf if psf.ndim == 2 else psf[len(psf) // 2]
    y, x = (np.arange(n) - n // 2 for n in psf.shape)
    offsets, width = band.along(y[:, None], x).real.ravel(), measure_fwhm(psf)[-1]

    def transfer(frequencies: Array) -> Array:
        """Of the PSF summed across the band."""
        return np.exp(-2j * np.pi * np.outer(frequencies, offsets)) @ psf.ravel() / psf.sum()

    inflation = _inflation(band, flicker, round(width))
    sigmas = -special.ndtri((1 - confidence) / 2)
    level = np.maximum(ndimage.uniform_filter1d(sums.means, 5), 1e-3) if units.poisson else 1
    threshold = -special.ndtri((1 - confidence) / len(sums.positions))
    peaks = fitted_peaks(sums, units.poisson, inflation, transfer, width, threshold)
    step = channel.recording.spacing.get("X")
    tables = (
        raw_columns(moved, volume[plane], units, flicker, confidence)
        | dict(zip("yx", band.at(sums.positions), strict=True)),
        _peak_columns(peaks, band, PsfError.of(model.calibration), width, sigmas),
    )
    table, found = (
        own | {f"{k}_nm": 1000 * step * own[k] for k in _LENGTHS if step and k in own}
        for own in tables
    )
    period = period_of(sums, inflation * (level * sums.pixels + sums.leaked), transfer, confidence)
    notes = list(dict.fromkeys([*notes, *(note for _, own in parts for note in own)]))
    return LineProfile(table, found, period, confidence, plane, step and 1000 * step, tuple(notes))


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
    way = band.course / abs(band.course)
    along, across = (abs(way.real), abs(way.imag))[:: 1 if flicker.axis == "x" else -1]
    return flicker.inflation(max(round(1 / max(along / max(length, 1), across / band.width)), 1))


def profile_with_restoration(
    recording: Recording, options: Options, band: Band, plane: int | None
) -> LineProfile:
    numbers = options.channels_of(recording)
    counts = {"channel": len(numbers), "time": len(options.part.times_in(recording))}
    for option, count in counts.items():
        if count > 1:
            raise InputError(
                f"a line is measured in one image; pick one of {count} with `{option}`"
            )
    mixing = settle_mixing(recording, options)
    channel = Channel.of(recording, numbers[0], options, cautious=False, mixing=mixing)
    band = on_its_pixels(band, channel)
    device = worthwhile_device(options.device, effort(workload(recording, options)[1], options))
    found, result = profile_of(channel, band, plane), run(recording, options, device=device)
    restored = np.asarray(result.source().image).reshape(-1, *recording.volume_shape[-2:])[
        found.plane
    ]
    notes = once([*found.notes, *result.warnings])
    return replace(found, table=with_restored(found.table, band, restored), notes=notes)
