"""A GPU's memory: keeping to a budget, and giving all of it back."""

import gc
import threading
import traceback
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from smre_gpu.core.arrays import Array

_OPTIONAL_SHARE = 1 / 16
"""Of the card, for results that nobody may ever ask for."""

_lock = threading.Lock()
_holders: list[object] = []
_held: set["Memory"] = set()


@contextmanager
def holding_memory() -> Iterator[None]:
    """While any thread is in here, work on a GPU leaves its memory and its plans for the next."""
    with _lock:
        _holders.append(holder := object())
    try:
        yield
    finally:
        with _lock:
            _holders.remove(holder)
            due = [] if _holders else list(_held)
        for memory in due:
            memory.give_back()


class Memory:
    """CuPy's pool on one device. `forget` drops the arrays that kernels keep between calls."""

    def __init__(self, cupy: Any, number: int, forget: Callable[[], None]) -> None:
        self._cupy, self._number, self._forget = cupy, number, forget
        self._pool, self._turn = cupy.get_default_memory_pool(), threading.RLock()
        self._plans: list[Any] = []
        """The caches of the threads that have worked since memory was last given back."""
        self._users_own = self._optional = 0

    def free(self) -> int:
        # The driver counts the pool's idle blocks as used.
        free = self._cupy.cuda.runtime.memGetInfo()[0] + self._pool.free_bytes()
        limit = self._pool.get_limit()
        return int(min(free, limit - self._pool.used_bytes()) if limit else free)

    @contextmanager
    def within(self, budget: int) -> Iterator[None]:
        """With no limit the pool would fill the card, and some drivers then spill into RAM."""
        with holding_memory(), self._turn:
            pool, plans = self._pool, self._cupy.fft.config.get_plan_cache()
            if not self._plans:
                pool.free_all_blocks()
                self._users_own = pool.total_bytes()
            self._plans += [plans] * all(plans is not other for other in self._plans)
            with _lock:
                _held.add(self)
            limit = pool.get_limit()
            pool.set_limit(size=max(self._users_own + budget, 1))
            try:
                yield
            except BaseException as error:
                traceback.clear_frames(error.__traceback__)  # They hold the failed arrays.
                self.give_back()
                raise
            finally:
                pool.set_limit(size=limit)

    def give_back(self) -> None:
        with self._turn, self._cupy.cuda.Device(self._number):
            with _lock:
                _held.discard(self)
            self._forget()
            while self._plans:
                size = (plans := self._plans.pop()).get_size()
                plans.set_size(0)  # Its `clear` would search the whole process for garbage.
                plans.set_size(size)
            if self._pool.used_bytes() > self._users_own:
                gc.collect()
            self._pool.free_all_blocks()

    def lasting(self, array: Array, optional: bool) -> Array:
        """Outside the pool, where it would pin a block that may be far larger."""
        if optional:
            most = _OPTIONAL_SHARE * self._cupy.cuda.runtime.memGetInfo()[1]
            if self._optional + array.nbytes > most:
                return array.get()
        try:
            with self._cupy.cuda.using_allocator(None):
                kept = self._cupy.empty(array.shape, array.dtype)
        except (MemoryError, self._cupy.cuda.runtime.CUDARuntimeError):
            return array.get()
        kept[...] = array
        if optional:
            self._count(kept.nbytes)
            weakref.finalize(kept, self._count, -kept.nbytes)
        return kept

    def _count(self, change: int) -> None:
        self._optional += change
