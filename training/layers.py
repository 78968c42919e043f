"""The network's layers in plain PyTorch.

Images are periodic and (batch, z, y, x). Hidden arrays are (planes, y, x, channels), and a layer's
matrix has a row for each input.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F


def rectified(h: Tensor) -> Tensor:
    """A ReLU with a parabola for its corner (hard swish), which lets a layer multiply."""
    return F.hardswish(2 * h) / 2


class Dense(nn.Module):
    def __init__(self, inputs: int, outputs: int, spread: float = 1.0) -> None:
        super().__init__()
        bound = spread * inputs**-0.5
        self.matrix = nn.Parameter(torch.empty(inputs, outputs).uniform_(-bound, bound))
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, h: Tensor) -> Tensor:
        return F.linear(h, self.matrix.T, self.bias)


class Square(Dense):
    """A 3 x 3 convolution, `rectified` first if asked, plus `base` and a `bias` for each plane."""

    def __init__(
        self, inputs: int, outputs: int, rectify: bool = True, spread: float = 1.0
    ) -> None:
        super().__init__(9 * inputs, outputs, spread)
        self.rectify = rectify

    def forward(self, h: Tensor, base: Tensor | None = None, bias: Tensor | None = None) -> Tensor:
        seen = F.pad(
            (rectified(h) if self.rectify else h).permute(0, 3, 1, 2), (1,) * 4, "circular"
        )
        taps = self.matrix.unflatten(0, (3, 3, -1)).permute(3, 2, 0, 1)
        out = F.conv2d(seen, taps, self.bias).permute(0, 2, 3, 1)
        out = out if bias is None else out + bias[:, None, None]
        return out if base is None else out + base


class Halving(Dense):
    """From 2 x 2 cells to one, `rectified` first."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(4 * inputs, outputs)

    def forward(self, h: Tensor) -> Tensor:
        fours = rectified(h).unflatten(1, (-1, 2)).unflatten(3, (-1, 2)).transpose(2, 3)
        return super().forward(fours.flatten(3))


class Doubling(nn.Module):
    """From one cell to 2 x 2, which are added to `base`."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        # All four begin alike, so that the first pictures show no grid.
        self.matrix = nn.Parameter(Dense(inputs, outputs).matrix.detach().repeat(1, 4))

    def forward(self, h: Tensor, base: Tensor) -> Tensor:
        fours = (h @ self.matrix).unflatten(3, (2, 2, -1)).transpose(2, 3)
        return base + fours.reshape(base.shape)


class Across(nn.Module):
    """Each plane hears how the next one and the one before differ from it."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.matrix = nn.Parameter(torch.zeros(2 * width, width))

    def forward(self, h: Tensor, depth: int) -> Tensor:
        stacks = h.unflatten(0, (-1, depth))
        steps = torch.cat([stacks.roll(way, 1) - stacks for way in (-1, 1)], 4)
        return h + steps.flatten(0, 1) @ self.matrix


class Gating(nn.Module):
    """Times a gate that is as fine or coarser."""

    def forward(self, h: Tensor, gate: Tensor) -> Tensor:
        factor = h.shape[1] // gate.shape[1]
        return h * gate.repeat_interleave(factor, 1).repeat_interleave(factor, 2)


class ToCells(nn.Module):
    """Each image's 2 x 2 cells as four channels, plane by plane."""

    def forward(self, *images: Tensor) -> Tensor:
        height, width = images[0].shape[2:]
        split = torch.stack(images).reshape(len(images), -1, height // 2, 2, width // 2, 2)
        return split.permute(1, 2, 4, 0, 3, 5).flatten(3)


class FromCells(nn.Module):
    def forward(self, h: Tensor, shape: torch.Size) -> tuple[Tensor, ...]:
        split = h.unflatten(3, (-1, 2, 2)).permute(3, 0, 1, 4, 2, 5)
        return split.reshape(-1, *shape).unbind()


def spectrum(image: Tensor) -> Tensor:
    return torch.fft.rfftn(image, dim=_varying(image))


def filtered(image: Tensor, *gains: Tensor) -> tuple[Tensor, ...]:
    """The image after each filter, which is given as a half spectrum."""
    return _Filters.apply(image, *gains)


def _varying(image: Tensor) -> tuple[int, ...]:
    return (1, 2, 3) if image.shape[1] > 1 else (2, 3)


def _inverse(values: Tensor, like: Tensor) -> Tensor:
    axes = _varying(like)
    return torch.fft.irfftn(values, [like.shape[axis] for axis in axes], axes)


class _Filters(torch.autograd.Function):
    """PyTorch's own gradient of a real FFT goes through a complex one of twice the size."""

    @staticmethod
    def forward(ctx: Any, image: Tensor, *gains: Tensor) -> tuple[Tensor, ...]:
        ctx.gains, values = gains, spectrum(image)
        return tuple(_inverse(values * gain, image) for gain in gains)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        first, *rest = (spectrum(g) * gain.conj() for g, gain in zip(grads, ctx.gains, strict=True))
        return _inverse(sum(rest, first), grads[0]), *[None] * len(grads)
