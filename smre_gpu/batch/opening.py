"""How a task gets its recording. It carries a path, so each worker reads the file for itself."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager

from smre_gpu.backend.threads import use_threads
from smre_gpu.batch.discovery import Job
from smre_gpu.errors import InputError
from smre_gpu.io.reading import open_images
from smre_gpu.io.record import input_checksum
from smre_gpu.model.recording import Recording
from smre_gpu.model.request import Request


@contextmanager
def opened(job: Job, request: Request) -> Iterator[Recording]:
    with open_images(job.source, request) as contents:
        yield contents.series[job.series]


@contextmanager
def opened_on_a_worker(job: Job, request: Request, sha256: str) -> Iterator[Recording]:
    """Another machine may have another file under the same name, so its checksum must match."""
    _take_the_workers_cores()
    if not all(file.exists() for file in job.source.files):
        raise InputError(_not_shared(job, "cannot see"))
    with open_images(job.source, request) as contents:
        recording = contents.series[job.series]
        if input_checksum(contents.files, recording, request, job.run) != sha256:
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
