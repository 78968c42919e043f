"""Reusing the memory of freed arrays, where the C library is GNU's. Elsewhere this does nothing.

By default every large array gets fresh pages from the system, which must clear them first. That
takes about a seventh of a run, and more in a virtual machine.
"""

import ctypes
import sys
from functools import cache

_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8
"""The numbers of these options in `malloc.h`."""


def keep_freed_memory() -> None:
    """It lasts for the whole process, so only a program of our own may ask for it."""
    if library := _gnu_library():
        library.mallopt(_TRIM_THRESHOLD, -1)
        library.mallopt(_MMAP_MAX, 0)
        # The heaps of other threads than the first cannot hold a large array.
        library.mallopt(_ARENA_MAX, 1)


def return_freed_memory() -> None:
    if library := _gnu_library():
        library.malloc_trim(ctypes.c_size_t(0))


@cache
def _gnu_library() -> ctypes.CDLL | None:
    library = ctypes.CDLL(None) if sys.platform == "linux" else None
    return library if hasattr(library, "gnu_get_libc_version") else None
