"""The CUDA sources, and the signatures read from them."""

import itertools
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path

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
