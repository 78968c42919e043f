"""The objects of many files, as one table with its record."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from smre_gpu.analysis.measure import Measurement, measure_recording
from smre_gpu.analysis.objects.limits import DetectionLimits, unlike_counts
from smre_gpu.analysis.objects.table import Table
from smre_gpu.batch.discovery import Job
from smre_gpu.batch.opening import openers_of
from smre_gpu.batch.regions import label_files, labels_in
from smre_gpu.batch.workers import Workers
from smre_gpu.calibration.pooling import Pooled, pool
from smre_gpu.core import progress
from smre_gpu.core.arrays import Array
from smre_gpu.core.checks import plain
from smre_gpu.core.errors import InputError, reason_for
from smre_gpu.core.lengths import Length
from smre_gpu.core.microscope import ChannelCalibration
from smre_gpu.core.notes import Note, caution
from smre_gpu.core.options import Options
from smre_gpu.io.files import checksum
from smre_gpu.io.microscope import Microscope
from smre_gpu.io.outputs import Outputs
from smre_gpu.io.reading import open_images
from smre_gpu.io.record import (
    Input,
    Json,
    MeasuredImage,
    NoteCode,
    Output,
    TableRecord,
    as_json,
    record_path,
    report_path,
)
from smre_gpu.io.results import seen_from
from smre_gpu.io.settings import settings_of
from smre_gpu.psf.arrays import measure_fwhm
from smre_gpu.report.objects import as_csv, objects_page, overlays

_MOST_SHOWN = 12
"""The report draws the objects on so many images, which keeps it small enough to send."""
_FURTHER_TABLES = "regions", "association"
_POOLING_SHARE = 0.15
"""Of the time."""
_Task = tuple[Job, Options, bool, Path | InputError | None]
"""A job, its options, whether its objects are drawn, and its label image."""
_SAME_FIELD = 0.25
"""Frames that lie under this share of their size apart show one field twice, and are no tiles."""


@dataclass(frozen=True)
class Measured:
    """One series of one file."""

    job: Job
    found: Measurement | None = None
    problem: str = ""
    described: Input = field(default_factory=Input)
    pictures: Sequence[bytes] = ()
    labels: Path | None = None


def measure_jobs(
    jobs: Sequence[Job],
    options: Options,
    workers: Workers,
    tell: Callable[[Note], None],
    regions: Path | None = None,
    within: Length | None = None,
) -> Iterator[Measured]:
    """Files of the same settings get one PSF and one gain, so that their rows can be compared."""
    labels = [None] * len(jobs) if regions is None else label_files(regions, jobs)
    own = [options] * len(jobs)
    pooling = _POOLING_SHARE * (len(jobs) > 1 and not options.microscope)
    if pooling:
        with progress.portion(0, pooling):
            pooled = pool(
                openers_of(jobs, options),
                replace(options, gate="none"),
                by_settings=True,
                mapper=workers.map,
            )
        for k in set(range(len(jobs))) - set(pooled.problems):  # Measuring names those problems.
            own[k] = replace(options, microscope=pooled.calibrations_of(k))
        for note in _sharing_notes(pooled, [job.label for job in jobs]):
            tell(note)
    drawn = [options.write.report and k < _MOST_SHOWN for k in range(len(jobs))]
    tasks = list(zip(jobs, own, drawn, labels, strict=True))
    with progress.portion(pooling, 1):
        yield from _with_repeats(workers.map(partial(_measure, within), tasks))


def _with_repeats(results: Iterable[Measured]) -> Iterator[Measured]:
    """The tiles of a mosaic are the series of one file."""
    earlier: dict[Path, list[Tile]] = defaultdict(list)
    for one in results:
        if one.found is None or (tile := Tile.of(one.described)) is None:
            yield one
            continue
        repeats = repeats_in(one.found.table, tile, earlier[one.job.source.path])
        earlier[one.job.source.path].append(tile)
        notes = one.found.notes
        if repeats.any():
            text = (
                f"{repeats.sum()} objects lie where an earlier tile overlaps this one; to count "
                "each once, leave out the rows whose repeat is 1"
            )
            notes = (*notes, caution("tiles overlap", text))
        table = one.found.table | {"repeat": repeats.astype(int)}
        yield replace(one, found=replace(one.found, table=table, notes=notes))


def _sharing_notes(pooled: Pooled, labels: Sequence[str]) -> list[Note]:
    notes = [note for note in pooled.notes(labels) if note.code == "does not belong"]
    for group in pooled.groups:
        notes += group.sharing_notes(sum(m.shares_noise and m.shares_psf for m in group.members))
    units = {
        (g.calibration.name, g.calibration.place, type(g.calibration.noise)) for g in pooled.groups
    }
    if len(units) > len({own[:2] for own in units}):
        text = "the files' units differ, so their photons cannot be compared; give `gain`"
        notes.append(caution("units differ", text))
    return notes


def comparison_notes(results: Sequence[Measured]) -> list[Note]:
    """Subfolders are taken for conditions. With none, each image is compared with the rest."""
    found = [(one.job, one.found) for one in results if one.found is not None]
    folders = len({Path(job.file).parent for job, _ in found}) > 1
    channels: dict[str, dict[str, DetectionLimits]] = defaultdict(
        lambda: defaultdict(DetectionLimits)
    )
    for job, own in found:
        name = f"{Path(job.file).parent.as_posix()}/" if folders else job.label
        assert own.microscope is not None
        for channel, detection in zip(own.microscope.channels, own.detection, strict=True):
            channels[channel.label][name] += detection
    return [
        note.led_by(f"{label}: " * (len(channels) > 1))
        for label, groups in channels.items()
        for note in unlike_counts(groups)
    ]


def _measure(within: Length | None, task: _Task) -> Measured:
    job, options, drawn, labels = task
    if isinstance(labels, InputError):
        return Measured(job, problem=str(labels))
    try:
        with open_images(job.source, options) as contents:
            recording = contents.series[job.series]
            found = measure_recording(recording, options, labels and labels_in(labels), within)
            pictures = overlays(recording, found.table, options.part) if drawn else []
            described = job.described_input(options, recording)
            described.file = job.file
    except (InputError, MemoryError) as error:
        return Measured(job, problem=reason_for(error, "measure a part with `crop`"))
    return Measured(job, found, described=described, pictures=pictures, labels=labels)


def outputs_of(output: Path, options: Options, tables: Sequence[str]) -> Outputs:
    """`tables` names the further ones that are written."""
    wanted = {report_path(output): options.write.report}
    wanted |= {_beside(output, name): name in tables for name in _FURTHER_TABLES}
    paths = *(path for path in wanted if wanted[path]), record_path(output), output
    unwritten = tuple(path for path in wanted if not wanted[path])
    return Outputs("measure", paths, tuple(options.files), options.write.overwrite, unwritten)


def _beside(output: Path, name: str) -> Path:
    return output.with_name(f"{output.stem}_{name}{output.suffix}")


def publish_table(
    output: Path,
    results: Sequence[Measured],
    refused: Sequence[tuple[Path, str]],
    notes: Sequence[Note],
    options: Options,
) -> list[Path]:
    """Returns the tables' paths. The record also lists the inputs that were `refused`."""
    measured = [(one, one.found) for one in results if one.found is not None]
    tables: dict[str, bytes] = {}
    for name in (*_FURTHER_TABLES, "table"):
        rows = [(one.job.file, one.job.series, getattr(found, name)) for one, found in measured]
        if any(table for *_, table in rows):
            tables[name] = as_csv(rows)
    contents = {output: tables.pop("table")}
    contents |= {_beside(output, name): table for name, table in tables.items()}
    paths, files = list(contents), [file for one in results for file in one.job.files]
    files += [one.labels for one in results if one.labels]
    unread = [MeasuredImage(Input(str(path)), why) for path, why in refused]
    record = TableRecord(
        settings=settings_of(options),
        source=seen_from(output, files),
        uses=seen_from(output, options.files),
        output=Output(
            output.name,
            hashlib.sha256(contents[output]).hexdigest(),
            tables=tuple(path.name for path in paths[1:]),
            report=report_path(output).name if options.write.report else None,
        ),
        images=(*map(_described, results), *unread),
        notes=tuple(notes),
        microscope=_common_microscope([found for _, found in measured]),
    )
    contents[record_path(output)] = as_json(record)
    if options.write.report:
        shown = [(one.job.label, m.table, m.notes, one.pictures) for one, m in measured]
        page = objects_page(output.name, notes, shown)
        contents[report_path(output)] = page.encode("utf-8", "replace")
    outputs_of(output, options, list(tables)).reading(*files).write(contents)
    return paths


def _common_microscope(measurements: Sequence[Measurement]) -> Json | None:
    """`None` where a channel was not the same in all files."""
    channels: dict[object, ChannelCalibration] = {}
    for own in (c for found in measurements if found.microscope for c in found.microscope.channels):
        first = channels.setdefault(own.name.casefold() or own.place, own)
        if replace(first, place=own.place) != own:
            return None
    return Microscope(tuple(channels.values())).to_json()


def _described(one: Measured) -> MeasuredImage:
    if (found := one.found) is None:
        return MeasuredImage(Input(one.job.file, series=one.job.series), one.problem)
    labels = None
    if one.labels:
        labels = {"file": one.labels.as_posix(), "sha256": checksum([one.labels])}
    return MeasuredImage(
        one.described,
        objects=len(found),
        noise=plain(found.noise),
        psf_fwhm_px=tuple(tuple(measure_fwhm(psf)) for psf in found.psf),
        validity=found.validity,
        light_in_crowds=tuple(found.crowded),
        regions=labels,
        notes=found.notes,
        note_codes=tuple(NoteCode(note.code, note.severity) for note in found.notes),
        crosstalk=plain(found.crosstalk) if len(found.crosstalk) > 1 else None,
        drift_px=plain(found.drift),
    )


@dataclass(frozen=True, eq=False)
class Tile:
    """Along y and x, in micrometres on the stage, whose axes are taken to run as the image's."""

    corner: Array
    size: Array

    @classmethod
    def of(cls, described: Input) -> "Tile | None":
        """From a record's `input`, if it gives the position and the pixel size."""
        position, step = described.position_um, described.voxel_size_um
        if not {"Y", "X"} <= set(position) & set(step):
            return None
        pixels = dict(zip(described.axes, described.shape, strict=True))
        sides = [(position[a] - step[a] / 2, pixels[a] * step[a]) for a in "YX"]
        return cls(*np.transpose(sides))


def repeats_in(table: Table, tile: Tile, earlier: Sequence[Tile]) -> Array:
    """It goes by the frames, since no stage is exact enough to match object with object."""
    positions = np.c_[table["stage_y_um"], table["stage_x_um"]]
    repeats = np.zeros(len(positions), bool)
    for other in earlier:
        apart = np.abs(other.corner - tile.corner) > _SAME_FIELD * tile.size
        if np.allclose(other.size, tile.size) and apart.any():
            repeats |= np.all(
                (positions >= other.corner) & (positions < other.corner + other.size), axis=1
            )
    return repeats
