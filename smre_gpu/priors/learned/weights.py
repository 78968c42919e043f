"""The trained weights, as stages on a device. `training/` makes the file, of arrays alone."""

import hashlib
from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from smre_gpu.backend.network import (
    CELLS,
    SETTING,
    Layer,
    NetworkKernels,
    Pattern,
    Stage,
    arrays_in,
)
from smre_gpu.core.arrays import Array

STAGES = tuple(f"stages.{k}" for k in range(4))
REFINER = "refiner"
"""Their names in the file."""

_WIDTHS = 16, 32, 64
"""The channels at a half, a quarter and an eighth of the resolution."""
_DESCRIBED = "enter", "down", "deeper"
"""The biases of these layers, one at each resolution, depend on the PSF."""
_GATES = "fine gate", "middle gate", "coarse gate"


@cache
def wiring(stack: bool) -> tuple[Layer, ...]:
    """A U-Net. Gates from a wide neighbourhood let a place be judged by the scene around it."""
    fine, middle, coarse = _WIDTHS
    layers: list[Layer] = []

    def add(name: str, pattern: Pattern, outputs: int, source: str = "", **options: Any) -> None:
        widths = {CELLS: 16, SETTING: 4} | {layer.name: layer.outputs for layer in layers}
        source = source or layers[-1].name
        layers.append(Layer(name, pattern, source, widths[source], outputs, **options))

    def block(name: str, width: int, gate: str | None = None) -> str:
        if stack:
            add(f"{name}.across", Pattern.ACROSS, width, base=layers[-1].name)
        add(f"{name}.within", Pattern.SQUARE, width, gate=gate, base=layers[-1].name, rectify=True)
        return layers[-1].name

    add("enter", Pattern.SQUARE, fine, CELLS)
    of_fine = block("fine", fine)
    add("setting", Pattern.POINT, middle, SETTING)
    add("down", Pattern.HALVING, middle, of_fine, base="setting", rectify=True)
    of_middle = block("middle", middle)
    add("deeper", Pattern.HALVING, coarse, rectify=True)
    of_coarse = block("coarse", coarse)
    add("around", Pattern.AROUND, coarse, rectify=True)
    for gate, width in zip(_GATES, _WIDTHS, strict=True):
        add(gate, Pattern.POINT, width, "around", saturate=True)
    add("rise", Pattern.DOUBLING, middle, of_coarse, gate=_GATES[2], base=of_middle)
    block("merge", middle, _GATES[1])
    add("up", Pattern.DOUBLING, fine, base=of_fine)
    block("finish", fine, _GATES[0])
    add("leave", Pattern.SQUARE, 16, rectify=True)
    return tuple(layers)


@cache
def checksum() -> str:
    return hashlib.sha256(_file()).hexdigest()


def stage_for(kernels: NetworkKernels, name: str, stack: bool, description: Array) -> Stage:
    """The stage of that name, told about a PSF."""
    layers, (matrices, biases) = wiring(stack), _weights(name, stack)
    if (name, stack) not in kernels.kept:
        kernels.kept[name, stack] = kernels.arranged(layers, matrices)
    own, shared = _stored(name), _stored("blur")
    hidden = np.maximum(description @ shared["matrix"] + shared["bias"], 0)
    added = _by_level(hidden @ own["describe.matrix"] + own["describe.bias"], _DESCRIBED)
    told = [bias + added.get(layer.name, 0) for layer, bias in zip(layers, biases, strict=True)]
    return Stage(layers, kernels.kept[name, stack], kernels.xp.asarray(np.concatenate(told)))


@cache
def _weights(name: str, stack: bool) -> tuple[list[Array], list[Array]]:
    """Each layer's matrix, and each one's bias."""
    layers, own = wiring(stack), _stored(name)

    def part(layer: Layer, kind: str, shape: tuple[int, ...]) -> Array:
        if layer.name in _GATES:
            return _by_level(own[f"context.{kind}"], _GATES)[layer.name]
        return own.get(f"{layer.name}.{kind}", np.zeros(shape, np.float32))

    matrices = [np.ascontiguousarray(part(layer, "matrix", layer.matrix_shape)) for layer in layers]
    return matrices, [part(layer, "bias", (layer.outputs,)) for layer in layers]


def _by_level(values: Array, names: tuple[str, ...]) -> dict[str, Array]:
    return dict(zip(names, np.split(values, np.cumsum(_WIDTHS[:-1]), axis=-1), strict=True))


@cache
def _stored(group: str) -> dict[str, Array]:
    prefix = f"{group}."
    return {k.removeprefix(prefix): a for k, a in _arrays().items() if k.startswith(prefix)}


@cache
def _arrays() -> dict[str, Array]:
    return arrays_in(_file())


@cache
def _file() -> bytes:
    return (resources.files(__package__) / "weights.npz").read_bytes()
