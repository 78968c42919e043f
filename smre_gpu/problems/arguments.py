"""Checks that the problems share."""

import numpy as np

from smre_gpu.arrays import Array, namespace
from smre_gpu.errors import InputError


def finite_floats(array: Array, name: str, complex_allowed: bool = False) -> Array:
    """The array in floating point: as it is where it is that already, and otherwise in double."""
    xp = namespace(array)
    array = xp.asarray(array)
    kinds = "biufc" if complex_allowed else "biuf"
    if array.dtype.kind not in kinds or array.size == 0 or not bool(xp.isfinite(array).all()):
        raise InputError(f"{name} must be a non-empty array of finite numbers")
    return array if array.dtype.char in "fdFD" else array.astype(np.float64)


def require(weight: float, method: str | None = None, methods: tuple[str, ...] = ()) -> None:
    if not 0 < weight < np.inf:
        raise InputError(f"the weight must be positive, not {weight}")
    if method is not None and method not in methods:
        raise InputError(f"unknown method {method!r}; choose from {', '.join(methods)}")
