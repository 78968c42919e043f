"""The work that runs beside the device: planning a channel, and restoring a piece of it.

Tasks carry paths rather than pixels, so on a cluster each worker reads its own input.
"""

import math
import os
import socket
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from pathlib import Path
from typing import TypeVar

import numpy as np

from smre_gpu.backend.devices import select_backend
from smre_gpu.backend.threads import use_threads
from smre_gpu.batch.discovery import Job
from smre_gpu.batch.recipe import Recipe
from smre_gpu.batch.record import checksum
from smre_gpu.errors import Caution, InputError, TooLittleMemoryError
from smre_gpu.io.reading import open_images
from smre_gpu.io.series import Series
from smre_gpu.progress import Listener, listening
from smre_gpu.restore.planning import Piece, Plan, make_plan, read_piece, restore_piece
from smre_gpu.restore.result import Result
from smre_gpu.restore.series import usable_memory

Value = TypeVar("Value")

PROGRAM_BYTES = 290 * 10**6
"""What Python, Numba and the libraries take before any image is read."""
_CALIBRATION_BYTES = 80 * 10**6
"""What the sample of a channel takes while it is measured."""
_PLANNED_SHARE = 0.9
"""Of the rest. The heap fragments, and freed arrays do not all go back to the system."""
_LOSSY = Caution(
    "the file is JPEG-compressed, so the confidence statement is void; use the raw counts"
)


@dataclass(frozen=True)
class Assignment:
    """One channel of a job."""

    job: Job
    recipe: Recipe
    channel: int
    sha256: str | None
    """For a worker in another process, the checksum that its input must have."""


def plan_channel(assignment: Assignment, listener: Listener | None) -> Plan:
    with _opened(assignment) as series:
        return _on_device(
            lambda: plan_series(series, assignment.channel, assignment.recipe), listener
        )


def plan_series(series: Series, channel: int, recipe: Recipe) -> Plan:
    blur, notes = recipe.blur_for(series, channel)
    settings, memory = recipe.settings_for(series, channel), working_memory(recipe, series)
    alignment = recipe.alignment_for(series, channel)
    plan = make_plan(
        series.volumes(channel), blur, alignment, "Z" in series.space, settings, memory
    )
    plan = plan.noting(*series.notes, *notes, *[_LOSSY] * series.lossy)
    if not series.lossy:
        return plan
    finding = replace(plan.calibration.finding, validity="void")
    return replace(plan, calibration=replace(plan.calibration, finding=finding))


def restore_part(
    assignment: Assignment, plan: Plan, piece: Piece, listener: Listener | None
) -> list[Result]:
    """The results for the kept part of the tile, without the arrays that a file does not need."""
    with _opened(assignment) as series:
        raw = read_piece(series.volumes(assignment.channel), plan, piece)
    results = _on_device(lambda: restore_piece(raw, plan, piece, None), listener)
    return [
        replace(result, image=np.array(result.image, np.float32), fitted=None) for result in results
    ]


def working_memory(recipe: Recipe, series: Series) -> int:
    if recipe.memory is None:
        return usable_memory(select_backend("cpu"))
    planes = math.prod(series.volume_shape[-2:]) * (4 + series.dtype.itemsize)
    if recipe.memory < (least := PROGRAM_BYTES + _CALIBRATION_BYTES + planes):
        raise TooLittleMemoryError(f"it needs at least --memory {math.ceil(least / 1e6)}MB")
    return int(_PLANNED_SHARE * (recipe.memory - PROGRAM_BYTES - planes))


@contextmanager
def _opened(assignment: Assignment) -> Iterator[Series]:
    job = assignment.job
    if assignment.sha256 is not None:
        _take_the_workers_cores()
        if not all(file.exists() for file in job.source.files):
            raise InputError(_not_shared(job, "cannot see"))
    with open_images(job.source, assignment.recipe.overrides) as contents:
        if assignment.sha256 is not None:
            states = tuple(
                (file, file.stat().st_size, file.stat().st_mtime_ns)
                for file in sorted(contents.files)
            )
            if _checksum_of(states) != assignment.sha256:
                raise InputError(_not_shared(job, "sees another file at"))
        yield contents.series[job.series]


def _not_shared(job: Job, problem: str) -> str:
    return (
        f"the worker on {socket.gethostname()} {problem} {job.source.files[0]}; put "
        "the inputs where all machines share them"
    )


@lru_cache(maxsize=512)
def _checksum_of(states: tuple[tuple[Path, int, int], ...]) -> str:
    return checksum([path for path, *_ in states])


def _take_the_workers_cores() -> None:
    """Dask sets OMP_NUM_THREADS to 1 for tasks that run side by side. Ours take turns."""
    from distributed import get_worker

    use_threads(get_worker().state.nthreads)


@cache
def _device_thread(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1, thread_name_prefix=f"smre-device-{process}")


def _on_device(work: Callable[[], Value], listener: Listener | None) -> Value:
    """One thread does all the heavy work in turn, so that one heap and one GPU context serve it."""

    def run() -> Value:
        with listening(listener):
            if listener is not None:
                listener(0)
            return work()

    return _device_thread(os.getpid()).submit(run).result()
