"""How a task gets its recording and its memory. Each worker reads the file for itself."""

import math
import socket
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from smre_gpu.backend.threads import use_threads
from smre_gpu.batch.discovery import Job
from smre_gpu.core.errors import InputError, TooLittleMemoryError
from smre_gpu.core.options import Options
from smre_gpu.core.recording import Opener, Recording
from smre_gpu.io.reading import open_images
from smre_gpu.io.results import input_checksum

PROGRAM_BYTES = 290 * 10**6
"""What Python, Numba and the libraries take before any image is read."""
_CALIBRATION_BYTES = 80 * 10**6
"""What the sample of a channel takes while it is measured."""
_PLANNED_SHARE = 0.9
"""The share of the rest that is planned for. The heap keeps some of what is freed."""


@contextmanager
def opened(job: Job, options: Options) -> Iterator[Recording]:
    with open_images(job.source, options) as contents:
        yield contents.series[job.series]


def openers_of(jobs: Sequence[Job], options: Options) -> list[Opener]:
    return [partial(opened, job, options) for job in jobs]


@contextmanager
def opened_on_a_worker(job: Job, options: Options, sha256: str) -> Iterator[Recording]:
    """Another machine may have another file under the same name, so its checksum must match."""
    _take_the_workers_cores()
    if not all(file.exists() for file in job.source.files):
        raise InputError(_not_shared(job, "cannot see"))
    with open_images(job.source, options) as contents:
        recording = contents.series[job.series]
        if input_checksum(contents.files, recording, options, job.run) != sha256:
            raise InputError(_not_shared(job, "sees another file at"))
        yield recording


def _not_shared(job: Job, problem: str) -> str:
    return (
        f"the worker on {socket.gethostname()} {problem} {job.source.files[0]}; put "
        "the inputs where all machines share them"
    )


def _take_the_workers_cores() -> None:
    """Dask sets OMP_NUM_THREADS to 1 for tasks that run side by side. Ours take turns."""
    from distributed import get_worker

    use_threads(get_worker().state.nthreads)


def with_working_memory(options: Options, recording: Recording) -> Options:
    if options.memory is None:
        return options
    planes = math.prod(recording.volume_shape[-2:]) * (4 + recording.dtype.itemsize)
    if options.memory < (least := PROGRAM_BYTES + _CALIBRATION_BYTES + planes):
        raise TooLittleMemoryError(f'it needs at least `memory="{math.ceil(least / 1e6)}MB"`')
    return replace(options, memory=int(_PLANNED_SHARE * (options.memory - PROGRAM_BYTES - planes)))
