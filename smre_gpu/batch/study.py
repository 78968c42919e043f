"""One measurement of many files, with what was drawn on each and one calibration for all."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Generic, Protocol, TypeVar

from smre_gpu.batch.discovery import Job
from smre_gpu.batch.opening import opened, openers_of
from smre_gpu.batch.workers import Workers
from smre_gpu.calibration.pooling import Pooled, pool
from smre_gpu.core import progress
from smre_gpu.core.checks import plain
from smre_gpu.core.errors import InputError, reason_for
from smre_gpu.core.notes import Note, caution
from smre_gpu.core.options import Options
from smre_gpu.core.recording import Recording
from smre_gpu.io.files import checksum
from smre_gpu.io.outputs import Outputs
from smre_gpu.io.record import Input, MeasuredImage, NoteCode, Output, TableRecord
from smre_gpu.io.results import seen_from
from smre_gpu.io.settings import settings_of
from smre_gpu.report.document import render


class Noted(Protocol):
    @property
    def notes(self) -> tuple[Note, ...]: ...


Found = TypeVar("Found", bound=Noted)
Work = Callable[[Recording, Options, Path | None], tuple[Found, Sequence[bytes]]]
"""Takes the file of what was drawn on the image. It gives pictures where a report is asked for."""
Drawing = Path | InputError | None

_MOST_SHOWN = 12
"""The report draws on so many images, which keeps it small enough to send."""
_POOLING_SHARE = 0.15
"""Of the time."""


@dataclass(frozen=True)
class Measured(Generic[Found]):
    """One series of one file."""

    job: Job
    found: Found | None = None
    problem: str = ""
    described: Input = field(default_factory=Input)
    pictures: Sequence[bytes] = ()
    drawing: Path | None = None


def measure_jobs(
    work: Work[Found],
    jobs: Sequence[Job],
    drawings: Sequence[Drawing],
    options: Options,
    workers: Workers,
    tell: Callable[[Note], None],
) -> Iterator[Measured[Found]]:
    """Files of the same settings get one PSF and one gain, so that their rows can be compared."""
    own = [options if k < _MOST_SHOWN else options.changed(report=False) for k in range(len(jobs))]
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
            own[k] = replace(own[k], microscope=pooled.calibrations_of(k))
        for note in _sharing_notes(pooled, [job.label for job in jobs]):
            tell(note)
    tasks = list(zip(jobs, own, drawings, strict=True))
    with progress.portion(pooling, 1):
        yield from workers.map(partial(_measure, work), tasks)


def files_of(results: Sequence[Measured[Found]]) -> list[Path]:
    """All that were read."""
    files = [file for one in results for file in one.job.files]
    return files + [one.drawing for one in results if one.drawing]


def pictures_page(results: Sequence[Measured[Found]], outputs: Outputs) -> bytes:
    """The report that shows each measured image with its notes."""
    images = [
        (one.job.label, one.found.notes, one.pictures) for one in results if one.found is not None
    ]
    page = render("pictures.html", title=outputs.main.name, images=images, mark=outputs.mark)
    return page.encode("utf-8", "replace")


def beside(output: Path, name: str) -> Path:
    return output.with_name(f"{output.stem}_{name}{output.suffix}")


def _measure(work: Work[Found], task: tuple[Job, Options, Drawing]) -> Measured[Found]:
    job, options, drawing = task
    if isinstance(drawing, InputError):
        return Measured(job, problem=str(drawing))
    try:
        with opened(job, options) as recording:
            found, pictures = work(recording, options, drawing)
            described = job.described_input(options, recording)
            described.file = job.file
    except (InputError, MemoryError) as error:
        return Measured(job, problem=reason_for(error, "measure a part with `crop`"))
    return Measured(job, found, described=described, pictures=pictures, drawing=drawing)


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


def described_image(one: Measured[Found]) -> MeasuredImage:
    if (found := one.found) is None:
        return MeasuredImage(Input(one.job.file, series=one.job.series), one.problem)
    path = one.drawing
    drawn = {"file": path.as_posix(), "sha256": checksum([path])} if path else None
    crosstalk = getattr(found, "crosstalk", ())
    return MeasuredImage(
        one.described,
        noise=plain(getattr(found, "noise", None)),
        regions=drawn,
        notes=found.notes,
        note_codes=tuple(NoteCode(note.code, note.severity) for note in found.notes),
        crosstalk=plain(crosstalk) if len(crosstalk) > 1 else None,
    )


def table_record(
    outputs: Outputs,
    written: Output,
    results: Sequence[Measured[Found]],
    images: Sequence[MeasuredImage],
    refused: Sequence[tuple[Path, str]],
    options: Options,
) -> TableRecord:
    """It also lists the inputs that were `refused`."""
    return TableRecord(
        command=outputs.command,
        settings=settings_of(options),
        source=seen_from(outputs.main, files_of(results)),
        uses=seen_from(outputs.main, options.files),
        output=written,
        images=(*images, *(MeasuredImage(Input(str(path)), why) for path, why in refused)),
    )
