"""Checking a GPU's kernels against their array code before any image depends on them.

The sets that every default run needs are checked when the device opens. A solver's kernel is
checked, and so compiled, at its first use in each precision.
"""

import threading
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeVar

from smre_gpu.backend.cuda.probe import first_line, is_out_of_memory
from smre_gpu.backend.examples import Example, Examples
from smre_gpu.backend.kernels import ArrayKernels
from smre_gpu.core.errors import DeviceError

KERNELS = tuple(name for name in vars(ArrayKernels) if not name.startswith("_"))
SHAPE = 2, 3, 11, 37

Kernels = TypeVar("Kernels")
Complain = Callable[[str], None]


def self_check(examples: Iterable[Example], kernels: Any, dtype: str) -> str | None:
    """What goes wrong, if anything does."""
    try:
        return next(filter(None, (e.mismatch(kernels, dtype) for e in examples)), None)
    except Exception as error:  # It may come from the compiler or from the driver.
        if is_out_of_memory(error):
            raise MemoryError(first_line(error)) from error
        return f"{type(error).__name__}: {first_line(error)}"


def sound(
    examples: Iterable[Example],
    dtype: str,
    fast: Kernels,
    plain: Kernels,
    complain: Complain,
) -> Kernels:
    """The `fast` set, or the `plain` one where that is wrong on any example."""
    examples = list(examples)
    if (failure := self_check(examples, fast, dtype)) is None:
        return fast
    if second := self_check(examples, plain, dtype):
        raise DeviceError(f"the GPU fails its self-check ({second}); reinstall CuPy or the driver")
    complain(failure)
    return plain


class CheckedKernels(ArrayKernels):
    """Each call goes to `fast`, or to the array code where that kernel has failed its check."""

    def __init__(self, fast: ArrayKernels, complain: Complain) -> None:
        super().__init__(fast.xp)
        self._sets = fast, ArrayKernels(fast.xp), complain
        self._chosen: dict[tuple[str, str], Callable[..., None]] = {}
        self._examples: dict[str, list[Example]] = {}
        self._lock = threading.Lock()
        for name in KERNELS:
            setattr(self, name, partial(self._call, name))

    def checked(self, name: str, dtype: str) -> Callable[..., None]:
        with self._lock:
            if dtype not in self._examples:
                self._examples[dtype] = list(Examples(SHAPE, dtype))
            if (name, dtype) not in self._chosen:
                own = (example for example in self._examples[dtype] if example.kernel == name)
                self._chosen[name, dtype] = getattr(sound(own, dtype, *self._sets), name)
        return self._chosen[name, dtype]

    def _call(self, name: str, *arguments: Any) -> None:
        single = any(a.dtype.char in "fF" for a in arguments if isinstance(a, self.xp.ndarray))
        key = name, "float32" if single else "float64"
        (self._chosen.get(key) or self.checked(*key))(*arguments)
