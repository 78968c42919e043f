"""Tying weights so that turning or mirroring the image only turns or mirrors the result.

Each scene then teaches as much as all its turns would. Channels come in fours, like the corners of
a cell, and are moved as those corners are.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from training import layers
from training.network import LATERAL_FREQUENCIES

Move = Callable[[Tensor, int], Tensor]
"""Turns or mirrors an array along one axis and the next."""


def _turn(values: Tensor, axis: int) -> Tensor:
    return values.rot90(1, (axis, axis + 1))


def _mirror(values: Tensor, axis: int) -> Tensor:
    return values.transpose(axis, axis + 1)


_DIRECTIONS = {_turn: [2, 3, 0, 1], _mirror: [2, 1, 0, 3]}
"""Where each move takes the four directions along which the blur is described."""


class Ties:
    """Over a model's parameters as one vector. Turns are 4 `symmetries`, and with mirrors 8."""

    def __init__(self, model: nn.Module, symmetries: int) -> None:
        turn = _permutation(model, _turn)
        every = [turn, turn[turn], _permutation(model, _mirror)]
        self._permutations = every[: {1: 0, 4: 2, 8: 3}[symmetries]]

    def summed(self, values: Tensor) -> Tensor:
        """Each entry becomes the sum of all that are tied to it."""
        for permutation in self._permutations:
            values = values + values[permutation]
        return values


def _permutation(model: nn.Module, move: Move) -> Tensor:
    parts, start = [], 0
    for name, weights in model.named_parameters():
        places, start = start + torch.arange(weights.numel()), start + weights.numel()
        owner = name.rpartition(".")[0]
        moved = _moved(owner, model.get_submodule(owner), places.view(weights.shape), move)
        parts.append(moved.flatten())
    return torch.cat(parts)


def _moved(name: str, layer: nn.Module, places: Tensor, move: Move) -> Tensor:
    def channels(values: Tensor, axis: int) -> Tensor:
        return move(values.unflatten(axis, (-1, 2, 2)), axis + 1).flatten(axis, axis + 2)

    places = channels(places, places.ndim - 1)
    if places.ndim == 1 or name.endswith("setting"):
        return places
    if name == "blur":
        lateral, rest = places.tensor_split([4 * len(LATERAL_FREQUENCIES)])
        return torch.cat([lateral.unflatten(0, (-1, 4))[:, _DIRECTIONS[move]].flatten(0, 1), rest])
    places = channels(places, 0)
    if isinstance(layer, layers.Doubling):
        return move(places.unflatten(1, (2, 2, -1)), 1)
    side = {layers.Square: 3, layers.Halving: 2}.get(type(layer), 1)
    return move(places.unflatten(0, (side, side, -1)), 0)
