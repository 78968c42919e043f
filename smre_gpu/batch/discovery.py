"""From the inputs of a command to a list of jobs, before any work starts."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from smre_gpu import limits
from smre_gpu.batch.blur import EstimatedBlur
from smre_gpu.batch.inputs import expand, why_empty
from smre_gpu.batch.recipe import Recipe
from smre_gpu.batch.record import record_path
from smre_gpu.calibration.width import PsfSearch
from smre_gpu.errors import Caution, InputError
from smre_gpu.io.pyramid import is_zarr_name, zarr_library
from smre_gpu.io.reading import (
    SUFFIXES,
    TIFF_SUFFIXES,
    list_series,
    open_images,
    passed_over,
    pick_series,
)
from smre_gpu.io.sequences import Source, grouped, sequence_of, varying_axes
from smre_gpu.io.series import Contents, Series
from smre_gpu.restore.planning import planning_work, restoring_work

_OTHER_FORMATS = {*SUFFIXES, ".ids", ".png", ".jpg", ".jpeg", ".bmp", ".gif", ".pdf", ".nii"}
_OTHER_FORMATS |= {".npy", ".npz", ".h5", ".hdf5", ".ims", ".json", ".html", ".csv"}
_OTHER_FORMATS -= {*TIFF_SUFFIXES, ".btf", ".tf8"}
"""An output with such a name is meant as a file, and would become a folder."""


@dataclass(frozen=True)
class Job:
    """One series of one file, and where its result goes."""

    source: Source
    """With absolute paths, since a worker has a folder of its own."""
    series: int
    output: Path
    label: str
    planning: float
    work: float
    """In voxels that could be restored meanwhile: making the plans, and all of the job."""


@dataclass
class Discovery:
    jobs: list[Job] = field(default_factory=list)
    refused: list[tuple[Path, str]] = field(default_factory=list)
    notes: list[tuple[Path, str]] = field(default_factory=list)


def is_file_name(output: Path) -> bool:
    return output.suffix.lower() in TIFF_SUFFIXES or is_zarr_name(output)


def discover(inputs: Sequence[str], output: Path, recipe: Recipe) -> Discovery:
    """Raises `InputError` where the outputs cannot be laid out; a bad input is only listed."""
    _require_usable(output)
    found, seen = Discovery(), set()
    protected = {path.resolve() for path in recipe.files}
    excluded = {*protected, output.resolve()}
    places: dict[Path, list[Path]] = {}
    for text in inputs:
        files = expand(text, lambda path: path.resolve() in excluded)
        found.refused += [] if files else [(Path(text), why_empty(text))]
        for path, place in files:
            places.setdefault(path, []).append(place)
        limits.require_within(len(places), limits.FILES, "input files", "give them in several runs")
    protected |= {path.resolve() for path in places}
    for source in _sources(list(places), recipe.sequence, found):
        try:
            with open_images(source, recipe.overrides) as contents:
                members = frozenset(file.resolve() for file in contents.files)
                protected |= members
                numbers = pick_series(contents.series, recipe.series)
        except InputError as error:
            found.refused.append((source.path, str(error)))
            continue
        if len(members) > 1:  # its own metadata join it to its like-named neighbours
            found.notes = [n for n in found.notes if n != (source.path, _apart(len(members)))]
        if members not in seen:
            seen.add(members)
            source = source if source.axes else Source((contents.files[0],))
            _add_jobs(found, source, contents, numbers, output, _folder(places, contents), recipe)
    _require_distinct(found.jobs, protected)
    return found


def _folder(places: dict[Path, list[Path]], contents: Contents) -> Path:
    return next((places[file][0].parent for file in contents.files if file in places), Path())


def _require_usable(output: Path) -> None:
    if is_zarr_name(output):
        zarr_library()
    elif output.exists() and output.is_dir() == is_file_name(output):
        kind = "a folder" if output.is_dir() else "a file that does not end in .tif"
        raise InputError(f"{output} is {kind}; choose another output")
    elif output.suffix.lower() in _OTHER_FORMATS and not output.exists():
        raise InputError(
            f"-o {output}: {output.suffix} cannot be written; give a .tif, an .ome.zarr or a folder"
        )


def _apart(count: int) -> Caution:
    return Caution(
        f"it and {count - 1} more files look like the planes of one stack, and were restored "
        "apart; --sequence joins them"
    )


def _sources(files: list[Path], joining: bool, found: Discovery) -> list[Source]:
    groups = grouped(files)
    if not joining:
        found.notes += [(g[0], _apart(len(g))) for g in groups if "Z" in varying_axes(g)]
        return [Source((path,)) for path in files]
    if files and len(groups) == len(files):
        text = (
            "--sequence found no names that differ only in z, time or channel "
            "numbers, such as a_z0.tif and a_z1.tif"
        )
        found.notes.append((files[0], Caution(text)))
    sources = []
    for group in groups:
        try:
            sources.append(sequence_of(group))
        except InputError as error:
            found.refused.append((group[0], str(error)))
    return sources


def _add_jobs(
    found: Discovery,
    source: Source,
    contents: Contents,
    numbers: list[int],
    output: Path,
    folder: Path,
    recipe: Recipe,
) -> None:
    path, series = source.path, contents.series
    notes = [
        *contents.passed_over,
        *(passed_over(s, s.auxiliary) for s in series if s.auxiliary and not recipe.series),
    ]
    notes += [
        Caution(f"series {k} was asked for, but {series[k].auxiliary}")
        for k in numbers
        if series[k].auxiliary
    ]
    if is_file_name(output) and len(numbers) > 1:
        if recipe.series or sum(not series[k].appended for k in numbers) != 1:
            raise InputError(
                f"{path} holds several images; give a folder as the output, "
                f"or pick one with --series: {list_series(series)}"
            )
        numbers = numbers[:1]
        notes.append(
            Caution(
                f"only series {numbers[0]} was restored; for all, give a folder as the output: "
                f"{list_series(series)}"
            )
        )
    if not numbers:
        found.refused.append((path, "; ".join(["it holds no image to restore", *notes])))
        return
    found.notes += [(path, note) for note in notes]
    for number in numbers:
        numbered = len(series) > 1 and (
            series[number].appended or sum(not s.appended for s in series) > 1
        )
        name = _output_name(path.name, number if numbered else None)
        target = output if is_file_name(output) else output / folder / name
        label = f"{path} (series {number})" if len(series) > 1 else str(path)
        found.jobs.append(
            Job(source.resolved(), number, target, label, *_work(series[number], recipe))
        )


def _work(series: Series, recipe: Recipe) -> tuple[float, float]:
    blur = PsfSearch() if any(isinstance(blur, EstimatedBlur) for blur in recipe.blurs) else None
    shape, times, channels = (
        series.volume_shape,
        series.count("T"),
        len(recipe.channels) or series.count("C"),
    )
    planning = channels * planning_work(shape, times, blur, recipe.settings)
    return planning, planning + channels * times * restoring_work(shape)


def _output_name(name: str, series: int | None) -> str:
    stem, suffix = os.path.splitext(name)
    suffix = suffix if suffix.lower() in TIFF_SUFFIXES else ".tif"
    if stem.lower().endswith(".ome") and name.lower().endswith((*TIFF_SUFFIXES, ".zarr")):
        stem, suffix = stem[:-4], stem[-4:] + suffix
    return stem + ("" if series is None else f"_s{series}") + suffix


def _require_distinct(jobs: list[Job], protected: set[Path]) -> None:
    taken: dict[str, Job] = {}
    identities = {_identity(path) for path in protected}
    for job in jobs:
        holds_input = job.output.is_dir() and any(
            path.is_relative_to(job.output.resolve()) for path in protected
        )
        if _identity(job.output) in identities or holds_input:
            raise InputError(
                f"{job.output} is an input and would be overwritten; choose another output"
            )
        # Some file systems ignore case, and x.tif and x.tiff would share x.json.
        other = taken.setdefault(str(record_path(job.output).resolve()).casefold(), job)
        if other is not job:
            raise InputError(
                f"{other.label} and {job.label} would both be written to {job.output}; "
                "give a folder as the output, rename one, or run them separately"
            )


def _identity(path: Path) -> object:
    """The same for all names of one file."""
    return (path.stat().st_dev, path.stat().st_ino) if path.exists() else path.resolve()
