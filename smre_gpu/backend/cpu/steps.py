"""The network's pointwise steps as one compiled loop, written out from their array definitions.

NumPy makes a pass for each operation, and threads queue for the interpreter's lock between them.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from smre_gpu.arrays import Array
from smre_gpu.backend.cpu.jit import compiled
from smre_gpu.backend.cpu.vectors import (
    LANES,
    Index,
    Memory,
    Vector,
    emitted,
    fingerprint,
    span,
    when,
)
from smre_gpu.backend.network.steps import OUTPUTS, Step, measured_light
from smre_gpu.backend.threads import run_split

_STEPS = [step for step in OUTPUTS if step is not measured_light]
"""That one is not plain arithmetic."""
_COUNTS = [len(inspect.signature(step).parameters) for step in _STEPS]
_OPERATIONS: dict[Any, Any] = {
    np.add: Vector.__add__,
    np.subtract: Vector.__sub__,
    np.multiply: Vector.__mul__,
    np.divide: Vector.__truediv__,
    np.maximum: Vector.at_least,
    np.minimum: Vector.at_most,
    np.absolute: Vector.__abs__,
    np.sqrt: Vector.sqrt,
    np.log: Vector.log,
}


@dataclass(frozen=True, eq=False)
class _Pixels(NDArrayOperatorsMixin):
    """A vector that a step takes for an array."""

    vector: Vector

    def __array_ufunc__(self, function: Any, method: str, *inputs: Any, **_: Any) -> "_Pixels":
        if function is np.power:
            return _Pixels({0.5: self.vector.sqrt(), 2: self.vector * self.vector}[inputs[1]])
        vectors = (v.vector if isinstance(v, _Pixels) else self.vector.constant(v) for v in inputs)
        return _Pixels(_OPERATIONS[function](*vectors))


@emitted
def _apply(first: Index, stop: Index, chosen: Index, out: Memory, size: Index, *rest: Any) -> None:
    """A stride is 1 for an image, and 0 for a number that fills one vector."""
    strides, *inputs = rest
    for number, (step, count) in enumerate(zip(_STEPS, _COUNTS, strict=True)):
        with when(chosen.equals(number)):
            own = [strides.index(k) for k in range(count)]
            for place in span(first * LANES, stop * LANES, LANES):
                values = (_Pixels(inputs[k][place * stride]) for k, stride in enumerate(own))
                for k, result in enumerate(step(*values)):
                    out[size * k + place] = result.vector


def _loop_for(checksum: int) -> Callable[..., None]:

    @compiled
    def loop(*arguments: Any) -> None:
        _ = checksum
        _apply(arguments)

    return loop


_loop = _loop_for(fingerprint(inspect.getfile(measured_light)))


def can_fuse(step: Step, arguments: tuple[Array, ...]) -> bool:
    images = [a for a in arguments if np.ndim(a)]
    return (
        step in _STEPS
        and images[0].size % LANES == 0
        and all(a.dtype == np.float32 and a.size == images[0].size for a in images)
    )


def fused(step: Step, arguments: tuple[Array, ...]) -> Array:
    """The step's images, stacked."""
    number, first = _STEPS.index(step), arguments[0]
    out = np.empty((OUTPUTS[step], *first.shape), np.float32)
    # Every call has arguments of the same types, so that the loop is compiled once.
    padded: tuple[Array, ...] = *arguments, *[0.0] * (max(_COUNTS) - len(arguments))
    flat = [
        np.require(a, None, ["C", "W"]).reshape(-1) if np.ndim(a) else np.full(LANES, a, np.float32)
        for a in padded
    ]
    strides = np.array([np.ndim(a) > 0 for a in padded], np.int64)
    fixed = number, out.reshape(-1), first.size, strides
    run_split(_loop, first.size // LANES, first.size, *fixed, *flat)
    return out
