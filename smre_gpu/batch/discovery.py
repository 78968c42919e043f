"""From the inputs of a command to a list of jobs, before any work starts."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from smre_gpu.batch.inputs import Names, PassedOver, expand, is_by_product, why_empty
from smre_gpu.core import limits
from smre_gpu.core.errors import InputError
from smre_gpu.core.notes import Note, caution, detail
from smre_gpu.core.options import Options
from smre_gpu.core.recording import Recording
from smre_gpu.io.entries import Contents
from smre_gpu.io.fields import same_fields
from smre_gpu.io.naming import is_file_name, output_name, require_usable_output
from smre_gpu.io.reading import list_series, open_images, passed_over, pick_series
from smre_gpu.io.record import Input, Record, record_path
from smre_gpu.io.results import describe_input, input_checksum, new_record
from smre_gpu.io.sequences import (
    Source,
    grouped,
    may_be_wells,
    numbered_planes,
    sequence_of,
    varying_axes,
)
from smre_gpu.pipeline.plan import workload

_APART = (
    "give the folder that holds both as the input and a folder as the output, rename one, or run "
    "them separately"
)


@dataclass(frozen=True)
class Job:
    """One series of one file, and where its result goes."""

    source: Source
    """Its paths are absolute, since a worker runs in a folder of its own."""
    series: int
    output: Path
    label: str
    """`file`, with the number of the series if there are several."""
    planning: float
    work: float
    """In voxels that could be restored meanwhile: making the plans, and all of the job."""
    file: str = ""
    """As tables and pages name it: from the input folder down."""
    files: tuple[Path, ...] = field(default=(), compare=False)
    """All those of its set."""
    header: Recording | None = field(default=None, compare=False)
    """Its recording, without what would have to be read from the file."""
    run: int | None = None
    given: Path = Path()
    """The file as the user named it."""

    @property
    def given_label(self) -> str:
        return f"{self.given}{self.label.removeprefix(self.file)}"

    def described_input(self, options: Options, recording: Recording) -> Input:
        sha256 = input_checksum(self.files, recording, options, self.run)
        return describe_input(self.source.path.name, sha256, self.series, recording)

    def described(self, options: Options, recording: Recording) -> Record:
        given = self.described_input(options, recording)
        return new_record(given, recording, options, self.output, self.source.files)


@dataclass
class Discovery:
    names: Names
    jobs: list[Job] = field(default_factory=list)
    refused: list[tuple[Path, str]] = field(default_factory=list)
    notes: list[tuple[Path, Note]] = field(default_factory=list)
    passed_over: PassedOver = field(default_factory=dict)
    protected: set[Path] = field(default_factory=set)
    """All files that are read."""
    run: int = field(default_factory=time.time_ns)

    @property
    def listed_passed_over(self) -> dict[str, str]:
        return {self.names(path): why for path, why in self.passed_over.items()}


def discover(inputs: Sequence[str], output: Path | None, options: Options) -> Discovery:
    """Raises `InputError` where the outputs cannot be laid out; a bad input is only listed.

    With no `output`, the jobs write no images.
    """
    if output is not None:
        require_usable_output(output)
    found = find_jobs(inputs, output, options)
    for _, why in () if output is None else clashes(found.jobs, found.protected, {}):
        raise InputError(why)
    return found


def find_jobs(
    inputs: Sequence[str],
    output: Path | None,
    options: Options,
    wanted: Callable[[Source], bool] | None = None,
) -> Discovery:
    """With `wanted`, only those files are opened, and a folder may be empty as yet."""
    found, seen = Discovery(Names(inputs)), set()
    protected = found.protected = {path.resolve() for path in options.files}
    excluded = protected | (set() if output is None else {output.resolve()})
    places: dict[Path, list[Path]] = {}
    for text in inputs:
        files = expand(text, lambda path: path.resolve() in excluded, passed_over=found.passed_over)
        found.refused += [] if files or wanted else [(Path(text), why_empty(text))]
        for path, place in files:
            places.setdefault(path, []).append(place)
        limits.require_within(len(places), limits.FILES, "input files", "give them in several runs")
    protected |= {path.resolve() for path in places}
    for source in filter(wanted, _sources(list(places), options.read.sequence, found)):
        try:
            with open_images(source, options) as contents:
                members = frozenset(file.resolve() for file in contents.files)
                protected |= members
                numbers = pick_series(contents.series, options.read.series)
        except InputError as error:
            # A stream of photons need not be an image at all, and must not fail its folder.
            spare = is_by_product(source.path) and not all(map(is_by_product, places))
            if spare and source.path not in map(Path, inputs):
                found.passed_over[source.path] = str(error)
                note = caution("passed over", f"it was passed over: {error}")
                found.notes.append((source.path, note))
            else:
                found.refused.append((source.path, str(error)))
            continue
        if len(members) > 1:  # Its own metadata join it to its like-named neighbours.
            found.notes = [
                (p, n) for p, n in found.notes if (p, n.code) != (source.path, "planes apart")
            ]
        if members not in seen:
            seen.add(members)
            source = source if source.axes else Source((contents.files[0],))
            folder = next((places[f][0].parent for f in contents.files if f in places), Path())
            _add_jobs(found, source, contents, numbers, output or Path(), folder, options)
    return found


def _apart(count: int) -> Note:
    return caution(
        "planes apart",
        f"it and {count - 1} more files look like the planes of one stack, and were restored "
        "apart; `sequence` joins them",
    )


def _sources(files: list[Path], joining: bool, found: Discovery) -> list[Source]:
    groups = grouped(files)
    if not joining:
        found.notes += [(g[0], _apart(len(g))) for g in groups if "Z" in varying_axes(g)]
        return [Source((path,)) for path in files]
    counted = numbered_planes([group[0] for group in groups if len(group) == 1], open_images)
    joined = {file for source in counted for file in source.files}
    if files and len(groups) == len(files) and not counted:
        text = (
            "`sequence` found no names that differ only in z, time or channel "
            "numbers, such as a_z0.tif and a_z1.tif"
        )
        found.notes.append((files[0], caution("no sequence", text)))
    sources = counted
    for group in (group for group in groups if group[0] not in joined):
        if doubt := may_be_wells(group):
            found.notes.append((group[0], doubt))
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
    options: Options,
) -> None:
    path, series = source.path, contents.series
    notes = [
        *contents.passed_over,
        *(passed_over(s, s.auxiliary) for s in series if s.auxiliary and not options.read.series),
    ]
    notes += [
        caution("auxiliary series", f"series {k} was asked for, but {series[k].auxiliary}")
        for k in numbers
        if series[k].auxiliary
    ]
    if not (options.read.as_channels or options.read.series) and (same := same_fields(series)):
        listed = ", ".join(map(str, same[0][:-1])) + f" and {same[0][-1]}"
        text = f"series {listed} show the same field; `as_channels` makes them one image"
        notes.append(detail("same field", text))
    if is_file_name(output) and len(numbers) > 1:
        raise InputError(
            f"{path} holds several images; give a folder as the output, "
            f"or pick one with `series`: {list_series(series)}"
            + ("; `as_channels` joins those of one field" if same_fields(series) else "")
        )
    if not numbers:
        found.refused.append((path, "; ".join(["it holds no image to restore", *notes])))
        return
    found.notes += [(path, note) for note in notes]
    for number in numbers:
        name = output_name(path.name, number if len(series) > 1 else None, options.part)
        target = output if is_file_name(output) else output / folder / name
        file, which = found.names(path), f" (series {number})" if len(series) > 1 else ""
        try:
            planning, work = workload(series[number], options)
        except InputError as error:
            found.refused.append((Path(f"{path}{which}"), str(error)))
        else:
            files = tuple(file.absolute() for file in contents.files)
            header = series[number].reading(_closed, optics=(), late_notes=tuple)
            known = planning, work, file, files, header, found.run, path
            found.jobs.append(Job(source.resolved(), number, target, file + which, *known))


def _closed(box: object) -> None:
    raise ValueError("a job's header has no pixels")


def clashes(
    jobs: Sequence[Job], protected: set[Path], taken: dict[str, tuple[Path, str]]
) -> Iterator[tuple[Job, str]]:
    """The jobs whose output is an input or another's. `taken` gains the outputs of the rest."""
    identities, own = {_identity(path) for path in protected}, dict[str, Job]()
    for job in jobs:
        holds_input = job.output.is_dir() and any(
            path.is_relative_to(job.output.resolve()) for path in protected
        )
        record = record_path(job.output)
        inputs = [path for path in (job.output, record) if _identity(path) in identities]
        if inputs or holds_input:
            path = inputs[0] if inputs else job.output
            yield job, f"{path} is an input and would be overwritten; choose another output"
            continue
        # Some file systems ignore case, and x.tif and x.tiff would share x.json.
        name = str(record.resolve()).casefold()
        source, label = taken.setdefault(name, (job.source.path, job.given_label))
        if source != job.source.path or own.setdefault(name, job) is not job:
            clash = f"{label} and {job.given_label} would both be written to {job.output}"
            yield job, f"{clash}; {_APART}"


def _identity(path: Path) -> object:
    """The same for all names of one file."""
    return (path.stat().st_dev, path.stat().st_ino) if path.exists() else path.resolve()
