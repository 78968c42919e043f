"""Where the pieces of a run are worked on. An executor only maps a function over them."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Protocol, TypeVar

from smre_gpu.core import progress

Item = TypeVar("Item")
Value = TypeVar("Value")

sharing_a_device: ContextVar[bool] = ContextVar("sharing a device", default=False)
"""An executor that runs several items at once in one process sets this for each of them."""


class Executor(Protocol):
    def map(self, function: Callable[[Item], Value], items: Sequence[Item]) -> Iterator[Value]:
        """The values in order. It reports how far it is, with each item an equal share."""


class InTurn:
    """On the caller's thread. `batch` has the executors for threads and for Dask."""

    def map(self, function: Callable[[Item], Value], items: Sequence[Item]) -> Iterator[Value]:
        for item, share in zip(items, progress.portions(len(items)), strict=True):
            with progress.portion(*share):
                value = function(item)
            yield value


def with_the_device(work: Callable[[], Value]) -> Value:
    """Items that run at once read side by side, but take turns at the heavy work.

    One thread does all of it, so that one heap and one GPU context serve.
    """
    if not sharing_a_device.get():
        return work()

    def begin() -> Value:
        progress.report(0)  # A run that was cancelled while it waited ends here.
        return work()

    return _device_thread(os.getpid()).submit(copy_context().run, begin).result()


@cache
def _device_thread(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1, thread_name_prefix=f"smre-device-{process}")
