"""3 x 3 convolution as small matrix products, by Winograd's F(4 x 4, 3 x 3).

It takes a quarter of the multiplications of the direct form, and a quarter of its copying
(Lavin and Gray, "Fast algorithms for convolutional neural networks", 2016).
"""

import numpy as np
from numpy.lib.stride_tricks import as_strided

from smre_gpu.backend.arrays import Array

TILE = 4
_ENTER = np.array(
    [
        [4, 0, -5, 0, 1, 0],
        [0, -4, -4, 1, 1, 0],
        [0, 4, -4, -1, 1, 0],
        [0, -2, -1, 2, 1, 0],
        [0, 2, -1, -2, 1, 0],
        [0, 4, 0, -5, 0, 1],
    ]
)
_TAPS = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
_LEAVE = np.array(
    [[1, 1, 1, 1, 1, 0], [0, 1, -1, 2, -2, 0], [0, 1, 1, 4, 4, 0], [0, 1, -1, 8, -8, 1]]
)


def transformed(matrix: Array) -> Array:
    """A layer's matrix, as one matrix for each of a tile's 6 x 6 components."""
    taps = np.kron(_TAPS, _TAPS) @ matrix.reshape(9, -1)
    return taps.reshape(6, 6, -1, matrix.shape[1]).astype(matrix.dtype)


class Block:
    """Convolves one block of cells after another, in buffers that stay in the cache."""

    def __init__(self, planes: int, height: int, width: int, matrices: Array) -> None:
        """Fill `inputs`, which has a border of one cell, and then call `convolved`."""
        down, across, (inputs, outputs) = -(-height // TILE), -(-width // TILE), matrices.shape[2:]
        dtype, strips = matrices.dtype, planes * down
        self._matrices, self._enter, self._leave = (
            matrices,
            _ENTER.astype(dtype),
            _LEAVE.astype(dtype),
        )
        self.inputs = np.zeros((planes, TILE * down + 2, TILE * across + 2, inputs), dtype)
        plane, row, cell, item = self.inputs.strides
        self._rows = as_strided(
            self.inputs, (planes, down, 6, row // item), (plane, TILE * row, row, item)
        )
        self._half = np.empty(self._rows.shape, dtype)
        self._columns = as_strided(
            self._half, (6, strips, across, 6, inputs), (row, 6 * row, TILE * cell, cell, item)
        )
        self._tiles = np.empty((6, 6, strips, across, inputs), dtype)
        self._products = np.empty((6, 6, strips * across, outputs), dtype)
        self._back = np.empty((TILE, 6, strips, across, outputs), dtype)
        self._out = np.empty((strips, TILE, across, TILE, outputs), dtype)

    def convolved(self, bias: Array) -> Array:
        np.matmul(self._enter, self._rows, out=self._half)
        np.matmul(self._enter, self._columns, out=self._tiles.transpose(0, 2, 3, 1, 4))
        tiles = self._tiles.reshape(*self._products.shape[:3], -1)
        np.matmul(tiles, self._matrices, out=self._products)
        self._products[1, 1] += bias  # the one component that every output takes once
        np.matmul(self._leave, self._products.reshape(6, -1), out=self._back.reshape(TILE, -1))
        np.matmul(self._leave, self._back.transpose(2, 0, 3, 1, 4), out=self._out)
        planes, height, width, _ = self.inputs.shape
        return self._out.reshape(planes, height - 2, width - 2, -1)
