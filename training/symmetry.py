"""Tying weights so that a quarter turn of the image only turns the result.

Each scene then teaches as much as its four turns would. Channels come in fours, like the corners
of a cell, and a turn passes each on to the next.
"""

import torch
from torch import Tensor, nn


def _turned(weights: Tensor) -> Tensor:
    for axis in range(min(weights.ndim, 2)):
        fours = weights.unflatten(axis, (-1, 2, 2))
        weights = fours.rot90(1, (axis + 1, axis + 2)).flatten(axis, axis + 2)
    return weights.rot90(1, (2, 3)) if weights.ndim == 4 else weights


class Ties:
    def __init__(self, model: nn.Module) -> None:
        self._turns = []
        for weights in model.parameters():
            once = _turned(torch.arange(weights.numel()).view(weights.shape)).flatten()
            self._turns.append((weights, once, once[once]))

    @torch.no_grad()
    def tie_weights(self) -> None:
        """Keeps the spread of random first weights."""
        for weights, *turns in self._turns:
            weights.copy_(_sum_of_turns(weights, turns) / (2 if weights.ndim > 1 else 4))

    def tie_gradients(self) -> None:
        for weights, *turns in self._turns:
            if weights.grad is not None:
                weights.grad = _sum_of_turns(weights.grad, turns) / 4


def _sum_of_turns(values: Tensor, turns: list[Tensor]) -> Tensor:
    total = values.flatten()
    for turn in turns:
        total = total + total.index_select(0, turn)
    return total.view(values.shape)
