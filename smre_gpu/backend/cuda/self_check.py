"""Checking a GPU's kernels against their array code before any image depends on them.

What a default run needs is checked when the device opens. Any other kernel is checked, and so
compiled, at its first use in each precision.
"""

import threading
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from smre_gpu.arrays import Array, to_host
from smre_gpu.backend.cuda.probe import first_line, is_out_of_memory
from smre_gpu.backend.examples import Example, Examples
from smre_gpu.backend.kernels import ArrayKernels
from smre_gpu.backend.network.examples import NetworkExample, network_examples
from smre_gpu.backend.network.kernels import NetworkKernels
from smre_gpu.errors import DeviceError

KERNELS = tuple(name for name in vars(ArrayKernels) if not name.startswith("_"))
_USUAL = "filter_spectrum", "running_sum", "window_excess"
_SHAPE, _NETWORK_SHAPE = (2, 3, 11, 37), (2, 3, 2, 3)

Trial = tuple[Example | NetworkExample, Any]
"""An example, and the kernel set to run it on."""


def self_check(trials: Iterable[Trial], dtype: str) -> str | None:
    """What goes wrong, if anything does. The device is waited for only once."""
    try:
        runs = [(example, example.run(kernels), kernels.xp) for example, kernels in trials]
        fetched = iter(_fetched([array for _, arrays, _ in runs for array in arrays], runs[0][2]))
        found = [
            example.fault([next(fetched) for _ in arrays], dtype) for example, arrays, _ in runs
        ]
        return next(filter(None, found), None)
    except Exception as error:  # It may come from the compiler or from the driver.
        if is_out_of_memory(error):
            raise MemoryError(first_line(error)) from error
        return f"{type(error).__name__}: {first_line(error)}"


def _fetched(arrays: list[Array], xp: Any) -> list[Array]:
    joined = xp.concatenate([xp.ascontiguousarray(a).reshape(-1).view(np.uint8) for a in arrays])
    parts = np.split(to_host(joined), np.cumsum([array.nbytes for array in arrays[:-1]]))
    return [p.copy().view(a.dtype).reshape(a.shape) for p, a in zip(parts, arrays, strict=True)]


class CheckedKernels(ArrayKernels):
    """Each call goes to `fast`, or to the array code where that kernel has failed its check."""

    def __init__(self, fast: ArrayKernels, complain: Callable[[str], None]) -> None:
        super().__init__(fast.xp)
        self._fast, self._plain, self._complain = fast, ArrayKernels(fast.xp), complain
        self._chosen: dict[tuple[str, str], Callable[..., None]] = {}
        self._lock = threading.Lock()
        for name in KERNELS:
            setattr(self, name, partial(self._call, name))

    def with_network(self, network: NetworkKernels) -> NetworkKernels:
        """Check all that a default run needs, and return the network's kernels that are sound."""
        own = [example for example in Examples(_SHAPE, "float32") if example.kernel in _USUAL]
        layers = list(network_examples(_NETWORK_SHAPE, "float32"))
        trials: list[Trial] = [*((e, self._fast) for e in own), *((e, network) for e in layers)]
        if self_check(trials, "float32") is None:
            self._chosen = {(name, "float32"): getattr(self._fast, name) for name in _USUAL}
            return network
        sound: NetworkKernels = self._sound(layers, "float32", network, NetworkKernels(self.xp))
        return sound

    def checked(self, name: str, dtype: str) -> Callable[..., None]:
        with self._lock:
            if (name, dtype) not in self._chosen:
                own = [example for example in Examples(_SHAPE, dtype) if example.kernel == name]
                kernels = self._sound(own, dtype, self._fast, self._plain)
                self._chosen[name, dtype] = getattr(kernels, name)
        return self._chosen[name, dtype]

    def _call(self, name: str, *arguments: Any) -> None:
        single = any(a.dtype.char in "fF" for a in arguments if isinstance(a, self.xp.ndarray))
        key = name, "float32" if single else "float64"
        (self._chosen.get(key) or self.checked(*key))(*arguments)

    def _sound(self, examples: list[Any], dtype: str, fast: Any, plain: Any) -> Any:
        if (failure := self_check(((e, fast) for e in examples), dtype)) is None:
            return fast
        if second := self_check(((e, plain) for e in examples), dtype):
            raise DeviceError(
                f"the GPU fails its self-check ({second}); reinstall CuPy or the driver"
            )
        self._complain(failure)
        return plain
