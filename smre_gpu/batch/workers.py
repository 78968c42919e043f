"""The executor of a batch: threads of this process, or a Dask cluster."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import partial
from typing import Any

from smre_gpu.backend.threads import thread_count
from smre_gpu.core import progress
from smre_gpu.core.errors import InputError
from smre_gpu.pipeline.executor import Item, Value, sharing_a_device

TASKS_PER_WORKER = 2
"""While one task has the device, the other reads its input."""
_MOST_TASKS = 6
"""More would queue for the interpreter's lock."""
_POLL_SECONDS = 0.3


class Workers:
    """Those of this process. A cluster changes `size` as it goes, and sets `failure` if it ends."""

    in_process = True

    def __init__(self, executor: Executor, tasks: int = TASKS_PER_WORKER) -> None:
        self._executor, self._tasks = executor, tasks
        self.size = 1
        self.failure: str | None = None

    @property
    def slots(self) -> int:
        return self._tasks * max(self.size, 1)

    def map(self, function: Callable[[Item], Value], items: Sequence[Item]) -> Iterator[Value]:
        """The values in order, with just enough items in flight to keep the workers busy."""
        shares, waiting = [0.0] * len(items), deque(enumerate(items))
        tell = progress.current_listener()

        def note(number: int, share: float) -> None:
            """From any thread, to the listener of this one."""
            shares[number] = max(shares[number], share)
            if tell is not None:
                tell(sum(shares) / len(shares))

        flying: deque[tuple[int, Future[Value]]] = deque()
        try:
            while waiting or flying:
                while waiting and len(flying) < self.slots:
                    number, item = waiting.popleft()
                    listener = partial(note, number) if self.in_process else None
                    flying.append((number, self.submit(_task, function, item, listener)))
                number, future = flying[0]
                value = self.result(future, partial(note, number, 0))
                flying.popleft()
                note(number, 1)
                yield value
        finally:
            for _, future in flying:
                future.cancel()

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


def _task(
    function: Callable[[Item], Value], item: Item, listener: progress.Listener | None
) -> Value:
    token = sharing_a_device.set(True)
    try:
        with progress.listening(listener):
            return function(item)
    finally:
        sharing_a_device.reset(token)


@contextmanager
def local_workers(spare_memory: bool = False) -> Iterator[Workers]:
    """With many cores and `spare_memory`, more files are made ready while one has the device."""
    most = min(thread_count() // 2, _MOST_TASKS) if spare_memory else 0
    tasks = max(TASKS_PER_WORKER, most)
    pool = ThreadPoolExecutor(tasks, thread_name_prefix="smre-task")
    try:
        yield Workers(pool, tasks)
    finally:
        pool.shutdown(cancel_futures=True)
