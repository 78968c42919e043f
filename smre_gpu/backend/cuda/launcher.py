"""The one place that launches a CUDA kernel.

CuPy checks neither the number nor the types of a raw kernel's arguments and ignores strides,
so a slip would be a silently wrong image. Here it is an exception.
"""

from numbers import Integral, Real
from typing import Any

import numpy as np

from smre_gpu.backend.cuda.sources import (
    OPTIONS,
    Parameter,
    instantiations,
    signatures,
    source_text,
)

BLOCK = 256
"""Threads per block, as in `common.cuh`."""

GRID_LIMITS = (2**31 - 1, 65_535, 65_535)

_FIXED_TYPES = {"double": "float64", "index_t": "int64", "int": "int32"}
_PRECISIONS = {
    "float32": ("float", {**_FIXED_TYPES, "T": "float32", "Complex<T>": "complex64"}),
    "float64": ("double", {**_FIXED_TYPES, "T": "float64", "Complex<T>": "complex128"}),
}


class Launcher:
    """Compiles each source file on first use, and checks every launch against its signature."""

    def __init__(self, cupy: Any, device: int) -> None:
        self._cupy = cupy
        self._device = device
        self._modules: dict[str, Any] = {}
        self._functions: dict[str, Any] = {}

    def __call__(
        self,
        name: str,
        dtype: np.dtype[Any],
        grid: tuple[int, ...],
        *arguments: Any,
        template: tuple[int, ...] = (),
    ) -> None:
        """Launch `name<dtype, *template>` on the current stream, without waiting for it."""
        signature = signatures()[name]
        if dtype.name not in _PRECISIONS:
            raise TypeError(f"{name} takes float32 or float64, not {dtype}")
        if len(arguments) != len(signature.parameters):
            raise TypeError(
                f"{name} takes {len(signature.parameters)} arguments, not {len(arguments)}"
            )
        if len(grid) > 3 or not all(
            1 <= n <= most for n, most in zip(grid, GRID_LIMITS, strict=False)
        ):
            raise ValueError(f"the grid {grid} of {name} is outside the limits {GRID_LIMITS}")
        precision, types = _PRECISIONS[dtype.name]
        packed = tuple(
            self._checked(name, parameter, np.dtype(types[parameter.kind]), argument)
            for parameter, argument in zip(signature.parameters, arguments, strict=True)
        )
        instance = f"{name}<{', '.join([precision, *map(str, template)])}>"
        self._function(signature.file, instance)(grid, (BLOCK,), packed)

    def _checked(self, kernel: str, parameter: Parameter, dtype: np.dtype[Any], value: Any) -> Any:
        if parameter.is_array:
            if not isinstance(value, self._cupy.ndarray) or value.dtype != dtype:
                found = getattr(value, "dtype", "")
                problem = f"a device array of {dtype}, not {type(value).__name__} {found}"
            elif not value.flags.c_contiguous:
                problem = "C-contiguous"
            elif value.device.id != self._device:
                problem = f"on device {self._device}, not {value.device.id}"
            else:
                return value
        elif not isinstance(value, Integral if dtype.kind == "i" else Real):
            problem = f"a number that fits {dtype}, not {type(value).__name__}"
        elif dtype.kind == "i" and abs(int(value)) >= 2 ** (8 * dtype.itemsize - 1):  # type: ignore[call-overload]
            problem = f"within the range of {dtype}"
        else:
            return dtype.type(value)
        raise TypeError(f"{parameter.name} of {kernel} must be {problem}")

    def _function(self, file: str, instance: str) -> Any:
        if instance not in self._functions:
            if instance not in instantiations(file):
                raise TypeError(f"there is no kernel {instance}")
            if file not in self._modules:
                self._modules[file] = self._cupy.RawModule(
                    code=source_text(file), options=OPTIONS, name_expressions=instantiations(file)
                )
            self._functions[instance] = self._modules[file].get_function(instance)
        return self._functions[instance]
