"""The finite differences that the kernels take, as data."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

TAPS = 4

# In-plane components first: the steered regulariser couples them in blocks of three.
_SECOND_ORDER_AXES = {
    1: ((2, 2),),
    2: ((1, 1), (2, 2), (1, 2)),
    3: ((1, 1), (2, 2), (1, 2), (0, 0), (0, 1), (0, 2)),
}


@dataclass(frozen=True)
class Stencil:
    """Forward first differences, or the entries of the Hessian, on the last `ndim` of z, y, x.

    Mixed entries carry a factor of root two, so that a pixel's Euclidean norm is the Hessian's
    Frobenius norm. A difference that reaches outside the first `extent` voxels is zero;
    with no `extent`, differences wrap around.
    """

    order: int
    ndim: int
    axis_weights: tuple[float, ...]
    extent: tuple[int, ...] | None
    centred: bool = False
    """Mixed entries span both neighbours, which treats the two diagonals alike."""

    @property
    def components(self) -> int:
        return self.ndim if self.order == 1 else len(_SECOND_ORDER_AXES[self.ndim])

    @cached_property
    def taps(self) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """Offsets `(component, tap, axis)` and weights `(component, tap)`, padded with zeros."""
        offsets = np.zeros((self.components, TAPS, 3), np.int64)
        weights = np.zeros((self.components, TAPS))
        scale = self.axis_weights
        if self.order == 1:
            for component, a in enumerate(range(3 - self.ndim, 3)):
                offsets[component, :, a] = 1, 0, 0, 0
                weights[component] = np.multiply((1, -1, 0, 0), scale[a])
            return offsets, weights
        for component, (a, b) in enumerate(_SECOND_ORDER_AXES[self.ndim]):
            if a == b:
                offsets[component, :, a] = 1, 0, 0, -1
            else:
                behind = -1 if self.centred else 0
                offsets[component, :, a] = 1, 1, behind, behind
                offsets[component, :, b] = 1, behind, 1, behind
            size = (
                scale[a] * scale[b] * (1 if a == b else math.sqrt(2) / (4 if self.centred else 1))
            )
            weights[component] = np.multiply((1, -1, -1, 1), size)
        return offsets, weights

    @cached_property
    def bounds(self) -> NDArray[np.int64]:
        """Where each component counts: `(component, axis, first or stop)`."""
        bounds = np.zeros((self.components, 3, 2), np.int64)
        if self.extent is None:
            bounds[..., 1] = np.iinfo(np.int32).max
        else:
            offsets = self.taps[0]
            bounds[..., 0] = -offsets.min(axis=1)
            bounds[..., 1] = np.maximum(self.extent - offsets.max(axis=1), bounds[..., 0])
        return bounds

    def box(self, component: int) -> tuple[slice, ...]:
        """The index, into `(batch, z, y, x)`, of the voxels where a component counts."""
        return (slice(None), *(slice(int(a), int(b)) for a, b in self.bounds[component]))
