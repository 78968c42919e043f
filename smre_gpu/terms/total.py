"""Keeping the total intensity, which a penalty on curvature would lower."""

import math
from dataclasses import dataclass

import numpy as np

from smre_gpu.arrays import Array, as_volumes, namespace
from smre_gpu.backend.devices import backend_of
from smre_gpu.backend.kernels import HUGE
from smre_gpu.operators.base import Operator
from smre_gpu.terms.base import BaseTerm, Split


class MeasuredSum(Operator):
    """The sum over the measured pixels of each image of a batch; `data` is NaN at the others."""

    def __init__(self, data: Array) -> None:
        self.shape = data.shape[1:]
        self._backend = backend_of(data)
        self._data = data

    def apply(self, x: Array, out: Array | None = None) -> Array:
        out = self._backend.xp.empty(len(x), np.float64) if out is None else out
        self._backend.kernels.gather_total(self._volumes(x), self._volumes(self._data), out)
        return out

    def adjoint(self, y: Array) -> Array:
        return self.add_adjoint(y, None, self._backend.xp.empty_like(self._data))

    def add_adjoint(self, y: Array, base: Array | None, out: Array) -> Array:
        if base is None:
            out.fill(0)
        arrays = (self._volumes(a) for a in (self._data, out if base is None else base, out))
        self._backend.kernels.scatter_total(y, *arrays)
        return out

    def fourier_bound(self, like: Array) -> Array:
        """By Cauchy-Schwarz, weighted with the mask's spectrum, so mostly at low frequencies."""
        xp = self._backend.xp
        mask = (~xp.isnan(self._data)).astype(like.dtype)
        size = xp.abs(self._backend.rfft(mask, len(self.shape)))
        axes = tuple(range(1, size.ndim))
        totals = 2 * size.sum(axis=axes, keepdims=True) - size[..., :1].sum(
            axis=axes, keepdims=True
        )
        return (size * totals).max(axis=0) / math.prod(self.shape)

    def _volumes(self, array: Array) -> Array:
        return as_volumes(array, len(self.shape))


@dataclass
class KeepTotal(BaseTerm):
    """The fitted image must hold at least as much light as the data.

    Only a lower limit: an upper one would strip real structures where the background is overstated.
    """

    data: Array
    step: float
    """The step that one pixel would have."""

    def splits(self, point: Array) -> list[Split]:
        xp, operator = namespace(point), MeasuredSum(self.data)
        self._sums = operator.apply(self.data)
        self._table = xp.full((4, len(point)), HUGE, np.float64)
        self._table[0], self._table[2] = self._sums, 1
        step = self.step / max(float(operator.fourier_bound(point).max()), 1)
        return [Split(operator, xp.zeros(len(point), np.float64), step)]

    def dual_step(self, point: Array, splits: list[Split], relaxation: float) -> None:
        (split,) = splits
        assert isinstance(split.operator, MeasuredSum)
        sums = split.operator.apply(point, out=self._sums)
        kernel = backend_of(point).kernels.interval_step
        kernel(sums, self._table, split.dual, split.step, relaxation)
