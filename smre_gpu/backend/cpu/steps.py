"""The network's pointwise steps as one compiled loop, written out from their array definitions.

NumPy makes a pass for each operation, and threads queue for the interpreter's lock between them.
"""

import inspect
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from smre_gpu.backend.cpu.vectors import (
    LANES,
    Index,
    Memory,
    Vector,
    emitted,
    span,
    vector_starts,
    when,
)
from smre_gpu.backend.steps import OUTPUTS, Step, stage_features, stage_update
from smre_gpu.backend.threads import run_split
from smre_gpu.core.arrays import Array

_STEPS = [step for step in OUTPUTS if step not in (stage_features, stage_update)]
"""Those two are part of a stage's own loop."""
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
    np.isnan: Vector.is_nan,
    np.where: Vector.choose,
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

    def __array_function__(self, function: Any, types: Any, inputs: Any, _: Any) -> "_Pixels":
        return self.__array_ufunc__(function, "__call__", *inputs)


def on_vectors(step: Step, arguments: Iterable[Vector]) -> list[Vector]:
    return [result.vector for result in step(*map(_Pixels, arguments))]


def flattened(arguments: Sequence[Array]) -> tuple[Array, ...]:
    """The strides, and then the arguments. A number fills one vector and has a stride of 0."""
    flat = (
        np.require(a, None, ["C", "W"]).reshape(-1) if np.ndim(a) else np.full(LANES, a, np.float32)
        for a in arguments
    )
    return np.array([np.ndim(a) > 0 for a in arguments], np.int64), *flat


@emitted(stage_update)
def _apply(first: Index, stop: Index, chosen: Index, out: Memory, size: Index, *rest: Any) -> None:
    """Each row of the result is the sum over `summed` rows."""
    width, summed, strides, *inputs = rest
    for number, (step, count) in enumerate(zip(_STEPS, _COUNTS, strict=True)):
        with when(chosen.equals(number)):
            own = [strides.index(k) for k in range(count)]
            for row in span(first, stop):
                for x in vector_starts(width):
                    sums = out.registers(OUTPUTS[step])
                    for line in span(row * summed, (row + 1) * summed):
                        offset = line * width + x
                        values = (inputs[k][offset * stride] for k, stride in enumerate(own))
                        for k, result in enumerate(on_vectors(step, values)):
                            sums[k * LANES] += result
                    for k in range(OUTPUTS[step]):
                        out[size * k + row * width + x] = sums[k * LANES]


def can_fuse(step: Step, arguments: Sequence[Array]) -> bool:
    return step in _STEPS and fill_vectors(arguments)


def fill_vectors(arguments: Sequence[Array]) -> bool:
    """Whether the images are alike, in single precision, and at least one vector wide."""
    images = [a for a in arguments if np.ndim(a)]
    alike = all(a.dtype == np.float32 and a.shape == images[0].shape for a in images)
    return alike and images[0].ndim > 1 and images[0].shape[-1] >= LANES


def fused(step: Step, arguments: Sequence[Array], summed: int = 1) -> Array:
    """The step's images, stacked, with every `summed` rows added up."""
    *planes, height, width = arguments[0].shape
    out = np.empty((OUTPUTS[step], *planes, height // summed, width), np.float32)
    # Every call has arguments of the same types, so that the loop is compiled once.
    padded = *arguments, *[0.0] * (max(_COUNTS) - len(arguments))
    fixed = _STEPS.index(step), out.reshape(-1), out[0].size, width, summed
    run_split(_apply, out[0].size // width, arguments[0].size, *fixed, *flattened(padded))
    return out
