"""Sums and products across resolutions, on (planes, y, x, channels).

Their gradients are written out, since PyTorch's own are slow on a CPU for this layout.
"""

from typing import Any

import torch
from torch import Tensor


def _blocks(h: Tensor, like: Tensor) -> Tensor:
    n, y, x, c = like.shape
    return h.reshape(n, y, h.shape[1] // y, x, h.shape[2] // x, c)


def _block_sums(h: Tensor, like: Tensor) -> Tensor:
    rows = sum(_blocks(h, like).unbind(2))
    return sum(rows.unbind(3))


class AddCoarse(torch.autograd.Function):
    """`h` plus a coarser array, each of whose cells covers a block of `h`."""

    @staticmethod
    def forward(ctx: Any, h: Tensor, coarse: Tensor) -> Tensor:
        ctx.save_for_backward(coarse)
        return (_blocks(h, coarse) + coarse[:, :, None, :, None]).reshape(h.shape)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        return grad, _block_sums(grad, *ctx.saved_tensors)


class TimesCoarse(torch.autograd.Function):
    """The same, for a product."""

    @staticmethod
    def forward(ctx: Any, h: Tensor, coarse: Tensor) -> Tensor:
        ctx.save_for_backward(h, coarse)
        return (_blocks(h, coarse) * coarse[:, :, None, :, None]).reshape(h.shape)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        h, coarse = ctx.saved_tensors
        of_h = (_blocks(grad, coarse) * coarse[:, :, None, :, None]).reshape(h.shape)
        return of_h, _block_sums(grad * h, coarse)


class Across(torch.autograd.Function):
    """Adds to each plane of periodic stacks a linear map of its steps to the two beside it."""

    @staticmethod
    def forward(ctx: Any, h: Tensor, above: Tensor, below: Tensor, depth: int) -> Tensor:
        stacks = h.reshape(len(h) // depth, depth, -1, h.shape[3])
        rises = stacks.new_empty(len(stacks), depth + 1, *stacks.shape[2:])
        torch.sub(stacks[:, 1:], stacks[:, :-1], out=rises[:, 1:-1])
        rises[:, 0] = rises[:, -1] = stacks[:, 0] - stacks[:, -1]
        ctx.save_for_backward(rises, above, below)
        out = stacks.clone()
        for stack, rise in zip(out.flatten(1, 2), rises, strict=True):
            stack.addmm_(rise[1:].flatten(0, 1), above.T).addmm_(rise[:-1].flatten(0, 1), below.T)
        return out.view(h.shape)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        rises, above, below = ctx.saved_tensors
        stacks = grad.reshape(len(rises), -1, *rises.shape[2:])
        of_rises, of_above, of_below = (torch.zeros_like(a) for a in (rises, above, below))
        for stack, rise, of_rise in zip(stacks.flatten(1, 2), rises, of_rises, strict=True):
            for part, weight, total in (
                (slice(1, None), above, of_above),
                (slice(-1), below, of_below),
            ):
                of_rise[part].flatten(0, 1).addmm_(stack, weight)
                total.addmm_(stack.T, rise[part].flatten(0, 1))
        of_rises[:, 0] = of_rises[:, -1] = of_rises[:, 0] + of_rises[:, -1]
        return (
            (stacks + of_rises[:, :-1]).sub_(of_rises[:, 1:]).view(grad.shape),
            of_above,
            of_below,
            None,
        )
