"""Running a batch in a terminal: progress, a line per result, and the summary."""

import os
from collections import Counter
from collections.abc import Sequence
from contextlib import closing, nullcontext
from pathlib import Path

import typer
from rich import progress as bars
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from smre_gpu.backend.cpu.jit import announcing_compilation
from smre_gpu.backend.devices import select_backend
from smre_gpu.batch.discovery import Job, discover, is_file_name
from smre_gpu.batch.recipe import Recipe
from smre_gpu.batch.run import Outcome, run_jobs, write_summary
from smre_gpu.batch.workers import start_workers
from smre_gpu.cli.messages import FAILED, WRONG_USAGE, complain, one_line, refusing, say

_COMPILING = "compiling the CPU kernels; this happens once and takes about 20 seconds"


class _Display:
    """One bar for the batch and one for each open file."""

    def __init__(self, jobs: Sequence[Job], quiet: bool) -> None:
        console = Console(stderr=True)
        self.bars = bars.Progress(
            bars.TextColumn("{task.description}", markup=False, table_column=Column(no_wrap=True)),
            bars.BarColumn(),
            bars.TaskProgressColumn(),
            bars.TimeElapsedColumn(),
            bars.TimeRemainingColumn(),
            console=console,
            transient=True,
            redirect_stdout=Console().is_terminal,
            speed_estimate_period=3600,
            disable=quiet or not console.is_terminal,
        )
        self._quiet = quiet
        total = sum(job.voxels for job in jobs)
        self._overall = self.bars.add_task(
            f"{len(jobs)} images", total=total, visible=len(jobs) > 1
        )
        self._open: dict[Job, bars.TaskID] = {}
        self._shares: dict[Job, float] = {}
        self._said: set[str] = set()

    def advance(self, job: Job, share: float) -> None:
        name = one_line(job.output.name)[-30:] + ("" if share else ": measuring the image")
        if job not in self._open:
            self._open[job] = self.bars.add_task(name, total=1)
        self.bars.update(self._open[job], completed=share, description=name)
        self.bars.advance(self._overall, job.voxels * (share - self._shares.get(job, 0)))
        self._shares[job] = share

    def finish(self, job: Job) -> None:
        self.advance(job, 1)
        self.bars.update(self._open[job], visible=False)

    def note(self, text: str) -> None:
        if not self._quiet and text not in self._said:
            self._said.add(text)
            complain("note", text)

    def tell(self, outcome: Outcome) -> None:
        if outcome.status == "failed":
            complain("error", f"{outcome.label}: {outcome.message}")
            return
        for note in outcome.notes if outcome.status == "restored" else ():
            if "saturated" in note or (outcome.void and ("void" in note or "variance" in note)):
                complain("warning", f"{outcome.label}: {note}")
            else:
                self.note(note if note.startswith("running on") else f"{outcome.label}: {note}")
        for warning in outcome.warnings:
            complain("warning", f"{outcome.label}: {warning}")
        if not self._quiet and outcome.status == "skipped":
            say(f"skipped {outcome.label}: {outcome.output} is already done")
        elif not self._quiet:
            say(f"wrote {outcome.output} in {outcome.seconds:.1f} s: {_state(outcome)}")


def run_batch(
    inputs: Sequence[str],
    output: Path,
    recipe: Recipe,
    quiet: bool,
    workers: int | None = None,
    scheduler: str | None = None,
) -> None:
    with refusing(WRONG_USAGE):
        if scheduler is None and workers is None:
            select_backend(recipe.settings.device)
        found = discover(inputs, output, recipe)
        display = _Display(found.jobs, quiet)
        outcomes = [Outcome(str(path), "failed", message=why) for path, why in found.refused]
        for outcome in outcomes:
            display.tell(outcome)
        for path, note in found.notes:
            display.note(f"{path}: {note}")
        with (
            start_workers(workers, scheduler, recipe.settings.device) as pool,
            announcing_compilation(lambda: display.note(_COMPILING)),
            nullcontext() if display.bars.disable else display.bars,  # older rich prints a line
            closing(run_jobs(found.jobs, recipe, pool, display.advance)) as finished,
        ):
            for job, outcome in finished:
                display.finish(job)
                display.tell(outcome)
                outcomes.append(outcome)
        outcomes.sort(key=lambda outcome: outcome.label)
        failures = sum(outcome.status == "failed" for outcome in outcomes)
        if not is_file_name(output) and (len(outcomes) > 1 or not failures):
            summary = write_summary(output, outcomes)
            if not quiet and len(outcomes) > 1:
                _print_summary(outcomes, summary)
    if failures:
        raise typer.Exit(FAILED)


def _state(outcome: Outcome) -> str:
    if outcome.status == "failed":
        return outcome.message
    if any(result["stop_reason"] == "max_iter" for result in outcome.results):
        return "not converged"
    if not all(result["consistent"] for result in outcome.results):
        return "rejected in some windows"
    return "the confidence statement is void" if outcome.void else "agrees with the data"


def _print_summary(outcomes: Sequence[Outcome], summary: Path) -> None:
    table = Table(
        *(Column(name, overflow="fold") for name in ("input", "status", "result")), box=None
    )
    # Not `commonpath`, which refuses a mix of absolute and relative paths.
    common = os.path.commonprefix([outcome.label for outcome in outcomes])  # noqa: RUF071
    for outcome in outcomes:
        name = outcome.label[common.rfind(os.sep) + 1 :]
        table.add_row(Text(one_line(name)), outcome.status, Text(one_line(_state(outcome))))
    print()
    Console().print(table)
    counts = Counter(outcome.status for outcome in outcomes)
    say(
        ", ".join(f"{count} {status}" for status, count in counts.items())
        + f"; listed in {summary}"
    )
