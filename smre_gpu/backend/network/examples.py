"""Arguments for every kernel of the learned prior, and a comparison with their definition."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from smre_gpu.arrays import Array, Shape, to_host
from smre_gpu.backend.examples import agree
from smre_gpu.backend.network.kernels import Layer, NetworkKernels, Pattern
from smre_gpu.backend.network.steps import OUTPUTS

_INPUTS, _OUTPUTS = 32, 48
_POSITIVE = {"x", "mean", "level", "noise", "contrast", "floor", "shot", "weights"}
_MAY_BE_EVEN = {"floor", "shot", "factor", "background", "second", "offset", "fallback"}


@dataclass(frozen=True)
class NetworkExample:
    kernel: str
    variant: str
    arguments: tuple[Any, ...]

    def run(self, kernels: NetworkKernels) -> list[Array]:
        """On fresh copies of the arguments. A kernel that works in place gives its first."""

        def placed(value: Any) -> Any:
            if isinstance(value, Layer):
                matrix = kernels.arranged(value.matrix, value.pattern)
                return replace(value, matrix=matrix, bias=placed(value.bias))
            return kernels.xp.array(value) if isinstance(value, np.ndarray) else value

        arguments = [placed(value) for value in self.arguments]
        result = getattr(kernels, self.kernel)(*arguments)
        return [arguments[0] if result is None else result]

    def fault(self, found: list[Array], dtype: DTypeLike) -> str | None:
        same = agree(to_host(found[0]), self.run(NetworkKernels(np))[0], dtype)
        return None if same else f"{self.kernel} ({self.variant}) is wrong"

    def mismatch(self, kernels: NetworkKernels, dtype: DTypeLike) -> str | None:
        return self.fault(self.run(kernels), dtype)


def network_examples(shape: Shape, dtype: DTypeLike, seed: int = 0) -> Iterator[NetworkExample]:
    """Seeded examples, whose coarsest arrays have `shape`."""
    rng = np.random.default_rng(seed)

    def field(factor: int, *channels: int) -> Array:
        return draw(*shape[:2], factor * shape[2], factor * shape[3], *channels)

    def draw(*sizes: int) -> Array:
        return rng.normal(size=sizes).astype(dtype)

    def few_bits(values: Array) -> Array:
        """With `CUPY_TF32=1` a product rounds its factors to ten bits. These lose nothing by it."""
        return np.rint(4 * np.clip(values, -3, 3)) / 4

    for pattern, cells in zip(Pattern, (1, 9, 4, 2), strict=True):
        layer = Layer(pattern, few_bits(draw(_INPUTS * cells, _OUTPUTS)) / 8, draw(_OUTPUTS))
        yield NetworkExample("layer", pattern.name, (few_bits(field(2, _INPUTS)), layer))
        base, gate = field(2 if pattern == Pattern.HALVING else 4, _OUTPUTS), field(1, _INPUTS)
        layer = replace(layer, rectify=True, saturate=pattern == Pattern.POINT)
        arguments = few_bits(field(4, _INPUTS)), layer, few_bits(gate), base, 0.5
        yield NetworkExample("layer", f"{pattern.name}, with everything", arguments)
    yield NetworkExample("add_coarse", "", (field(2, 3), field(1, 3)))
    yield NetworkExample("neighbourhood", "", (field(1, 3),))
    yield NetworkExample("to_cells", "", (np.stack([field(2), field(2)]),))
    yield NetworkExample("from_cells", "", (field(1, 8),))
    spectrum, transfer = (field(1) + 1j * field(1) for _ in range(2))
    yield NetworkExample("wiener", "", (spectrum, transfer[0], 0.7, 0.3))
    yield NetworkExample("smooth", "", (spectrum, *(draw(2, length) for length in shape[1:])))
    for step in OUTPUTS:
        parameters = inspect.signature(step).parameters
        for even in (False, True) if _MAY_BE_EVEN & set(parameters) else (False,):
            values = (_argument(parameter, field, even) for parameter in parameters.values())
            yield NetworkExample("pointwise", f"{step.__name__}, {even=}", (step, *values))


def _argument(parameter: inspect.Parameter, field: Callable[[int], Array], even: bool) -> Any:
    if parameter.annotation is float or (even and parameter.name in _MAY_BE_EVEN):
        return 0.3 + 0.1 * len(parameter.name)
    if parameter.name == "data":
        return np.where(field(1) > 1, np.nan, field(1))
    return np.exp(field(1)) if parameter.name in _POSITIVE else 3 * field(1)
