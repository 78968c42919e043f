"""The keywords of a restoration, checked in one place."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np

from smre_gpu.backend.arrays import Array, to_host
from smre_gpu.errors import InputError
from smre_gpu.model.regularizers import REGULARIZERS, Hessian, Quadratic, Regularizer, Steered
from smre_gpu.operators.convolution import Boundary
from smre_gpu.statistics.noise import Gaussian, Noise, Poisson

Estimate = Literal["sharp", "conservative"]
SolverName = Literal["admm", "papc"]

_CHOICES = {
    "estimate": ("sharp", "conservative"),
    "boundary": ("open", "periodic"),
    "solver": ("admm", "papc"),
}
_NOISES: dict[str, Noise | Literal["auto"]] = {
    "auto": "auto",
    "poisson": Poisson(),
    "gaussian": Gaussian(),
}


@dataclass(frozen=True)
class Settings:
    """What `deconvolve` documents. `None` and `"auto"` stand until calibration fills them in."""

    estimate: Estimate = "sharp"
    regularizer: Regularizer = Steered()
    strength: float | None = None
    noise: Noise | Literal["auto"] = "auto"
    background: Array = 0.0
    confidence: float = 0.9
    windows: tuple[int, ...] | None = None
    threshold: tuple[float, ...] | None = None
    nonnegative: bool = True
    boundary: Boundary = "open"
    spacing: tuple[float, ...] | None = None
    solver: SolverName = "admm"
    device: str = "auto"
    dtype: str = "float32"
    tol: float = 1e-2
    max_iter: int | None = None

    @classmethod
    def from_keywords(cls, **keywords: Any) -> "Settings":
        """Check what a caller gave, and put it in its canonical form."""
        given: dict[str, Any] = (
            {field.name: field.default for field in fields(cls)} | {"regularizer": None} | keywords
        )
        for name, choices in _CHOICES.items():
            _choose(name, given[name], choices)
        if not isinstance(given["nonnegative"], bool | np.bool_):
            raise InputError(f"nonnegative must be True or False, not {given['nonnegative']!r}")
        if not isinstance(given["noise"], Poisson | Gaussian):
            given["noise"] = _NOISES[_choose("noise", given["noise"], _NOISES)]
        if given["strength"] is not None:
            if given["estimate"] == "conservative":
                raise InputError(
                    "strength has no effect on the conservative estimate; leave it out"
                )
            given["strength"] = _positive("strength", given["strength"])
        if given["max_iter"] is not None:
            given["max_iter"] = _whole("max_iter", given["max_iter"])
        if not (isinstance(given["confidence"], Real) and 0 < float(given["confidence"]) < 1):
            raise InputError(f"confidence must lie between 0 and 1, not {given['confidence']!r}")
        for name, check in (("windows", _whole), ("threshold", _positive), ("spacing", _positive)):
            given[name] = _each(name, given[name], check)
        if given["windows"] and len(set(given["windows"])) < len(given["windows"]):
            raise InputError(f"windows names a side twice: {given['windows']}")
        given["tol"] = 0.0 if given["tol"] == 0 else _positive("tol", given["tol"])
        given["nonnegative"] = bool(given["nonnegative"])
        given["confidence"] = float(given["confidence"])
        given["regularizer"] = _regularizer(given)
        given["background"] = _background(given["background"])
        given["dtype"] = _dtype(given["dtype"])
        return cls(**given)

    @property
    def iteration_limit(self) -> int:
        digits = max(1.0, -math.log10(max(self.tol, 1e-12)) - 1)
        return self.max_iter or round((2000 if self.solver == "admm" else 10_000) * digits**2)


def _choose(name: str, value: object, choices: Any) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"unknown {name} {value!r}; choose from {', '.join(choices)}")
    return value


def _positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise InputError(f"{name} must be a positive number, not {value!r}")
    return float(value)


def _whole(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
        raise InputError(f"{name} takes whole numbers of at least 1, not {value!r}")
    return int(value)


def _each(name: str, values: Any, check: Any) -> tuple[Any, ...] | None:
    if values is None:
        return None
    listed = values.tolist() if isinstance(values, np.ndarray) else values
    listed = listed if isinstance(listed, Sequence) and not isinstance(listed, str) else [listed]
    if len(listed) == 0:
        raise InputError(f"{name} is empty")
    return tuple(check(name, value) for value in listed)


def _regularizer(given: dict[str, Any]) -> Regularizer:
    chosen, sharp = given["regularizer"], given["estimate"] == "sharp"
    if chosen is None:
        return Quadratic() if not sharp else Steered() if given["nonnegative"] else Hessian()
    if not isinstance(chosen, Regularizer):
        chosen = REGULARIZERS[_choose("regularizer", chosen, REGULARIZERS)]()
    if isinstance(chosen, Steered) and not sharp:
        raise InputError("the steered regularizer depends on the data, so it is for sharp only")
    assert isinstance(chosen, Regularizer)
    return chosen


def _background(value: Any) -> Array:
    array = to_host(value)
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise InputError("background must be a finite number, or an array of them")
    return float(array) if array.ndim == 0 else array.astype(np.float64)


def _dtype(value: Any) -> str:
    try:
        name = np.dtype(value).name
    except TypeError:
        name = repr(value)
    return _choose("dtype", name, ("float32", "float64"))
