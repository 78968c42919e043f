"""Arguments for every kernel of the learned prior, and a comparison with their definition."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from smre_gpu.arrays import Array, Shape
from smre_gpu.backend.examples import Call
from smre_gpu.backend.network.kernels import NetworkKernels
from smre_gpu.backend.network.layers import Layer, Pattern
from smre_gpu.backend.network.steps import OUTPUTS, measured_light

_LAYERS = (
    *((Pattern.SQUARE, 16, outputs) for outputs in (48, 32, 64)),
    (Pattern.POINT, 4, 32),
    (Pattern.HALVING, 16, 32),
    (Pattern.ACROSS, 16, 16),
    (Pattern.DOUBLING, 16, 32),
    (Pattern.AROUND, 16, 16),
)
_POSITIVE = {"x", "around", "spread", "floor", "shot", "weights", "found", "gain"}
_MAY_BE_EVEN = {"floor", "shot", "second", "offset"}
_DEFINITION = NetworkKernels(np)


@dataclass(frozen=True)
class NetworkExample(Call):
    definition: Any = _DEFINITION

    def run(self, kernels: Any) -> list[Array]:
        arguments = self.on(kernels.xp)
        if self.kernel == "layer":
            (arguments[1],) = kernels.arranged(self.arguments[:1], self.arguments[1:2])
        return [getattr(kernels, self.kernel)(*arguments)]


def network_examples(shape: Shape, dtype: DTypeLike, seed: int = 0) -> Iterator[NetworkExample]:
    """Seeded examples, whose coarsest arrays have `shape`."""
    rng = np.random.default_rng(seed)

    def field(factor: int, *channels: int) -> Array:
        return draw(*shape[:2], factor * shape[2], factor * shape[3], *channels)

    def draw(*sizes: int) -> Array:
        return rng.normal(size=sizes).astype(dtype)

    # Between them they have every shape of tile. The network runs in single precision only.
    for pattern, inputs, outputs in _LAYERS if np.dtype(dtype) == np.float32 else ():
        whole = {"rectify": True, "saturate": pattern == Pattern.POINT}
        for options in ({}, whole):
            layer = Layer("", pattern, "", inputs, outputs, None, None, **options)
            source = field(2, inputs)
            arguments = [layer, draw(*layer.matrix_shape) / 8, draw(outputs), source]
            if options and pattern != Pattern.AROUND:
                arguments += field(1, inputs), draw(*layer.output_shape(source.shape))
            yield NetworkExample("layer", f"{pattern.name} {outputs} {options}", tuple(arguments))
    yield NetworkExample("binned", "", (measured_light, field(4)))
    yield NetworkExample("enlarged", "", (field(1),))
    yield NetworkExample("smoothed", "", (field(1), (0.1, 0.2, 0.4, 0.2, 0.1), (0.3, 0.4, 0.3)))
    yield NetworkExample("to_cells", "", (np.stack([field(2), field(2)]),))
    yield NetworkExample("from_cells", "", (field(1, 8),))
    spectrum, transfer = (field(1) + 1j * field(1) for _ in range(2))
    yield NetworkExample("wiener", "", (spectrum, transfer[0], 0.7, 0.3))
    for step in OUTPUTS:
        parameters = inspect.signature(step).parameters
        for even in (False, True) if _MAY_BE_EVEN & set(parameters) else (False,):
            values = (_argument(parameter, field, even) for parameter in parameters.values())
            yield NetworkExample("pointwise", f"{step.__name__}, {even=}", (step, *values))


def _argument(parameter: inspect.Parameter, field: Callable[[int], Array], even: bool) -> Any:
    if parameter.annotation is float or (even and parameter.name in _MAY_BE_EVEN):
        return 0.3 + 0.1 * len(parameter.name)
    if parameter.name == "light":
        return np.where(field(1) > 1, np.nan, field(1))
    return np.exp(field(1)) if parameter.name in _POSITIVE else 3 * field(1)
