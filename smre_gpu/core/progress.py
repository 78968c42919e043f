"""How far the work has come, and when it waits for a compiler, for whoever wants to show it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[float], object]
"""Gets the share of the work that is done. An exception that it raises ends the work."""

_listener: ContextVar[Listener | None] = ContextVar("progress", default=None)

_listeners: list[Callable[[], None]] = []


def report(share: float) -> None:
    if (listener := _listener.get()) is not None:
        listener(share)


def current_listener() -> Listener | None:
    return _listener.get()


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def portion(start: float, stop: float) -> Iterator[None]:
    """What is reported inside, from 0 to 1, is this part of the work outside."""
    outer = _listener.get()
    with listening(outer and (lambda share: outer(start + share * (stop - start)))):
        yield
    report(stop)


def portions(count: int) -> Iterator[tuple[float, float]]:
    return ((k / count, (k + 1) / count) for k in range(count))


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
