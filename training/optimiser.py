"""Muon for the inner weight matrices and Adam for the rest."""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor, nn

_MOMENTUM = 0.95
_DECAY = 0.03
_ADAM_RATE = 0.2
"""Relative to Muon's."""


def _orthogonalised(matrices: Tensor) -> Tensor:
    """Near the closest matrices with unit singular values, by Newton-Schulz iteration."""
    if matrices.shape[1] > matrices.shape[2]:
        return _orthogonalised(matrices.mT).mT
    x = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-12)
    # Iterating on the small Gram matrix spares all but two products with the wide one.
    gram, factor = x @ x.mT, None
    for _ in range(5):
        step = torch.baddbmm(gram, gram, gram, beta=-4.775, alpha=2.0315)
        step.diagonal(dim1=1, dim2=2).add_(3.4445)
        gram, factor = step @ gram @ step, step if factor is None else step @ factor
    return factor @ x


class Optimiser:
    def __init__(self, model: nn.Module) -> None:
        self.named = dict(model.named_parameters())
        self.momenta = {
            name: torch.zeros_like(weights)
            for name, weights in self.named.items()
            if name.endswith("matrix") and "leave" not in name and "context" not in name
        }
        rest = [weights for name, weights in self.named.items() if name not in self.momenta]
        self.adam = torch.optim.Adam(rest, betas=(0.9, 0.98), fused=True)

    def state_dict(self) -> dict[str, Any]:
        return {"momenta": self.momenta, "adam": self.adam.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.momenta = state["momenta"]
        self.adam.load_state_dict(state["adam"])

    @torch.no_grad()
    def step(self, rate: float) -> None:
        self.adam.param_groups[0]["lr"] = _ADAM_RATE * rate
        self.adam.step()
        alike = defaultdict(list)
        for name, momentum in self.momenta.items():
            weights = self.named[name]
            if weights.grad is not None:
                momentum.lerp_(weights.grad, 1 - _MOMENTUM)
                alike[weights.shape].append((weights, weights.grad.lerp(momentum, _MOMENTUM)))
        for pairs in alike.values():
            steps = _orthogonalised(torch.stack([ahead for _, ahead in pairs]))
            for (weights, _), step in zip(pairs, steps, strict=True):
                weights.mul_(1 - _DECAY * rate).sub_(step, alpha=rate)
