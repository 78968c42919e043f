"""`measure`: the objects that the raw photons prove, each with an interval."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import get_args

import numpy as np

from smre_gpu.analysis.counts import model_for_fits, too_wide, usable, with_depth
from smre_gpu.analysis.objects.detection import detect_objects
from smre_gpu.analysis.objects.field import Field, Leaked
from smre_gpu.analysis.objects.limits import DetectionLimits, limits_on
from smre_gpu.analysis.objects.neighbours import Space, associations_in, neighbours_in
from smre_gpu.analysis.objects.shapes import PsfModel
from smre_gpu.analysis.objects.table import (
    SHARE_NARROWER,
    Table,
    columns,
    in_crowds,
    joined,
    narrower_than,
    not_undone,
    outside,
    positions_in,
    too_dense,
    with_nanometres,
)
from smre_gpu.analysis.psf_error import PsfError
from smre_gpu.analysis.regions import Drawn, Regions
from smre_gpu.calibration.channel import Channel
from smre_gpu.calibration.crosstalk.mixing import settle_mixing
from smre_gpu.calibration.model import ChannelModel
from smre_gpu.core import progress
from smre_gpu.core.arrays import Array, three_axes
from smre_gpu.core.errors import InputError
from smre_gpu.core.lengths import Length
from smre_gpu.core.noise import Noise, Validity
from smre_gpu.core.notes import Note, caution, told_once, warnings_among
from smre_gpu.core.options import Options
from smre_gpu.core.recording import Recording
from smre_gpu.io.microscope import Microscope
from smre_gpu.psf.arrays import Psf, measure_fwhm

_FAR_NARROWER = 1.3
"""A PSF gives way to an estimate where many objects are so many times narrower than it."""


@dataclass(frozen=True, eq=False)
class Measurement:
    """What `measure` found.

    Attributes
    ----------
    table : dict of ndarray
        Columns by name, with a row for each object. `pandas.DataFrame` takes it.
    confidence : float
        The chance that each interval holds the truth.
    noise : sequence of Poisson or Gaussian
        The noise model of each channel that was measured.
    psf : sequence of ndarray
        The PSF of each.
    validity : str
        How far the confidence holds: `"exact"`, `"approximate"`, or `"void"` for not at all.
    notes : sequence of Note
        What was assumed, changed or noticed. Each is text with a `code` and a `severity`.
    microscope : Microscope or None
        The PSFs and the noise that were used.
    regions : dict of ndarray
        A row for each region, if any were given: its size, its count and their density.
    association : dict of ndarray
        A row for each two channels: the share of the first's objects that have one of the second's
        nearby, beside what chance would give.
    crowded : sequence of float
        For each channel, the share of the objects' photons in crowds that could not be counted.
    detection : sequence of DetectionLimits
        For each channel, how near its objects lie to the detection limit.
    crosstalk : ndarray
        The matrix of bleed-through that was allowed for.
    drift : ndarray
        For a steadied movie, how many pixels each frame lay off along y and x.

    Examples
    --------
    >>> import numpy as np
    >>> import smre_gpu
    >>> len(smre_gpu.measure(np.random.default_rng(0).poisson(2, (48, 48)), fwhm=3))
    0
    """

    table: Table = field(repr=False)
    confidence: float
    noise: tuple[Noise, ...]
    psf: tuple[Psf, ...] = field(repr=False)
    validity: Validity
    notes: tuple[Note, ...]
    microscope: Microscope | None = field(default=None, repr=False)
    regions: Table = field(default_factory=dict, repr=False)
    association: Table = field(default_factory=dict, repr=False)
    crowded: tuple[float, ...] = ()
    detection: tuple[DetectionLimits, ...] = field(default=(), repr=False)
    crosstalk: Array = field(default=None, repr=False)
    drift: Array = field(default=None, repr=False)

    @property
    def warnings(self) -> tuple[Note, ...]:
        return warnings_among(self.notes)

    def __len__(self) -> int:
        return len(self.table["kind"])


def measure_recording(
    recording: Recording,
    options: Options,
    drawn: Drawn | None = None,
    within: Length | None = None,
) -> Measurement:
    if not {"Y", "X"} <= set(recording.space) or min(recording.volume_shape[-2:]) < 2:
        raise InputError("objects can be measured only in images with both a y and an x axis")
    if within is not None and not within.in_pixels and "X" not in recording.spacing:
        raise InputError("the file gives no pixel size; add `pixel_size`, or give `within` in px")
    regions = {} if drawn is None else Regions.by_time(drawn, recording, options.part)
    numbers, parts, mixing = options.channels_of(recording), [], settle_mixing(recording, options)
    for number, share in zip(numbers, progress.portions(len(numbers)), strict=True):
        with progress.portion(*share):
            channel = Channel.of(recording, number, options, cautious=False, mixing=mixing)
            parts.append(_of_channel(channel, regions))
    table, times = joined([part.table for part in parts]), options.part.times_in(recording)
    space, association = _space(recording, options), {}
    if len(numbers) > 1:
        reach = max(measure_fwhm(part.psf[0])[-1] for part in parts)
        if within is not None:
            reach = within.value / (1 if within.in_pixels else recording.spacing["X"])
        table |= neighbours_in(table, space)
        spaces = {time: replace(space, regions=regions.get(time)) for time in times}
        association = associations_in(table, spaces, reach, numbers, options.confidence)
    return Measurement(
        _finished(_in_the_whole(table, recording, options), recording),
        options.confidence,
        tuple(part.noise[0] for part in parts),
        tuple(part.psf[0] for part in parts),
        max((part.validity for part in parts), key=get_args(Validity).index),
        tuple(told_once({k: part.notes for k, part in zip(numbers, parts, strict=True)})),
        Microscope(tuple(c for part in parts if part.microscope for c in part.microscope.channels)),
        _finished(joined([part.regions for part in parts]), recording),
        _finished(association, recording),
        tuple(part.crowded[0] for part in parts),
        tuple(part.detection[0] for part in parts),
        mixing.matrix,
        parts[0].drift,
    )


def _of_channel(channel: Channel, regions: Mapping[int, Regions]) -> Measurement:
    model, notes = model_for_fits(channel)
    if (doubt := too_wide(channel, model)) and model.psf is not None:
        blind, given = channel.estimating(), measure_fwhm(model.psf)
        found, widths = _with_model(blind, *model_for_fits(blind), regions)
        narrower = np.sum(_FAR_NARROWER * widths[:, -len(given) :] < given, axis=0)
        if narrower.max() > SHARE_NARROWER * len(widths):
            told = caution(doubt.code, f"{doubt}; it was measured with that estimate instead")
            return replace(found, notes=(told, *found.notes))
    return _with_model(channel, model, notes, regions)[0]


def _with_model(
    channel: Channel, model: ChannelModel, notes: list[Note], regions: Mapping[int, Regions]
) -> tuple[Measurement, Array]:
    """Also gives the widths of the objects' images."""
    model, of_depth = with_depth(channel, model)
    confidence, noise, units = model.options.confidence, model.noise, model.units
    kernel = model.imaging(0).psf
    assert kernel is not None
    steps = model.options.spacing or (1, 1)
    psf = PsfModel(
        kernel.reshape(three_axes(kernel.shape, 1)), steps[-1] / steps[-2], model.depth_psf
    )
    of_psf, intensity, detection = PsfError.of(model.calibration), np.zeros(2), DetectionLimits()
    tables, by_region, widths = [], [], []
    for time, share in zip(channel.times, progress.portions(len(channel.times)), strict=True):
        observed, of_pixels = usable(model, channel.recording, time)
        volume, leak = observed.data.reshape(three_axes(model.shape, 1)), None
        if model.leak is not None:
            leak = Leaked(observed.background.reshape(volume.shape), model.leak.excess)
            volume = volume - leak.intensity
        excess = of_psf.excess(psf.widths[2])
        own = Field(volume, observed.poisson, noise.flicker, psf, excess, leak)
        with progress.portion(*share):
            detected = detect_objects(own, confidence)
        table = columns(detected, psf, of_psf, confidence)
        for axis, pixels in channel.shift.items():
            table[axis.lower()] -= pixels
        counted: Table = {}
        if (cells := regions.get(time)) is not None:
            table["region"] = cells.at(positions_in(table))
            levels = cells.means_of(detected.background + own.leak_at(1))
            counted = cells.counted(positions_in(table), own.filled[1], channel.recording)
            counted["limit_photons"] = limits_on(own, levels, detected.threshold)
            notes += cells.notes
        scale = 1 if units.poisson else units.scale
        tables.append(_led(table, time, channel.number, scale))
        by_region.append(_led(counted, time, channel.number, scale))
        notes += of_pixels + ([] if any(of_psf.width) else narrower_than(psf, detected))
        notes += too_dense(own, detected)
        intensity += detected.uncounted, detected.counted
        detection += DetectionLimits.of(own, detected)
        widths.append(psf.total_widths(detected.objects[~detected.shapeless]))
    crowded, table = float(intensity[0] / max(intensity.sum(), 1e-30)), joined(tables)
    notes += in_crowds(crowded) + outside(table) + not_undone(channel)
    found = Measurement(
        table,
        confidence,
        (noise.noise,),
        (kernel,),
        noise.validity,
        (*notes, *of_depth),
        Microscope((model.calibration,)),
        joined(by_region),
        crowded=(crowded,),
        detection=(detection,),
        drift=model.alignment.path,
    )
    return found, np.vstack(widths)


def _led(table: Table, time: int, number: int, scale: float) -> Table:
    """`scale` brings light that is not photons back to the image's units."""
    if not table:
        return table
    rows = len(next(iter(table.values())))
    lead = {"time": np.full(rows, time), "channel": np.full(rows, number)}
    return lead | {k: scale * column if "photons" in k else column for k, column in table.items()}


def _space(recording: Recording, options: Options) -> Space:
    """Where a voxel's side is not known, it counts as that along x."""
    unit = recording.spacing.get("X")
    steps = [recording.spacing.get(axis, unit) / unit if unit else 1 for axis in "ZYX"]
    shape = three_axes(options.part.field_of(recording).volume_shape, 1)
    return Space(shape, np.array(steps))


def _in_the_whole(table: Table, recording: Recording, options: Options) -> Table:
    """Positions count from the corner of the uncropped image, and on the stage if it is known."""
    box = options.part.box_in(recording)
    table = table | {a.lower(): table[a.lower()] + (span.start or 0) for a, span in box.items()}
    return table | {
        f"stage_{axis.lower()}_um": recording.position[axis]
        + recording.spacing[axis] * table[axis.lower()]
        for axis in "YX"
        if {"Y", "X"} <= set(recording.position) & set(recording.spacing)
    }


def _finished(table: Table, recording: Recording) -> Table:
    axes = {"time": "T", "channel": "C", "z": "Z", "z_error": "Z"}
    kept = {k: column for k, column in table.items() if axes.get(k, "X") in recording.axes}
    return with_nanometres(kept, recording.spacing)
