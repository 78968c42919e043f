"""What `measure`, `line` and `colocalize` share: each measures many files into one table."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from typer import Exit

from smre_gpu.batch.discovery import Discovery, Job, discover
from smre_gpu.batch.drawings import REGIONS, Sought, files_for, require_drawings, without_drawings
from smre_gpu.batch.study import Found, Measured, Work, measure_jobs
from smre_gpu.cli.batches import Where
from smre_gpu.cli.messages import FAILED, Notes, complain, refusing
from smre_gpu.cli.options import Flags
from smre_gpu.cli.progress import single_bar
from smre_gpu.core.errors import InputError
from smre_gpu.core.options import Options


@dataclass(frozen=True)
class Study:
    found: Discovery
    jobs: list[Job]
    drawings: Path | None
    sought: Sought
    options: Options

    @classmethod
    def of(
        cls, inputs: list[str], drawings: Path | None, options: Options, sought: Sought = REGIONS
    ) -> "Study":
        if drawings is not None:
            require_drawings(drawings, sought)
        found = discover(inputs, None, options)
        if not (jobs := without_drawings(found.jobs, drawings, sought)) and found.jobs:
            raise InputError(
                f"`{sought.option}` {drawings} is the input itself; give its {sought.name}"
            )
        return cls(found, jobs, drawings, sought, options)

    @contextmanager
    def measured(
        self,
        work: Work[Found],
        flags: Flags,
        words: Callable[[Found], Iterable[str]],
        then: Callable[[Iterable[Measured[Found]]], Iterable[Measured[Found]]] = iter,
    ) -> Iterator[list[Measured[Found]]]:
        """Tells of each image, and gives the results to publish. Any failure sets the status."""
        notes, told, results = Notes.of(flags), set[str](), list[Measured[Found]]()
        for path, why in self.found.refused:
            complain("error", f"{path}: {why}")
        for path, note in self.found.notes:
            notes.tell(note, path)
        with (
            refusing(FAILED),
            Where.of(flags).start("cpu", notes) as workers,
            single_bar("measuring", notes.quiet),
        ):
            drawings = files_for(self.drawings, self.jobs, self.sought)
            for one in then(
                measure_jobs(work, self.jobs, drawings, self.options, workers, notes.tell)
            ):
                results.append(one)
                if one.found is None:
                    complain("error", f"{one.job.label}: {one.problem}")
                    continue
                # What is said of a PSF that the files share is said once.
                own = [note for note in one.found.notes if note not in told]
                told |= {note for note in own if note.code in ("psf origin", "psf estimated")}
                notes.tell_all(own, one.job.label)
                notes.say(*(f"{one.job.label}: {line}" for line in words(one.found)))
            if all(one.found is None for one in results):
                raise Exit(FAILED)
            yield results
        if self.found.refused or any(one.found is None for one in results):
            raise Exit(FAILED)
