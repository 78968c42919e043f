"""The part of a request that says how to solve, checked in one place."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, Literal, get_args

import numpy as np

from smre_gpu.core import defaults, limits
from smre_gpu.core.errors import InputError
from smre_gpu.core.noise import Gaussian, Noise, Poisson
from smre_gpu.core.notes import Note, caution
from smre_gpu.core.regularizers import (
    REGULARIZERS,
    Hessian,
    Learned,
    Penalty,
    Quadratic,
    Regularizer,
)

Boundary = Literal["open", "periodic"]
Estimate = Literal["sharp", "conservative"]
SolverName = Literal["admm", "papc"]
Fault = Literal["lines", "drift", "bleaching", "none"]
"""What to undo besides the faults that are beyond doubt. With "none", those stay unless named."""

_LEARNED = Learned()
_LOOSEST_TOL = 0.2
"""Past it, the test is so much wider than stated that the user is told."""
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

    estimate: Estimate = defaults.ESTIMATE
    regularizer: Regularizer = _LEARNED
    strength: float | None = None
    noise: Noise | Literal["auto"] = defaults.NOISE
    confidence: float = defaults.CONFIDENCE
    windows: tuple[int, ...] | None = None
    threshold: tuple[float, ...] | None = None
    nonnegative: bool = defaults.NONNEGATIVE
    boundary: Boundary = defaults.BOUNDARY
    spacing: tuple[float, ...] | None = None
    solver: SolverName = defaults.SOLVER
    device: str = defaults.DEVICE
    dtype: str = defaults.DTYPE
    tol: float = defaults.TOL
    max_iter: int | None = None
    correct: tuple[Fault, ...] = ()
    smoothing: float = defaults.SMOOTHING

    def cautions(self) -> list[Note]:
        """A warning for each keyword that cannot do what it was given for."""
        found = []
        if self.tol == 0 and self.max_iter is None:
            found.append(
                f"no solve can reach a tol of 0, so it ends after {self.iteration_limit} iterations"
            )
        if self.tol > _LOOSEST_TOL:
            found.append(
                f"a tol of {self.tol:g} lets results pass that the data reject; the default is 0.01"
            )
        if self.threshold is not None and self.confidence != Settings.confidence:
            found.append("confidence was not used, since threshold was given")
        if not self.nonnegative and self.regularizer.only_nonnegative:
            found.append(
                f"the {self.regularizer.name} regularizer draws nothing below zero, "
                "whatever nonnegative says"
            )
        return [caution("unused option", text) for text in found]

    @property
    def searches_strength(self) -> bool:
        """Whether setting up the prior takes trial fits."""
        wanted = self.estimate == "sharp" and self.strength is None
        return wanted and self.regularizer.searches_strength

    @property
    def penalty(self) -> Penalty:
        """The regulariser, for code that the learned one does not reach."""
        assert isinstance(self.regularizer, Penalty)
        return self.regularizer

    @property
    def iteration_limit(self) -> int:
        digits = max(1.0, -math.log10(max(self.tol, 1e-12)) - 1) if self.tol else 1
        return self.max_iter or round((2000 if self.solver == "admm" else 10_000) * digits**2)


def checked_settings(keywords: dict[str, Any]) -> dict[str, Any]:
    """The fields of `Settings`, from those that a caller gave."""
    given: dict[str, Any] = (
        {field.name: field.default for field in fields(Settings)} | {"regularizer": None} | keywords
    )
    for name, choices in _CHOICES.items():
        _choose(name, given[name], choices)
    if not isinstance(given["nonnegative"], bool | np.bool_):
        raise InputError(f"nonnegative must be True or False, not {given['nonnegative']!r}")
    if not isinstance(given["noise"], Poisson | Gaussian):
        given["noise"] = _NOISES[_choose("noise", given["noise"], _NOISES)]
    if given["strength"] is not None:
        if given["estimate"] == "conservative":
            raise InputError("strength has no effect on the conservative estimate; leave it out")
        given["strength"] = _positive("strength", given["strength"])
    given["smoothing"] = _smoothing(given)
    if given["max_iter"] is not None:
        given["max_iter"] = _whole("max_iter", given["max_iter"])
    if not (isinstance(given["confidence"], Real) and 0 < float(given["confidence"]) < 1):
        raise InputError(f"confidence must lie between 0 and 1, not {given['confidence']!r}")
    for name, check in (("windows", _whole), ("threshold", _positive), ("spacing", _positive)):
        given[name] = _each(name, given[name], check)
    if given["windows"] and len(set(given["windows"])) < len(given["windows"]):
        raise InputError(f"windows names a side twice: {given['windows']}")
    sides = given["windows"] or (1,)
    limits.require_within(
        max(sides), limits.WINDOW_SIDE, "pixels on a side in windows", "use smaller ones"
    )
    limits.require_within(len(sides), limits.WINDOW_SIDES, "sides in windows", "use fewer")
    exact = isinstance(given["tol"], Real) and given["tol"] == 0
    given["tol"] = 0.0 if exact else _positive("tol", given["tol"])
    if not isinstance(given["device"], str):
        raise InputError(f"device must be a name such as cpu or cuda, not {given['device']!r}")
    given["nonnegative"] = bool(given["nonnegative"])
    given["confidence"] = float(given["confidence"])
    given["regularizer"] = _regularizer(given)
    given["dtype"] = _dtype(given["dtype"])
    given["correct"] = _faults(given["correct"])
    return given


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


def _smoothing(given: dict[str, Any]) -> float:
    factor = _positive("smoothing", given["smoothing"])
    if factor != 1 and given["estimate"] == "conservative":
        raise InputError("smoothing has no effect on the conservative estimate; leave it out")
    if factor != 1 and given["strength"] is not None:
        raise InputError("smoothing is a factor on the default strength, so give only one of them")
    return factor


def _regularizer(given: dict[str, Any]) -> Regularizer:
    chosen, sharp = given["regularizer"], given["estimate"] == "sharp"
    if chosen is None:
        return Quadratic() if not sharp else Learned() if given["nonnegative"] else Hessian()
    if not isinstance(chosen, Regularizer):
        chosen = REGULARIZERS[_choose("regularizer", chosen, REGULARIZERS)]()
    if chosen.adapts and not sharp:
        raise InputError(
            f"the {chosen.name} regularizer depends on the data, so it is for sharp only"
        )
    assert isinstance(chosen, Regularizer)
    return chosen


def _faults(names: Any) -> tuple[Fault, ...]:
    if isinstance(names, str):
        names = [name.strip() for name in names.split(",")]
    if not isinstance(names, Collection | None):
        raise InputError(f"correct takes names out of {', '.join(get_args(Fault))}, not {names!r}")
    chosen = {
        _choose("correct", name, get_args(Fault)) for name in (() if names is None else names)
    }
    return tuple(name for name in get_args(Fault) if name in chosen)


def _dtype(value: Any) -> str:
    try:
        name = np.dtype(value).name
    except (TypeError, ValueError):
        name = repr(value)
    return _choose("dtype", name, ("float32", "float64"))
