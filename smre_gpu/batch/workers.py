"""Where tasks run: on threads of this process, or on a Dask cluster."""

import logging
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from smre_gpu.backend.cuda.probe import device_count, import_cupy
from smre_gpu.backend.threads import thread_count
from smre_gpu.errors import DeviceError, InputError

Value = TypeVar("Value")

TASKS_PER_WORKER = 2
"""While one task has the device, the other reads its input."""


@dataclass(frozen=True)
class Workers:
    executor: Executor
    size: Callable[[], int]
    in_process: bool

    @property
    def slots(self) -> int:
        return TASKS_PER_WORKER * max(self.size(), 1)

    def submit(self, function: Callable[..., Value], *arguments: Any) -> Future[Value]:
        return self.executor.submit(function, *arguments)


@contextmanager
def start_workers(count: int | None, scheduler: str | None, device: str) -> Iterator[Workers]:
    """`count` local Dask workers, or the cluster at `scheduler`, or else just this process."""
    if count is None and scheduler is None:
        pool = ThreadPoolExecutor(TASKS_PER_WORKER, thread_name_prefix="smre-task")
        try:
            yield Workers(pool, lambda: 1, in_process=True)
        finally:
            pool.shutdown(cancel_futures=True)
        return
    if count is not None and scheduler is not None:
        raise InputError("give either --workers or --scheduler, not both")
    try:
        import distributed
    except ImportError as error:
        raise InputError('workers need Dask; run pip install "dask[distributed]"') from error
    with ExitStack() as stack:
        address = scheduler or stack.enter_context(_local_cluster(distributed, count or 1, device))
        try:
            client = stack.enter_context(distributed.Client(address, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {scheduler} ({error})") from error
        executor = client.get_executor(pure=False)
        stack.callback(executor.shutdown, wait=False)
        yield Workers(executor, lambda: len(client.nthreads()), in_process=False)


def worker_environments(count: int, device: str) -> list[dict[str, str]]:
    """Each worker gets its share of the cores and, in turn, one of the GPUs."""
    environments = [{"SMRE_THREADS": str(max(thread_count() // count, 1))} for _ in range(count)]
    if device in ("auto", "cuda"):
        try:
            gpus = device_count(import_cupy())
        except DeviceError:
            return environments
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        names = visible.split(",") if visible else [str(number) for number in range(gpus)]
        for number, environment in enumerate(environments):
            environment["CUDA_VISIBLE_DEVICES"] = names[number % gpus]
    return environments


def _local_cluster(distributed: Any, count: int, device: str) -> Any:
    local = {"host": "127.0.0.1"}
    worker = local | {
        "nthreads": TASKS_PER_WORKER,
        "memory_limit": 0,
        "silence_logs": logging.CRITICAL,
    }
    return distributed.SpecCluster(
        scheduler={
            "cls": distributed.Scheduler,
            "options": local | {"port": 0, "dashboard": False, "dashboard_address": "127.0.0.1:0"},
        },
        workers={
            number: {"cls": distributed.Nanny, "options": worker | {"env": environment}}
            for number, environment in enumerate(worker_environments(count, device))
        },
        silence_logs=logging.CRITICAL,
    )
