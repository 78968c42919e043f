"""Running many jobs, so that one that fails never stops the rest."""

import csv
import io
import threading
import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Literal

from smre_gpu.batch.discovery import Job
from smre_gpu.batch.job import JobRun
from smre_gpu.batch.recipe import Recipe
from smre_gpu.batch.record import Record
from smre_gpu.batch.workers import Workers
from smre_gpu.errors import InputError
from smre_gpu.io.writing import write_text

SUMMARY_NAME = "smre-summary.csv"
_MOST_OPEN_JOBS = 256


@dataclass(frozen=True)
class Outcome:
    label: str
    status: Literal["restored", "skipped", "failed"]
    output: Path | None = None
    message: str = ""
    seconds: float = 0.0
    results: list[Record] = field(default_factory=list)

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys(note for result in self.results for note in result["notes"]))

    @property
    def void(self) -> bool:
        return any(result["validity"] == "void" for result in self.results)

    @property
    def warnings(self) -> list[str]:
        found = []
        for result in self.results:
            if result["stop_reason"] == "max_iter":
                found.append("it did not converge; raise --max-iter")
            elif not result["consistent"]:
                found.append(f"the data reject the result: {result['diagnosis']['advice']}")
        return list(dict.fromkeys(found))


def run_jobs(
    jobs: Sequence[Job], recipe: Recipe, workers: Workers, advance: Callable[[Job, float], None]
) -> Generator[tuple[Job, Outcome], None, None]:
    """Outcomes as they come. More jobs are open than can be solved, so that files overlap."""
    cancelled, waiting = threading.Event(), list(reversed(jobs))
    running: dict[Future[Outcome], Job] = {}
    pool = ThreadPoolExecutor(_MOST_OPEN_JOBS, thread_name_prefix="smre-job")
    try:
        while waiting or running:
            while waiting and len(running) < min(workers.slots, _MOST_OPEN_JOBS):
                job = waiting.pop()
                run = JobRun(job, recipe, workers, partial(advance, job), cancelled)
                running[pool.submit(_outcome, job, run)] = job
            # With a timeout, so that Ctrl-C gets through on Windows and new workers get jobs.
            for future in wait(running, 1, FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        cancelled.set()
        pool.shutdown(wait=False, cancel_futures=True)


def _outcome(job: Job, run: JobRun) -> Outcome:
    started = time.monotonic()
    try:
        record, made = run.run()
    except InputError as error:
        message = str(error)
    except OSError as error:
        message = (
            f"cannot write {job.output} ({error.strerror or error}); check space and permissions"
        )
    except MemoryError:
        message = "the machine ran out of memory; set a lower limit with --memory"
    except CancelledError:
        message = "it was interrupted; run the same command again"
    except Exception as error:
        message = f"unexpected {type(error).__name__}: {error}; please report this"
    else:
        status: Literal["restored", "skipped"] = "restored" if made else "skipped"
        return Outcome(
            job.label, status, job.output, "", time.monotonic() - started, record["results"]
        )
    return Outcome(job.label, "failed", message=message)


def write_summary(folder: Path, outcomes: Sequence[Outcome]) -> Path:
    text = io.StringIO()
    table = csv.writer(text)
    table.writerow(["input", "status", "output", "seconds", "converged", "consistent", "message"])
    for outcome in outcomes:
        flags = [
            all(result[name] for result in outcome.results) if outcome.results else ""
            for name in ("converged", "consistent")
        ]
        message = "; ".join(filter(None, [outcome.message, *outcome.warnings, *outcome.notes]))
        cells = [outcome.label, outcome.status, outcome.output or "", f"{outcome.seconds:.1f}"]
        table.writerow(_as_text(str(cell)) for cell in (*cells, *flags, message))
    write_text(folder / SUMMARY_NAME, text.getvalue(), "utf-8-sig")  # the mark is for Excel
    return folder / SUMMARY_NAME


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
