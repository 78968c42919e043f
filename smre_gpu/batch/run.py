"""Each image from its file to its result, so that one that fails never stops the rest."""

import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager, suppress
from contextvars import copy_context
from dataclasses import replace
from functools import partial

from smre_gpu.backend.cuda.memory import holding_memory
from smre_gpu.backend.devices import worthwhile_device
from smre_gpu.batch.discovery import Job
from smre_gpu.batch.folder import OutputFolder
from smre_gpu.batch.opening import opened, opened_on_a_worker, with_working_memory
from smre_gpu.batch.workers import Workers
from smre_gpu.calibration.channel import Channel
from smre_gpu.core import progress
from smre_gpu.core.errors import InputError, reason_for
from smre_gpu.core.options import Options
from smre_gpu.core.recording import Recording
from smre_gpu.io.files import states_of
from smre_gpu.io.outputs import Mentions, Outputs
from smre_gpu.io.publishing import publish_result, result_outputs
from smre_gpu.io.reading import open_images
from smre_gpu.io.record import Record
from smre_gpu.io.results import finished_record
from smre_gpu.io.spool import Spool
from smre_gpu.io.writing import Header
from smre_gpu.pipeline.deconvolve import run
from smre_gpu.pipeline.outcome import Outcome
from smre_gpu.pipeline.plan import effort
from smre_gpu.pipeline.saving import complete

_MOST_OPEN_JOBS = 256
"""Each holds a thread and some open files."""


def run_jobs(
    jobs: Sequence[Job],
    options: Options,
    workers: Workers,
    advance: Callable[[Job, float], None],
    folder: OutputFolder | None = None,
) -> Generator[tuple[Job, Outcome], None, None]:
    """Outcomes as they come. One more job is open than the workers can take, so files overlap."""
    cancelled, waiting, mentions = threading.Event(), list(reversed(jobs)), Mentions()
    running: dict[Future[Outcome], Job] = {}
    pool = ThreadPoolExecutor(_MOST_OPEN_JOBS, thread_name_prefix="smre-job")

    device = options.device
    if workers.in_process:
        device = worthwhile_device(device, effort(sum(job.work for job in jobs), options))

    def tell(job: Job, share: float) -> None:
        if cancelled.is_set():
            raise CancelledError
        advance(job, share)

    with holding_memory():
        try:
            while waiting or running:
                while waiting and len(running) < min(workers.slots + 1, _MOST_OPEN_JOBS):
                    job = waiting.pop()
                    work = partial(run_job, job, options, workers, mentions, device, folder)
                    outcome = partial(_outcome, job, work, partial(tell, job))
                    running[pool.submit(copy_context().run, outcome)] = job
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
    except OSError as error:
        message = (
            f"cannot write {job.output} ({error.strerror or error}); check space and permissions"
        )
    except CancelledError:
        message = "it was interrupted; run the same command again"
    except Exception as error:
        message = reason_for(error, "set a lower limit with `memory`")
    else:
        outcome = Outcome(job.given_label, "restored" if made else "skipped", job.output)
        seconds = time.monotonic() - started
        return replace(outcome, seconds=seconds, record=record, listed_as=job.label)
    return Outcome(job.given_label, "failed", message=message, listed_as=job.label)


def run_job(
    job: Job,
    options: Options,
    workers: Workers,
    mentions: Mentions,
    device: str,
    folder: OutputFolder | None,
) -> tuple[Record, bool]:
    """The record, and whether it was made now."""
    outputs = replace(result_outputs(job.output, job.files, options), mentions=mentions)
    if finished := _finished(job, options, outputs):
        return finished, False
    states = states_of(job.files)
    with open_images(job.source, options) as contents:
        recording = contents.series[job.series]
        for channel in options.channels_of(recording):  # A misfit is refused before any work.
            Channel.of(recording, channel, options)
        record = job.described(options, recording)
        # Of two runs at once, the second waits here and then finds the first's result.
        with outputs.held(partial(progress.report, 0)):
            if finished := finished_record(job.output, record, options):
                return finished, False
            outputs.require_harmless()
            if folder is not None:
                record.listed_as = job.label
                folder.require_one_algorithm()
                record.setting_ids = () if options.microscope else folder.settings_of(recording)
                options = folder.shared(options, recording)
            with _restored(job, recording, options, workers, device, record) as (spool, page):
                if states_of(job.files) != states:
                    raise InputError("it changed while it was restored; run the command again")
                publish_result(outputs, spool, options.write.output_type, record, page)
    return record, True


def is_done(job: Job, options: Options) -> bool:
    return bool(_finished(job, options, result_outputs(job.output, job.files, options)))


def _finished(job: Job, options: Options, outputs: Outputs) -> Record | None:
    """Without opening the file, which for one of many series would cost more than all else."""
    if job.header is None or options.part or options.write.redo or not job.output.exists():
        return None
    # After an error, the usual way gives the right message. Taking the lock also clears away the
    # lock file of a run that was killed as it ended.
    with suppress(InputError, OSError), outputs.held(partial(progress.report, 0)):
        return finished_record(job.output, job.described(options, job.header), options)
    return None


@contextmanager
def _restored(
    job: Job, recording: Recording, options: Options, workers: Workers, device: str, record: Record
) -> Iterator[tuple[Spool, str | None]]:
    """The pixels and the report. It fills in the record's results."""
    progress.report(0)
    reopen = partial(opened, job, options)
    if not workers.in_process:
        reopen = partial(opened_on_a_worker, job, options, record.input.sha256)
    part, working = options.part.of_recording(recording), with_working_memory(options, recording)
    header = Header.like(part, options.channels_of(recording))
    with closing(Spool(header, part.space, job.output.parent)) as spool:
        provenance = run(
            recording, working, workers, reopen=reopen, store=spool, device=device
        ).source()
        complete(record, provenance)
        page = None
        if options.write.report:
            from smre_gpu.report.page import render_page  # Matplotlib is slow to import.

            title = f"{job.source.path.name} {recording.name}".strip()
            page = render_page(title, provenance, record)
        yield spool, page
