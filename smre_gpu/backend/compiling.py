"""Telling the user that kernels are being compiled, which only a first run does."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

_listeners: list[Callable[[], None]] = []


@contextmanager
def announcing_compilation(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` whenever any thread compiles a kernel that no cache holds."""
    _listeners.append(announce)
    try:
        yield
    finally:
        _listeners.remove(announce)


def announce_compilation() -> None:
    for listener in list(_listeners):
        listener()
