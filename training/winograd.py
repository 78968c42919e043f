"""An optional, quicker convolution for training on a CPU. It compiles `winograd.cpp` with g++."""

import ctypes
import subprocess
import tempfile
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from training.network import Convolution

_ONE_AXIS = [[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]
_TRANSFORM = torch.kron(*[torch.tensor(_ONE_AXIS) / 24] * 2)


@cache
def _library() -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(__file__).with_suffix(".cpp"), Path(folder, "winograd.so")
        flags = "-std=c++17", "-O3", "-march=native", "-ffp-contract=fast", "-shared", "-fPIC"
        subprocess.run(["g++", *flags, source, "-o", target], check=True)
        return ctypes.CDLL(str(target))


def _call(name: str, h: Tensor, outputs: int, rectify: bool, *arrays: Tensor | None) -> None:
    assert all(a is None or a.is_contiguous() for a in (h, *arrays))
    addresses = (ctypes.c_void_p(a if a is None else a.data_ptr()) for a in (h, *arrays))
    getattr(_library(), name)(*h.shape, outputs, rectify, *addresses)


def _convolved(h: Tensor, weight: Tensor, rectify: bool, *extras: Tensor | None) -> Tensor:
    out = h.new_empty(*h.shape[:3], len(weight))
    transformed = _TRANSFORM @ weight.permute(2, 3, 1, 0).reshape(9, -1)
    _call("convolve", h, len(weight), rectify, transformed, *extras, out)
    return out


class Winograd(torch.autograd.Function):
    """`base` plus a 3 x 3 convolution of `h`, after a ReLU if `rectify`."""

    @staticmethod
    def forward(
        ctx: Any, h: Tensor, base: Tensor | None, weight: Tensor, bias: Tensor, rectify: bool
    ) -> Tensor:
        ctx.rectify, ctx.residual = rectify, base is h
        h, base = h.contiguous(), base if base is None else base.contiguous()
        ctx.save_for_backward(h, weight)
        return _convolved(h, weight, rectify, bias, None, base)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (h, weight), grad = ctx.saved_tensors, grad.contiguous()
        extras = None, h if ctx.rectify else None, grad if ctx.residual else None
        of_input = _convolved(grad, weight.flip(2, 3).transpose(0, 1), False, *extras)
        of_transformed, of_bias = h.new_zeros(36, weight.numel() // 9), h.new_zeros(len(weight))
        _call("weight_gradients", h, len(weight), ctx.rectify, grad, of_transformed, of_bias)
        of_weight = (_TRANSFORM.T @ of_transformed).view(3, 3, -1, len(weight)).permute(3, 2, 0, 1)
        of_base = grad if ctx.needs_input_grad[1] and not ctx.residual else None
        return of_input, of_base, of_weight.contiguous(), of_bias, None


def speed_up(model: nn.Module) -> None:
    """Replace the model's 3 x 3 convolutions with ones that give the same values."""
    for layer in model.modules():
        if isinstance(layer, Convolution):
            layer.forward = partial(_forward, layer)


def _forward(
    layer: Convolution, h: Tensor, base: Tensor | None = None, rectify: bool = True
) -> Tensor:
    return Winograd.apply(h, base, layer.weight, layer.bias, rectify)
