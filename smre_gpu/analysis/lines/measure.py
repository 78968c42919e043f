"""Every line of a recording, in each of its channels and frames."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from typing import NamedTuple

import numpy as np

from smre_gpu.analysis.lines.band import Band
from smre_gpu.analysis.lines.profile import LineProfile, Profiler, UnmeasuredError, with_restored
from smre_gpu.analysis.objects.table import Table, joined
from smre_gpu.backend.devices import worthwhile_device
from smre_gpu.calibration.channel import Channel
from smre_gpu.calibration.crosstalk.mixing import settle_mixing
from smre_gpu.core import progress
from smre_gpu.core.errors import InputError
from smre_gpu.core.notes import Note, caution, once, told_once
from smre_gpu.core.options import Options
from smre_gpu.core.recording import Recording
from smre_gpu.io.rois import Roi
from smre_gpu.pipeline.deconvolve import run
from smre_gpu.pipeline.plan import effort, workload


class Line(NamedTuple):
    band: Band
    name: str = ""
    time: int | None = None
    """`None` stands for all frames."""
    plane: int | None = None
    """`None` stands for the one with most light."""


class Traced(NamedTuple):
    line: Line
    channel: int
    time: int
    profile: LineProfile


@dataclass(frozen=True, eq=False)
class Lines:
    each: Sequence[Traced]
    notes: tuple[Note, ...]

    @property
    def profiles(self) -> Table:
        """A row for each step along each line."""
        tables = []
        for own in self.each:
            lead = {"time": own.time, "channel": own.channel, "name": own.line.name}
            rows = len(own.profile.table["distance"])
            tables.append(own.profile.table | {k: np.full(rows, v) for k, v in lead.items()})
        return joined(tables)

    @property
    def table(self) -> Table:
        """A row for each line. Lengths are in pixels, and in nanometres where those are known."""
        rows = []
        for line, channel, time, found in self.each:
            lengths = {"length": found.length, "width": line.band.width}
            for name in ("period", "fwhm", "own_fwhm"):
                ends = astuple(own) if (own := getattr(found, name)) else [np.nan] * 3
                lengths |= {
                    f"{name}{{}}{k}": v for k, v in zip(("", "_low", "_high"), ends, strict=True)
                }
            lead = {"time": time, "channel": channel, "name": line.name, "plane": found.plane}
            row = lead | {"peaks": len(found.peaks["distance"])}
            for unit, step in (("_nm", found.pixel_nm or np.nan), ("_px", 1.0)):
                row |= {
                    (k if "{" in k else k + "{}").format(unit): step * v for k, v in lengths.items()
                }
            rows.append(row)
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def lines_of(
    rois: Sequence[Roi], recording: Recording, width: float | None, plane: int | None
) -> tuple[list[Line], list[Note]]:
    """Each has the width and the slice with which it was drawn, unless those are given."""
    lines, notes = [], []
    for roi in rois:
        time, own = roi.position_in(recording)
        try:
            band = Band.of(roi.points, roi.width if width is None else width)
        except InputError as error:
            notes.append(_left_out(roi.name, error))
        else:
            lines.append(Line(band, roi.name, time, own if plane is None else plane))
    return lines, notes


def _left_out(name: str, why: Exception) -> Note:
    return caution("line left out", f"the line {name} has no row: {why}")


def measure_lines(recording: Recording, options: Options, lines: Sequence[Line]) -> Lines:
    numbers, mixing = options.channels_of(recording), settle_mixing(recording, options)
    if not options.read.channel:
        numbers = [k for k in numbers if recording.optics_of(k).kind != "transmitted"] or numbers
    traced, notes = list[Traced](), dict[int, list[Note]]()
    for number, (start, stop) in zip(numbers, progress.portions(len(numbers)), strict=True):
        channel = Channel.of(recording, number, options, cautious=False, mixing=mixing)
        with progress.portion(start / 2, stop / 2):
            for time, profiler in Profiler.by_time(channel):
                notes.setdefault(number, []).extend(profiler.notes)
                for line in (line for line in lines if line.time in (None, time)):
                    line = line._replace(band=profiler.on_its_pixels(line.band))
                    try:
                        traced.append(
                            Traced(line, number, time, profiler.along(line.band, line.plane))
                        )
                    except UnmeasuredError as error:
                        if len(lines) == 1:
                            raise
                        notes[number].append(_left_out(line.name, error))
    if not traced:
        raise InputError("none of its lines could be measured; check that they were drawn on it")
    device = worthwhile_device(options.device, effort(workload(recording, options)[1], options))
    with progress.portion(0.5, 1):
        result = run(recording, options, device=device)
    channels, times = options.channels_of(recording), options.part.times_in(recording)
    shape = len(times), len(channels), -1, *recording.volume_shape[-2:]
    restored, each = np.asarray(result.source().image).reshape(shape), []
    told = once([*told_once(notes), *result.warnings])
    for own in traced:
        plane = restored[times.index(own.time), channels.index(own.channel), own.profile.plane]
        table = with_restored(own.profile.table, own.line.band, plane)
        each.append(own._replace(profile=replace(own.profile, table=table, notes=told)))
    return Lines(each, told)
