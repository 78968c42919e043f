"""`measure`: the objects that the raw photons prove, each with an interval."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import get_args

import numpy as np

from smre_gpu import progress
from smre_gpu.analysis.counts import model_for_fits, usable
from smre_gpu.analysis.objects.census import take_census
from smre_gpu.analysis.objects.field import Field
from smre_gpu.analysis.objects.neighbours import Space
from smre_gpu.analysis.objects.regions import Regions
from smre_gpu.analysis.objects.shapes import Blur
from smre_gpu.analysis.objects.table import Table, columns, joined, of_rows, with_nanometres
from smre_gpu.analysis.psf_error import PsfError
from smre_gpu.arrays import Array, three_axes
from smre_gpu.calibration.channel import Channel
from smre_gpu.errors import InputError
from smre_gpu.io.microscope import Microscope
from smre_gpu.model.lengths import Length
from smre_gpu.model.noise import Noise, Validity
from smre_gpu.model.notes import Note, caution, told_once, warnings_among
from smre_gpu.model.recording import Recording
from smre_gpu.model.request import Request
from smre_gpu.psf.arrays import Psf, measure_fwhm

_CROWDED = 0.05
"""With over this share of the objects' light in crowds, a count draws a warning."""


@dataclass(frozen=True, eq=False)
class Measurement:
    table: Table = field(repr=False)
    """Columns by name, with a row for each object. `pandas.DataFrame` takes it."""
    confidence: float
    noise: tuple[Noise, ...]
    psf: tuple[Psf, ...] = field(repr=False)
    """Both have an entry for each channel that was measured."""
    validity: Validity
    notes: tuple[Note, ...]
    microscope: Microscope | None = field(default=None, repr=False)
    """The PSFs and the noise that were used."""
    regions: Table = field(default_factory=dict, repr=False)
    """A row for each region, if any were given: its size, its count and their density."""
    association: Table = field(default_factory=dict, repr=False)
    """A row for each two channels: the share of the first's objects that have one of the second's
    nearby, beside what chance would give."""
    crowded: tuple[float, ...] = ()
    """For each channel, the share of the objects' light in crowds that could not be counted."""

    @property
    def warnings(self) -> tuple[Note, ...]:
        return warnings_among(self.notes)

    def __len__(self) -> int:
        return len(self.table["kind"])


def measure_recording(
    recording: Recording,
    request: Request,
    labels: Array | None = None,
    within: Length | None = None,
) -> Measurement:
    if not {"Y", "X"} <= set(recording.space) or min(recording.volume_shape[-2:]) < 2:
        raise InputError("objects can be measured only in images with both a y and an x axis")
    if within is not None and not within.in_pixels and "X" not in recording.spacing:
        raise InputError("the file gives no pixel size; add --pixel-size, or give --within in px")
    regions = None if labels is None else Regions.of(labels, recording, request.part)
    numbers, parts = request.channels_of(recording), []
    for number, share in zip(numbers, progress.portions(len(numbers)), strict=True):
        with progress.portion(*share):
            parts.append(_of_channel(Channel.of(recording, number, request, cautious=False)))
    table, times = joined([part.table for part in parts]), request.part.times_in(recording)
    space, by_region, association = _space(recording, request, regions), {}, {}
    if regions is not None:
        table["region"] = regions.at(_places(table))
        by_region = _counted(table, regions, recording, times, numbers)
    if len(numbers) > 1:
        reach = max(measure_fwhm(part.psf[0])[-1] for part in parts)
        if within is not None:
            reach = within.value / (1 if within.in_pixels else recording.spacing["X"])
        table |= _neighbours(table, space)
        association = _associations(table, space, reach, times, numbers, request.confidence)
    return Measurement(
        _finished(_in_the_whole(table, recording, request), recording),
        request.confidence,
        tuple(part.noise[0] for part in parts),
        tuple(part.psf[0] for part in parts),
        max((part.validity for part in parts), key=get_args(Validity).index),
        tuple(told_once({k: part.notes for k, part in zip(numbers, parts, strict=True)})),
        Microscope(tuple(c for part in parts if part.microscope for c in part.microscope.channels)),
        _finished(by_region, recording),
        _finished(association, recording),
        tuple(part.crowded[0] for part in parts),
    )


def _of_channel(channel: Channel) -> Measurement:
    model, notes = model_for_fits(channel)
    layout, confidence, noise = model.layout, model.settings.confidence, model.noise
    assert model.psf is not None
    steps, images = model.settings.spacing or (1, 1), model.images(channel.volumes)
    blur = Blur(model.psf.reshape(three_axes(model.psf.shape, 1)), steps[-1] / steps[-2])
    tables, light, of_psf = [], np.zeros(2), PsfError.of(model.calibration)
    chosen = [(time, plane) for time in channel.times for plane in range(layout.count)]
    for (time, plane), share in zip(chosen, progress.portions(len(chosen)), strict=True):
        raw = images[time * layout.count + plane][tuple(slice(0, n) for n in layout.shape)]
        data, of_pixels = usable(raw, model)
        with progress.portion(*share):
            volume = data.reshape(three_axes(raw.shape, 1))
            census = take_census(
                Field(
                    volume, model.units.poisson, noise.flicker, blur, of_psf.excess(blur.widths[2])
                ),
                confidence,
            )
        table, rows = columns(census, blur, of_psf, confidence), len(census.objects)
        table["z"] += plane
        notes, light = notes + of_pixels, np.add(light, (census.uncounted, census.counted))
        tables.append(
            {"time": np.full(rows, time), "channel": np.full(rows, channel.number)} | table
        )
    table = joined(tables)
    for axis, pixels in channel.shift.items():
        table[axis.lower()] -= pixels
    crowded = float(light[0] / max(light.sum(), 1e-30))
    if crowded:
        text = (
            f"{crowded:.0%} of the objects' light lies in filaments or crowds that cannot be "
            "counted; each is one row of the kind other"
        )
        notes.append(Note("crowds", text, "warning" if crowded > _CROWDED else "note"))
    if not model.units.poisson:
        table |= {k: model.units.scale * table[k] for k in table if k.startswith("photons")}
    if layout.count > 1:
        text = "the PSF has no depth, so an object has a row in each plane that shows it"
        text += "; give its axial width too"
        notes.append(caution("psf has no depth", text))
    used = (
        (noise.noise,),
        (model.psf,),
        noise.validity,
        tuple(notes),
        Microscope((model.calibration,)),
    )
    return Measurement(table, confidence, *used, crowded=(crowded,))


def _places(table: Table) -> Array:
    return np.transpose([table[axis] for axis in "zyx"])


def _space(recording: Recording, request: Request, regions: Regions | None) -> Space:
    """Where a voxel's side is not known, it counts as that along x."""
    unit = recording.spacing.get("X")
    steps = [recording.spacing.get(axis, unit) / unit if unit else 1 for axis in "ZYX"]
    shape = three_axes(request.part.field_of(recording).volume_shape, 1)
    return Space(shape, np.array(steps), regions)


def _counted(
    table: Table,
    regions: Regions,
    recording: Recording,
    times: Sequence[int],
    numbers: Sequence[int],
) -> Table:
    tables, rows = [], len(regions.sizes[0])
    for time, number in itertools.product(times, numbers):
        own = table["region"][(table["time"] == time) & (table["channel"] == number)]
        lead = {"time": np.full(rows, time), "channel": np.full(rows, number)}
        tables.append(lead | regions.counted(own, recording))
    return joined(tables)


def _neighbours(table: Table, space: Space) -> Table:
    """NaN and -1 stand where no other channel has an object."""
    places, channels = _places(table), table["channel"]
    distances, owners = np.full(len(places), np.nan), np.full(len(places), -1)
    for time, number in {*zip(table["time"].tolist(), channels.tolist(), strict=True)}:
        own, others = (
            (table["time"] == time) & same for same in (channels == number, channels != number)
        )
        if others.any():
            distances[own], nearest = space.nearest(places[own], places[others])
            owners[own] = channels[others][nearest]
    return {"neighbour": distances, "neighbour_channel": owners}


def _associations(
    table: Table,
    space: Space,
    within: float,
    times: Sequence[int],
    numbers: Sequence[int],
    confidence: float,
) -> Table:
    rows, places = [], _places(table)
    for time, pair in itertools.product(times, itertools.permutations(numbers, 2)):
        both = (places[(table["time"] == time) & (table["channel"] == k)] for k in pair)
        found = space.association(next(both), next(both), within)
        lead = {"time": time, "channel": pair[0], "neighbour_channel": pair[1], "within": within}
        # Two channels are asked both ways round, so each way gets half of the chance of an error.
        rows.append(lead | found | {"associated": int(found["p_value"] <= (1 - confidence) / 2)})
    return of_rows(rows)


def _in_the_whole(table: Table, recording: Recording, request: Request) -> Table:
    """Places count from the corner of the uncropped image, and on the stage where it is known."""
    box = request.part.box_in(recording)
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
