"""The trained weights, as layers on a device. `training/` makes the file, of arrays alone."""

import hashlib
from dataclasses import dataclass
from functools import cache
from importlib import resources

import numpy as np

from smre_gpu.arrays import Array
from smre_gpu.backend.network.kernels import Block, Layer, NetworkKernels, Pattern

STAGES = (*(f"stages.{k}" for k in range(4)), "refiner")
"""Their names in the file. The last is for bright images alone."""


@dataclass(frozen=True)
class Stage:
    """A U-Net at 1/2 (`fine`), 1/4 (`middle`) and 1/8 (`coarse`) of the resolution."""

    enter: Layer
    fine: Block
    down: Layer
    middle: Block
    deeper: Layer
    coarse: Block
    gates: tuple[Layer, ...]
    """They run from the finest level to the coarsest."""
    rise: Layer
    merge: Block
    up: Layer
    finish: Block
    leave: Layer


@cache
def checksum() -> str:
    return hashlib.sha256((resources.files(__package__) / "weights.npz").read_bytes()).hexdigest()


@cache
def stored() -> dict[str, Array]:
    with (resources.files(__package__) / "weights.npz").open("rb") as file:
        arrays = np.load(file, allow_pickle=False)
        return {name: arrays[name].astype(np.float32) for name in arrays}


def blur_biases(description: Array) -> list[tuple[Array, Array]]:
    """For each stage, the biases of `enter` and `deeper` that tell it about the PSF."""
    arrays, biases = stored(), []
    hidden = np.maximum(arrays["blur.weight"] @ description + arrays["blur.bias"], 0)
    for stage in STAGES:
        fine, coarse = arrays[f"{stage}.enter.bias"], arrays[f"{stage}.deeper.bias"]
        added = arrays[f"{stage}.describe.weight"] @ hidden + arrays[f"{stage}.describe.bias"]
        biases.append((fine + added[: len(fine)], coarse + added[len(fine) :]))
    return biases


@cache
def layers(kernels: NetworkKernels) -> tuple[Layer, tuple[Stage, ...]]:
    """The layer that takes in the setting, and the stages."""
    arrays = stored()

    def placed(pattern: Pattern, weight: Array, bias: Array, **options: bool) -> Layer:
        matrix = np.moveaxis(weight, (0, 1), (-1, -2)).reshape(-1, len(weight))
        arranged = kernels.arranged(np.ascontiguousarray(matrix), pattern)
        return Layer(pattern, arranged, kernels.xp.asarray(bias), **options)

    def layer(name: str, pattern: Pattern = Pattern.POINT, rectify: bool = False) -> Layer:
        return placed(pattern, arrays[f"{name}.weight"], arrays[f"{name}.bias"], rectify=rectify)

    def block(name: str) -> Block:
        both = np.hstack([arrays[f"{name}.{side}.weight"] for side in ("above", "below")])
        across = placed(Pattern.ACROSS, both, np.zeros(len(both), both.dtype))
        return Block(across, layer(f"{name}.within", Pattern.SQUARE, True))

    def stage(name: str) -> Stage:
        edges = np.cumsum([len(arrays[f"{name}.{level}.bias"]) for level in ("up", "rise")])
        parts = (np.split(arrays[f"{name}.context.{part}"], edges) for part in ("weight", "bias"))
        return Stage(
            enter=layer(f"{name}.enter", Pattern.SQUARE),
            leave=layer(f"{name}.leave", Pattern.SQUARE, True),
            down=layer(f"{name}.down", Pattern.HALVING, True),
            deeper=layer(f"{name}.deeper", Pattern.HALVING, True),
            rise=layer(f"{name}.rise"),
            up=layer(f"{name}.up"),
            gates=tuple(
                placed(Pattern.POINT, w, b, saturate=True) for w, b in zip(*parts, strict=True)
            ),
            **{k: block(f"{name}.{k}") for k in ("fine", "middle", "coarse", "merge", "finish")},
        )

    return layer("setting"), tuple(map(stage, STAGES))
