"""The objects of many files, as one table with its record."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from smre_gpu.batch.discovery import Job
from smre_gpu.batch.workers import Workers
from smre_gpu.errors import InputError
from smre_gpu.io.files import publish, staged
from smre_gpu.io.reading import open_images
from smre_gpu.io.record import FORMAT_VERSION, Record, checksum, record_path, report_path
from smre_gpu.psf.arrays import measure_fwhm
from smre_gpu.report.objects import as_csv, objects_page, overlays
from smre_gpu.request import Request, plain
from smre_gpu.restore.measuring import Measurement, measure_recording
from smre_gpu.version import __version__

_MOST_SHOWN = 12
"""The report draws the objects on so many images, which keeps it small enough to send."""


@dataclass(frozen=True)
class Measured:
    """One series of one file."""

    job: Job
    found: Measurement | None = None
    problem: str = ""
    described: Record = field(default_factory=dict)
    pictures: Sequence[bytes] = ()


def measure_jobs(jobs: Sequence[Job], request: Request, workers: Workers) -> Iterator[Measured]:
    drawn = [(job, request.report and k < _MOST_SHOWN) for k, job in enumerate(jobs)]
    work: Callable[[tuple[Job, bool]], Measured] = partial(_measure, request)
    return workers.map(work, drawn)


def _measure(request: Request, task: tuple[Job, bool]) -> Measured:
    job, drawn = task
    try:
        with open_images(job.source, request) as contents:
            recording = contents.series[job.series]
            found = measure_recording(recording, request)
            pictures = overlays(recording, found.table) if drawn else []
            described = job.described(request, recording)["input"]
    except InputError as error:
        return Measured(job, problem=str(error))
    except MemoryError:
        return Measured(job, problem="the machine ran out of memory; measure a part with --crop")
    return Measured(job, found, described=described, pictures=pictures)


def outputs_of(output: Path, report: bool) -> list[Path]:
    return [*([report_path(output)] if report else []), record_path(output), output]


def publish_table(output: Path, results: Sequence[Measured], request: Request) -> None:
    measured = [(one, one.found) for one in results if one.found is not None]
    paths = outputs_of(output, request.report)
    with ExitStack() as stack:
        *page, record, table = partials = [stack.enter_context(staged(path)) for path in paths]
        rows = [(one.job.file, one.job.series, found.table) for one, found in measured]
        table.write_bytes(as_csv(rows).encode("utf-8-sig", "replace"))  # The mark is for Excel.
        for path in page:
            shown = [(one.job.label, m.table, m.notes, one.pictures) for one, m in measured]
            path.write_bytes(objects_page(output.name, shown).encode("utf-8", "replace"))
        described = {
            "format_version": FORMAT_VERSION,
            "program": "smre-gpu",
            "version": __version__,
            "command": "measure",
            "settings": request.to_json(),
            "output": {"file": output.name, "sha256": checksum([table])},
            "images": [_described(one) for one in results],
        }
        record.write_text(json.dumps(described, indent=2) + "\n", "utf-8")
        publish(list(zip(partials, paths, strict=True)))


def _described(one: Measured) -> Record:
    if one.found is None:
        return {"input": {"file": one.job.file, "series": one.job.series}, "error": one.problem}
    return {
        "input": one.described,
        "objects": len(one.found),
        "noise": plain(one.found.noise),
        "psf_fwhm_px": [[float(w) for w in measure_fwhm(psf)] for psf in one.found.psf],
        "validity": one.found.validity,
        "notes": list(one.found.notes),
    }
