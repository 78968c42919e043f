"""Separable smoothing of periodic images (batch, z, y, x), as products with small matrices."""

import math
from functools import cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

BIN = 4
"""Wide filters run on the means of so many pixels each way."""

Taps = tuple[float, ...]


def bell(sigma: float) -> Taps:
    """A Gaussian that is lowered until it ends at zero, so that a bright spot leaves no rim."""
    reach = math.ceil(3 * sigma)
    heights = np.exp(-0.5 * (np.arange(-reach - 1, reach + 2) / sigma) ** 2)
    heights = heights[1:-1] - heights[0]
    return tuple(heights / heights.sum())


def smoothed(image: Tensor, axial: Taps, lateral: Taps) -> Tensor:
    depth, height, width = image.shape[1:]
    if depth > 1 and len(axial) > 1:
        image = (_circulant(axial, depth, image.device) @ image.flatten(2)).view(image.shape)
    rows, columns = (_circulant(lateral, n, image.device) for n in (height, width))
    return rows @ (image @ columns)


def binned(image: Tensor) -> Tensor:
    rows, columns = (_binning(n, image.device) for n in image.shape[2:])
    return rows @ (image @ columns.T)


def enlarged(coarse: Tensor) -> Tensor:
    """Linear interpolation between the centres of the bins."""
    rows, columns = (_enlarging(n, coarse.device) for n in coarse.shape[2:])
    return (rows @ coarse) @ columns.T


@cache
def _circulant(taps: Taps, length: int, device: torch.device) -> Tensor:
    shifted = (tap * np.roll(np.eye(length), k - len(taps) // 2, 0) for k, tap in enumerate(taps))
    return _tensor(sum(shifted), device)


@cache
def _binning(length: int, device: torch.device) -> Tensor:
    return _tensor(np.eye(length // BIN).repeat(BIN, 1) / BIN, device)


@cache
def _enlarging(length: int, device: torch.device) -> Tensor:
    below, share = np.divmod((np.arange(BIN * length) + 0.5) / BIN - 0.5, 1)
    first, second = (np.eye(length)[(below.astype(int) + k) % length] for k in (0, 1))
    return _tensor(first + share[:, None] * (second - first), device)


def _tensor(values: NDArray[np.float64], device: torch.device) -> Tensor:
    return torch.tensor(values, dtype=torch.float32, device=device)
