"""How every CPU loop is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from smre_gpu.core.progress import announce_compilation

Function = TypeVar("Function", bound=Callable[..., object])

# Everything that lets loops vectorise, but not "no NaNs": NaN marks unmeasured pixels.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_OPTIONS = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", "_nrt": False}
_QUICK_LOADING_VERSIONS = [(0, minor) for minor in range(61, 69)]
"""`_load_quickly` uses private parts of Numba, so later versions load in the usual way."""


def compiled(function: Function) -> Function:
    """Compile on first call and keep the result on disk, where any folder can be written.

    Loops cannot allocate. That spares them Numba's reference counts, which are atomic and for
    which threads would compete at every row.
    """
    try:
        loop = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache is writable.
        return cast(Function, numba.njit(**_OPTIONS)(function))
    if numba.version_info.short in _QUICK_LOADING_VERSIONS and hasattr(loop, "_cache"):
        _load_quickly(loop._cache)
    return cast(Function, loop)


def _load_quickly(cache: Any) -> None:
    """Before it loads a cached loop, Numba sets up its whole compiler, which takes half a second.

    Loops that do not allocate need none of it, and compiling sets it up anyway.
    """

    def load(signature: object, context: object) -> object:
        with cache._guard_against_spurious_io_errors():
            return cache._load_overload(signature, context)

    cache.load_overload = load


def inlined(function: Function) -> Function:
    """For a helper of an inner loop: a call would stop it from vectorising."""
    return cast(Function, numba.njit(forceinline=True, **_OPTIONS)(function))


class _Announcer(event.Listener):  # type: ignore[misc]
    def on_start(self, compilation: Any) -> None:
        if compilation.data["dispatcher"].py_func.__module__.startswith("smre_gpu"):
            announce_compilation()

    def on_end(self, _: object) -> None:
        """Nothing to say."""


event.register("numba:compile", _Announcer())
