"""The objects of many files, as one table with its record."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from smre_gpu.analysis.measure import Measurement, measure_recording
from smre_gpu.analysis.objects.limits import DetectionLimits, unlike_counts
from smre_gpu.analysis.objects.table import Table
from smre_gpu.analysis.regions import drawn_in
from smre_gpu.batch.discovery import Job
from smre_gpu.batch.drawings import name_for
from smre_gpu.batch.study import Measured, beside, described_image, files_of, table_record
from smre_gpu.core.arrays import Array
from smre_gpu.core.checks import plain
from smre_gpu.core.lengths import Length
from smre_gpu.core.microscope import ChannelCalibration
from smre_gpu.core.notes import Note, caution
from smre_gpu.core.options import Options
from smre_gpu.core.recording import Recording
from smre_gpu.io.microscope import Microscope
from smre_gpu.io.outputs import Outputs
from smre_gpu.io.record import (
    Input,
    Json,
    MeasuredImage,
    Output,
    as_json,
    record_path,
    report_path,
)
from smre_gpu.psf.arrays import measure_fwhm
from smre_gpu.report.objects import as_rois, objects_page, overlays
from smre_gpu.report.tables import as_csv

_FURTHER_TABLES = "regions", "association"
_SAME_FIELD = 0.25
"""Frames that lie under this share of their size apart show one field twice, and are no tiles."""


Result = Measured[Measurement]


def objects_in(
    within: Length | None, recording: Recording, options: Options, drawing: Path | None
) -> tuple[Measurement, Sequence[bytes]]:
    found = measure_recording(recording, options, drawing and drawn_in(drawing), within)
    return found, overlays(recording, found.table, options.part) if options.write.report else []


def with_repeats(results: Iterable[Result]) -> Iterator[Result]:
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


def comparison_notes(results: Sequence[Result]) -> list[Note]:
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


def outputs_of(
    output: Path, options: Options, tables: Sequence[str], rois: Sequence[Path] = ()
) -> Outputs:
    """`tables` names the further ones that are written."""
    wanted = {report_path(output): options.write.report}
    wanted |= {beside(output, name): name in tables for name in _FURTHER_TABLES}
    wanted |= dict.fromkeys(_roi_folder(output).rglob("*.zip"), False) | dict.fromkeys(rois, True)
    paths = *(path for path in wanted if wanted[path]), record_path(output), output
    unwritten = tuple(path for path in wanted if not wanted[path])
    return Outputs("measure", paths, tuple(options.files), options.write.overwrite, unwritten)


def _roi_folder(output: Path) -> Path:
    return output.with_name(f"{output.stem}_rois")


def roi_paths(output: Path, jobs: Sequence[Job]) -> dict[Job, Path]:
    """Files that differ only in their ending keep it."""
    names = {job: name_for(job, "_RoiSet.zip") for job in jobs}
    counts = Counter(map(str.casefold, names.values()))
    for job in (job for job in jobs if counts[names[job].casefold()] > 1):
        names[job] = f"{job.file}_s{job.series}_RoiSet.zip"
    return {job: _roi_folder(output) / name for job, name in names.items()}


def publish_table(
    output: Path,
    results: Sequence[Result],
    refused: Sequence[tuple[Path, str]],
    notes: Sequence[Note],
    options: Options,
    rois: Mapping[Job, Path],
) -> list[Path]:
    """Returns the tables' paths. `rois` has where each job's objects go as ROIs."""
    measured = [(one, one.found) for one in results if one.found is not None]
    tables: dict[str, bytes] = {}
    for name in (*_FURTHER_TABLES, "table"):
        rows = [(one.job.file, one.job.series, getattr(found, name)) for one, found in measured]
        if any(table for *_, table in rows):
            tables[name] = as_csv(rows)
    contents = {output: tables.pop("table")}
    contents |= {beside(output, name): table for name, table in tables.items()}
    paths, drawn = list(contents), [(one, own) for one, own in measured if one.job in rois]
    outputs = outputs_of(output, options, list(tables), [rois[one.job] for one, _ in drawn])
    for one, found in drawn:
        sizes = dict(zip(one.described.axes, one.described.shape, strict=True))
        contents[rois[one.job]] = as_rois(found, sizes, outputs.mark)
    written = Output(
        output.name,
        hashlib.sha256(contents[output]).hexdigest(),
        tables=tuple(path.name for path in paths[1:]),
        report=report_path(output).name if options.write.report else None,
    )
    record = table_record(outputs, written, results, [*map(_described, results)], refused, options)
    record.notes = tuple(notes)
    record.microscope = _common_microscope([found for _, found in measured])
    contents[record_path(output)] = as_json(record)
    if options.write.report:
        shown = [(one.job.label, m.table, m.notes, one.pictures) for one, m in measured]
        page = objects_page(output.name, notes, shown)
        contents[report_path(output)] = page.encode("utf-8", "replace")
    outputs.reading(*files_of(results)).write(contents)
    return paths


def _common_microscope(measurements: Sequence[Measurement]) -> Json | None:
    """`None` where a channel was not the same in all files."""
    channels: dict[object, ChannelCalibration] = {}
    for own in (c for found in measurements if found.microscope for c in found.microscope.channels):
        first = channels.setdefault(own.name.casefold() or own.place, own)
        if replace(first, place=own.place) != own:
            return None
    return Microscope(tuple(channels.values())).to_json()


def _described(one: Result) -> MeasuredImage:
    image = described_image(one)
    if (found := one.found) is not None:
        image.objects, image.validity, image.drift_px = (
            len(found),
            found.validity,
            plain(found.drift),
        )
        image.psf_fwhm_px = tuple(tuple(measure_fwhm(psf)) for psf in found.psf)
        image.light_in_crowds = tuple(found.crowded)
    return image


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
