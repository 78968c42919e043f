"""Where tasks run: on threads of this process, or on a Dask cluster."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, TypeVar

from smre_gpu.errors import InputError

Value = TypeVar("Value")

TASKS_PER_WORKER = 2
"""While one task has the device, the other reads its input."""
_POLL_SECONDS = 0.3


class Workers:
    """Those of this process. A cluster changes `size` as it goes, and sets `failure` if it ends."""

    in_process = True

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self.size = 1
        self.failure: str | None = None

    @property
    def slots(self) -> int:
        return TASKS_PER_WORKER * max(self.size, 1)

    def submit(self, function: Callable[..., Value], *arguments: Any) -> Future[Value]:
        self._require_alive()
        return self._executor.submit(function, *arguments)

    def result(self, future: Future[Value], meanwhile: Callable[[], None]) -> Value:
        while not wait([future], _POLL_SECONDS).done:
            meanwhile()
            self._require_alive()
        return future.result()

    def _require_alive(self) -> None:
        if self.failure is not None:
            raise InputError(self.failure)


@contextmanager
def local_workers() -> Iterator[Workers]:
    pool = ThreadPoolExecutor(TASKS_PER_WORKER, thread_name_prefix="smre-task")
    try:
        yield Workers(pool)
    finally:
        pool.shutdown(cancel_futures=True)
