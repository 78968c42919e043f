"""Threads for the CPU kernels.

The compiled loops release the interpreter lock and run on this plain pool. Numba's own threading
layers compile more slowly, and each is unsafe either under `fork` or when called from two threads.
"""

import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, Generic

import numpy as np
from threadpoolctl import ThreadpoolController

from smre_gpu.backend.allowance import core_quotas
from smre_gpu.backend.base import Outcome

_ELEMENTS_PER_THREAD = 45_000
"""Waking a thread costs about as much as a pass over this many."""
_LIMIT_VARIABLES = ("SMRE_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS")
_share: ContextVar[int] = ContextVar("threads of this job", default=0)
_running: list[object] = []


def core_count() -> int:
    """The cores that this process may use."""
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(own, _core_quota() or own)


@cache
def _core_quota() -> int | None:
    return min(core_quotas(), default=None)


def thread_count() -> int:
    """The first limit set in the environment, or else every core."""
    for name in _LIMIT_VARIABLES:
        value = os.environ.get(name, "")
        if value.isdecimal() and int(value) > 0:
            return int(value)
    return core_count()


def use_threads(count: int) -> None:
    """For the rest of this process, unless its user has set a limit of ours."""
    os.environ.setdefault(_LIMIT_VARIABLES[0], str(min(count, core_count())))


def threads_for(elements: int) -> int:
    """Threads wake one after the other, so the best number grows with the root of the work."""
    useful = math.isqrt(2 * elements // _ELEMENTS_PER_THREAD)
    return 1 if useful < 2 else min(useful, _share.get() or thread_count())


@contextmanager
def beside_other_runs() -> Iterator[None]:
    """Runs that are in here at one time divide the threads among them."""
    _running.append(run := object())
    try:
        yield
    finally:
        _running.remove(run)


def own_share(threads: int) -> int:
    """Those of the `threads` that other runs leave. It changes, so no result may depend on it."""
    return -(-threads // max(len(_running), 1))


def run_at_once(jobs: Sequence[Callable[[], Outcome]]) -> list[Outcome]:
    """Run whole jobs at once, each on its share of the threads.

    On small arrays this gains where splitting each loop does not.
    """
    lanes = min(len(jobs), thread_count())
    if lanes <= 1:
        return [job() for job in jobs]
    context = copy_context()  # It also holds NumPy's error state.
    context.run(_share.set, thread_count() // lanes)
    # Not on the loops' pool, which would stall if all its threads waited for it.
    with ThreadPoolExecutor(lanes, thread_name_prefix="smre-lane") as pool:
        return list(pool.map(lambda job: context.copy().run(job), jobs))


class Meanwhile(Generic[Outcome]):
    """A job that runs beside its caller's work if it `may`, and otherwise at once. Call it for its
    outcome."""

    def __init__(self, job: Callable[[], Outcome], may: bool) -> None:
        self._future: Future[Outcome] | None = None
        if may and thread_count() > 1:
            pool = ThreadPoolExecutor(1, thread_name_prefix="smre-meanwhile")
            self._future = pool.submit(copy_context().run, job)
            pool.shutdown(wait=False)
        else:
            self._outcome = job()

    def __call__(self) -> Outcome:
        return self._outcome if self._future is None else self._future.result()

    def __getstate__(self) -> dict[str, Any]:
        return {"_future": None, "_outcome": self()}


class _BlasLimit:
    """Holds NumPy's matrix products to one thread each, for as long as any caller asks.

    The products are small and run on this module's threads, with which BLAS's own would compete.
    """

    def __init__(self) -> None:
        self._lock, self._callers = threading.Lock(), 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._callers:
                self._limit = _blas().limit(limits=1, user_api="blas")
            self._callers += 1
        try:
            yield
        finally:
            with self._lock:
                self._callers -= 1
                if not self._callers:
                    self._limit.restore_original_limits()


one_blas_thread = _BlasLimit()


@cache
def _blas() -> Any:
    return ThreadpoolController()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process, because threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix=f"smre-kernel-{process}")


def run_split(
    loop: Callable[..., None],
    count: int,
    elements: int,
    *arguments: Any,
    scratch: tuple[tuple[int, ...], Any] | None = None,
) -> None:
    """Call `loop(first, stop, *arguments)` on shares of `range(count)`, one per thread.

    With the shape and type of a `scratch` array, each call gets one of its own as a last argument.
    """

    parts = max(min(threads_for(elements), count), 1)
    edges, threads = [count * part // parts for part in range(parts + 1)], own_share(parts)

    def run(thread: int) -> None:
        for k in range(thread, parts, threads):
            loop(edges[k], edges[k + 1], *arguments, *([np.empty(*scratch)] if scratch else []))

    if threads == 1:
        run(0)
        return
    pool = _pool(os.getpid())
    others = [pool.submit(copy_context().run, run, thread) for thread in range(1, threads)]
    try:
        run(0)
    finally:
        wait(others)
    for other in others:
        other.result()
