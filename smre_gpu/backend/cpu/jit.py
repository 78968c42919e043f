"""How every CPU loop is compiled."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., object])

# Everything that lets loops vectorise, but not "no NaNs": NaN marks unmeasured pixels.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_OPTIONS = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", "_nrt": False}


def compiled(function: Function) -> Function:
    """Compile on first call and keep the result on disk, where any folder can be written.

    Loops cannot allocate. That spares them Numba's reference counts, which are atomic and for
    which threads would compete at every row.
    """
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # neither the package's folder nor the user's cache is writable
        return cast(Function, numba.njit(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """For a helper of an inner loop: a call would stop it from vectorising."""
    return cast(Function, numba.njit(forceinline=True, **_OPTIONS)(function))


@contextmanager
def announcing_compilation(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` whenever a loop has to be compiled because the cache lacks it."""

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            announce()

        def on_end(self, _: object) -> None:
            """Nothing to say."""

    with event.install_listener("numba:compile", Listener()):
        yield
