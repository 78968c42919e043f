"""The one place that launches a CUDA kernel.

CuPy checks neither the number nor the types of a raw kernel's arguments and ignores strides,
so a slip would be a silently wrong image. Here it is an exception.
"""

import itertools
import math
import os
import re
from dataclasses import dataclass
from functools import cache
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from smre_gpu.core.arrays import Array, Shape
from smre_gpu.core.progress import announce_compilation

OPTIONS = ("--std=c++17",)
MODULES = {
    "default": ("pixels", "layers", "network", "steps", "windows", "reductions", "pointwise"),
    "stencils": ("stencils",),
    "movies": ("movies",),
}
"""The files that are compiled together. A default run needs some of each in the first."""

_TEMPLATE_VALUES = {"T": ("float", "double"), "DIMS": ("1", "2", "3"), "KIND": ("0", "1", "2")}
_OWN_VALUES: dict[str, dict[str, tuple[str, ...]]] = {
    "curvature_step": {"KIND": ("1", "2")},
    "steered_step": {"DIMS": ("2", "3"), "KIND": ("2",)},
    "layer": {"T": ("float",), "GROUPS": ("2", "4", "8"), "REACH": ("0", "1")},
    **{name: {"T": ("float",)} for name in ("extremes", "count_zeros", "find_solid_shapes")},
}
_KERNEL = re.compile(
    r"template <([^>]*)>\s*__global__ void (?:__launch_bounds__\(.*\)\s)?(\w+)\(([^)]*)\)"
)
_PARAMETER = re.compile(r"\s*(?:const )?([\w<>]+)(\*?)\s+(?:__restrict__\s+)?(\w+)\s*")

BLOCK, WARP = 256, 32
"""Threads per block and per warp, as in `common.cuh`."""

GRID_LIMITS = (2**31 - 1, 65_535, 65_535)
_PROBE_KERNELS = 4
"""Opening a device leaves at most so many in CuPy's cache."""

_FIXED_TYPES = {"byte": "uint8", "double": "float64", "index_t": "int64", "int": "int32"}
_PRECISIONS = {
    "float32": ("float", {**_FIXED_TYPES, "T": "float32", "Complex<T>": "complex64"}),
    "float64": ("double", {**_FIXED_TYPES, "T": "float64", "Complex<T>": "complex128"}),
}


@dataclass(frozen=True)
class Parameter:
    kind: str
    is_array: bool
    name: str


@dataclass(frozen=True)
class Signature:
    name: str
    module: str
    template: tuple[str, ...]
    parameters: tuple[Parameter, ...]

    def instantiations(self) -> list[str]:
        values = _TEMPLATE_VALUES | _OWN_VALUES.get(self.name, {})
        choices = itertools.product(*(values[name] for name in self.template))
        return [f"{self.name}<{', '.join(choice)}>" for choice in choices]


def source_folder() -> Path:
    """Inside the package in a wheel; beside it in a checkout."""
    package = Path(__file__).resolve().parents[2]
    return package / "kernels" if (package / "kernels").is_dir() else package.parent / "kernels"


def source_text(module: str) -> str:
    """With the header joined in: CuPy's cache would not notice a change to an included one."""
    files = "common.cuh", *(f"{name}.cu" for name in MODULES[module])
    return "\n".join((source_folder() / name).read_text("utf-8") for name in files)


@cache
def signatures() -> dict[str, Signature]:
    found = {}
    for module in MODULES:
        for template, name, parameters in _KERNEL.findall(source_text(module)):
            names = tuple(part.split()[-1] for part in template.split(","))
            found[name] = Signature(
                name, module, names, tuple(map(_parameter, parameters.split(",")))
            )
    return found


def instantiations(module: str) -> list[str]:
    return [
        name for s in signatures().values() if s.module == module for name in s.instantiations()
    ]


def _parameter(text: str) -> Parameter:
    match = _PARAMETER.fullmatch(text)
    if match is None:
        raise ValueError(f"cannot read the kernel parameter {text.strip()!r}")
    return Parameter(match[1], bool(match[2]), match[3])


def require_size(shape: Shape, *arrays: Array) -> None:
    """The launcher knows types, not sizes; a short array would be overrun."""
    size = math.prod(shape)
    for array in arrays:
        if array.size != size:
            raise ValueError(f"a kernel got an array of shape {array.shape} where {shape} belongs")


def _has_cached_kernels() -> bool:
    """CuPy does not say when it compiles. With next to nothing in its cache, it will."""
    folder = Path(os.environ.get("CUPY_CACHE_DIR", "~/.cupy/kernel_cache")).expanduser()
    return folder.is_dir() and len(os.listdir(folder)) > _PROBE_KERNELS


@dataclass(frozen=True)
class _Kernel:
    function: Any
    parameters: tuple[Parameter, ...]
    dtypes: tuple[np.dtype[Any], ...]
    arrays: tuple[tuple[int, np.dtype[Any]], ...]
    """The position and the type of each array argument."""
    numbers: tuple[tuple[int, Any, Any], ...]
    """The position of each number, its usual Python type, and the type that it needs."""


class Launcher:
    """Compiles a module in a precision on first use, and checks each launch against its signature.

    `most_blocks` caps each looped axis of a grid; kernels stride over the rest.
    """

    def __init__(self, cupy: Any, device: int, most_blocks: int = 65_535) -> None:
        self.most_blocks = most_blocks
        self._cupy = cupy
        self._device = device
        self._modules: dict[tuple[str, str], Any] = {}
        self._kernels: dict[tuple[str, np.dtype[Any], tuple[int, ...]], _Kernel] = {}

    def __call__(
        self,
        name: str,
        dtype: np.dtype[Any],
        grid: tuple[int, ...],
        *arguments: Any,
        template: tuple[int, ...] = (),
    ) -> None:
        """Launch `name<dtype, *template>` on the current stream, without waiting for it."""
        kernel = self._kernels.get((name, dtype, template)) or self._load(name, dtype, template)
        if len(arguments) != len(kernel.parameters):
            raise TypeError(
                f"{name} takes {len(kernel.parameters)} arguments, not {len(arguments)}"
            )
        if len(grid) > 3 or min(grid) < 1 or any(map(int.__gt__, grid, GRID_LIMITS)):
            raise ValueError(f"the grid {grid} of {name} is outside the limits {GRID_LIMITS}")
        packed, array_type, device = list(arguments), self._cupy.ndarray, self._device
        # The usual cases are passed quickly; `_checked` looks at the rest and explains.
        for k, kind in kernel.arrays:
            a = packed[k]
            if not (
                type(a) is array_type
                and a.dtype == kind
                and a.flags.c_contiguous
                and a.device.id == device
            ):
                self._checked(name, kernel, k, a)
        for k, usual, needed in kernel.numbers:
            a = packed[k]
            quick = type(a) is usual and -2147483648 < a < 2147483648
            packed[k] = needed(a) if quick else self._checked(name, kernel, k, a)
        kernel.function(grid, (BLOCK,), tuple(packed))

    def over(self, name: str, dtype: np.dtype[Any], count: int, *arguments: Any) -> None:
        """Launch a kernel that strides over `count` elements, which is its last parameter."""
        self(name, dtype, (min(-(-count // BLOCK), self.most_blocks),), *arguments, count)

    def _checked(self, name: str, kernel: _Kernel, position: int, value: Any) -> Any:
        parameter, dtype = kernel.parameters[position], kernel.dtypes[position]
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
        raise TypeError(f"{parameter.name} of {name} must be {problem}")

    def _load(self, name: str, dtype: np.dtype[Any], template: tuple[int, ...]) -> _Kernel:
        signature = signatures()[name]
        if dtype.name not in _PRECISIONS:
            raise TypeError(f"{name} takes float32 or float64, not {dtype}")
        precision, types = _PRECISIONS[dtype.name]
        instance = f"{name}<{', '.join([precision, *map(str, template)])}>"
        if instance not in signature.instantiations():
            raise TypeError(f"there is no kernel {instance}")
        if (signature.module, precision) not in self._modules:
            names = [n for n in instantiations(signature.module) if f"<{precision}" in n]
            if not _has_cached_kernels():
                announce_compilation()
            self._modules[signature.module, precision] = self._cupy.RawModule(
                code=source_text(signature.module), options=OPTIONS, name_expressions=names
            )
        dtypes = tuple(np.dtype(types[parameter.kind]) for parameter in signature.parameters)
        listed = list(enumerate(zip(signature.parameters, dtypes, strict=True)))
        kernel = self._kernels[name, dtype, template] = _Kernel(
            self._modules[signature.module, precision].get_function(instance),
            signature.parameters,
            dtypes,
            tuple((k, kind) for k, (p, kind) in listed if p.is_array),
            tuple(
                (k, int if kind.kind == "i" else float, kind.type)
                for k, (p, kind) in listed
                if not p.is_array
            ),
        )
        return kernel
