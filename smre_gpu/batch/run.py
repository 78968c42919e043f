"""Running many jobs, so that one that fails never stops the rest."""

import threading
import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from functools import partial

from smre_gpu import progress
from smre_gpu.backend.cuda.memory import holding_memory
from smre_gpu.backend.devices import worthwhile_device
from smre_gpu.batch.discovery import Job
from smre_gpu.batch.folder import OutputFolder
from smre_gpu.batch.job import run_job
from smre_gpu.batch.workers import Workers
from smre_gpu.errors import InputError
from smre_gpu.io.outputs import Mentions
from smre_gpu.io.record import Record
from smre_gpu.model.request import Request
from smre_gpu.restore.outcome import Outcome
from smre_gpu.restore.workload import effort

_MOST_OPEN_JOBS = 256
"""Each holds a thread and some open files."""


def run_jobs(
    jobs: Sequence[Job],
    request: Request,
    workers: Workers,
    advance: Callable[[Job, float], None],
    folder: OutputFolder | None = None,
) -> Generator[tuple[Job, Outcome], None, None]:
    """Outcomes as they come. One more job is open than the workers can take, so files overlap."""
    cancelled, waiting, mentions = threading.Event(), list(reversed(jobs)), Mentions()
    running: dict[Future[Outcome], Job] = {}
    pool = ThreadPoolExecutor(_MOST_OPEN_JOBS, thread_name_prefix="smre-job")

    device = request.device
    if workers.in_process:
        device = worthwhile_device(device, effort(sum(job.work for job in jobs), request))

    def tell(job: Job, share: float) -> None:
        if cancelled.is_set():
            raise CancelledError
        advance(job, share)

    with holding_memory():
        try:
            while waiting or running:
                while waiting and len(running) < min(workers.slots + 1, _MOST_OPEN_JOBS):
                    job = waiting.pop()
                    work = partial(run_job, job, request, workers, mentions, device, folder)
                    running[pool.submit(_outcome, job, work, partial(tell, job))] = job
                # With a timeout, so that Ctrl-C gets through on Windows and new workers get jobs.
                for future in wait(running, 0.5, FIRST_COMPLETED).done:
                    yield running.pop(future), future.result()
        finally:
            cancelled.set()
            pool.shutdown(cancel_futures=True)  # Each job ends at its next step, and tidies up.


def _outcome(
    job: Job, work: Callable[[], tuple[Record, bool]], listener: progress.Listener
) -> Outcome:
    started = time.monotonic()
    try:
        with progress.listening(listener):
            record, made = work()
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
        return Outcome(
            job.given_label,
            "restored" if made else "skipped",
            job.output,
            "",
            time.monotonic() - started,
            record,
            job.label,
        )
    return Outcome(job.given_label, "failed", message=message, listed_as=job.label)
