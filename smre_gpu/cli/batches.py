"""Running a batch in a terminal: a line per result, and the summary."""

import os
import sys
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import typer

from smre_gpu.backend.devices import select_backend
from smre_gpu.batch.cluster import cluster_workers
from smre_gpu.batch.discovery import Discovery, Job, discover
from smre_gpu.batch.folder import OutputFolder
from smre_gpu.batch.inputs import counted
from smre_gpu.batch.run import is_done, run_jobs
from smre_gpu.batch.workers import Workers, local_workers
from smre_gpu.cli.messages import (
    FAILED,
    WRONG_USAGE,
    Notes,
    complain,
    print_table,
    quoted,
    refusing,
    say,
)
from smre_gpu.cli.options import Flags
from smre_gpu.core.notes import Note
from smre_gpu.core.options import Options
from smre_gpu.core.progress import announcing_compilation, current_listener
from smre_gpu.io.naming import is_file_name
from smre_gpu.io.record import record_path
from smre_gpu.pipeline.outcome import Outcome
from smre_gpu.report.summary import Summary

_COMPILING = "compiling the kernels that this run needs; that happens once and takes some seconds"
_STILL_IN_SIGHT = 4
"""The verdicts of so few images need not be told again."""
_FORCING_A_TERMINAL = {"FORCE_COLOR", "TTY_COMPATIBLE"}


@dataclass(frozen=True)
class Where:
    """The options that say where a batch runs."""

    workers: int | None = None
    scheduler: str | None = None
    wait: float = 0.0

    @classmethod
    def of(cls, flags: Flags) -> "Where":
        return cls(flags["workers"], flags["scheduler"], flags["wait"])

    def start(
        self, device: str, notes: Notes, spare_memory: bool = False
    ) -> AbstractContextManager[Workers]:
        if self.workers is not None or self.scheduler is not None:
            return cluster_workers(self.workers, self.scheduler, device, self.wait, notes.tell)
        return local_workers(spare_memory)


def run_batch(
    inputs: Sequence[str], output: Path, options: Options, where: Where, notes: Notes
) -> None:
    with running(options, where, notes):
        found = discover(inputs, output, options)
        folder = None if is_file_name(output) else OutputFolder(output, options)
        place = where if found.jobs else Where()
        with place.start(options.device, notes, options.memory is None) as pool:
            outcomes = []
            with closing(outcomes_of(found, options, pool, notes, folder)) as finished:
                for _, outcome in finished:
                    tell(outcome, notes)
                    outcomes.append(outcome)
        outcomes.sort(key=lambda outcome: outcome.label)
        failures = sum(outcome.status == "failed" for outcome in outcomes)
        if not is_file_name(output) and (len(outcomes) > 1 or not failures):
            summary = Summary(output)
            summary.write(outcomes, found.listed_passed_over)
            if len(outcomes) > 1:
                conclude(summary, outcomes, notes.quiet)
        if found.passed_over:
            notes.tell(Note("passed over", counted(found.passed_over)))
    if failures:
        raise typer.Exit(FAILED)


@contextmanager
def running(options: Options, where: Where, notes: Notes) -> Iterator[None]:
    # Only somebody who watches wonders about the wait.
    compiling = Note("compiling", _COMPILING, "note" if _is_watched() else "detail")
    with refusing(WRONG_USAGE), announcing_compilation(lambda: notes.tell(compiling)):
        if where.scheduler is None and where.workers is None and options.device != "auto":
            select_backend(options.device)
        yield


def outcomes_of(
    found: Discovery, options: Options, pool: Workers, notes: Notes, folder: OutputFolder | None
) -> Generator[tuple[Path, Outcome], None, None]:
    """Each with its input, as they come."""
    for path, why in found.refused:
        yield path, Outcome(str(path), "failed", message=why, listed_as=found.names(path))
    for path, note in found.notes:
        notes.tell(note, path)
    if folder is not None:
        with _calibrating(notes.quiet or len(found.jobs) < 2):
            shared = folder.prepare(found.jobs, partial(is_done, options=options), pool)
        notes.tell_all(shared)
    with (
        _shown(found.jobs, notes.quiet) as (advance, finish),
        closing(run_jobs(found.jobs, options, pool, advance, folder)) as finished,
    ):
        for job, outcome in finished:
            finish(job)
            yield job.given, outcome


def _is_watched() -> bool:
    return sys.stderr.isatty() or bool(_FORCING_A_TERMINAL & set(os.environ))


def _calibrating(quiet: bool) -> AbstractContextManager[None]:
    if quiet or not _is_watched():
        return nullcontext()
    from smre_gpu.cli.progress import single_bar

    return single_bar("calibrating", quiet)


@contextmanager
def _shown(jobs: Sequence[Job], quiet: bool) -> Iterator[tuple[Callable[..., Any], ...]]:
    """Gives the functions that advance and finish a job's bar."""
    if quiet or not _is_watched():
        # Nothing would be shown, so loading `rich` would only slow the start.
        listener = current_listener()
        yield (lambda _, share: listener and listener(share)), lambda _: None
        return
    from smre_gpu.cli.progress import Bars

    bars = Bars(jobs)
    # An older `rich` prints a line even when it is disabled.
    with nullcontext() if bars.display.disable else bars.display:
        yield bars.advance, bars.finish


def tell(outcome: Outcome, notes: Notes) -> None:
    if outcome.status == "failed":
        complain("error", f"{outcome.label}: {outcome.message}")
        return
    for warning in outcome.warnings:
        complain("warning", f"{outcome.label}: {warning}")
    for note in outcome.notes if outcome.status == "restored" else ():
        notes.tell(note, None if note.code == "device" else outcome.label)
    if notes.quiet:
        return
    if notes.verbose and outcome.estimates and outcome.output is not None:
        record = quoted(record_path(outcome.output))
        say(f"{outcome.label}: to use this PSF again: --microscope {record}")
    if outcome.status == "skipped":
        say(f"skipped {outcome.label}: {outcome.output} is already done")
    else:
        say(f"wrote {outcome.output} in {outcome.seconds:.1f} s: {outcome.judgement.brief}")


def conclude(summary: Summary, outcomes: Sequence[Outcome], quiet: bool) -> None:
    if quiet:
        return
    # Not `commonpath`, which refuses a mix of absolute and relative paths.
    common = os.path.commonprefix([outcome.label for outcome in outcomes]).rfind(os.sep) + 1  # noqa: RUF071
    doubtful = [outcome for outcome in outcomes if outcome.judgement.level != "good"]
    if doubtful and len(outcomes) > _STILL_IN_SIGHT:
        print()
        print_table(
            ("needs a look", "status", "result"),
            [(o.label[common:], o.status, o.judgement.brief) for o in doubtful],
        )
    counts = ", ".join(
        f"{count} {status}" for status, count in Counter(o.status for o in outcomes).items()
    )
    say(f"{counts}; listed in {summary.table} and shown in {summary.page}")
