"""The terms of a restoration, each stepped by fused kernels. Points are batches of images."""

import math
from dataclasses import dataclass

import numpy as np

from smre_gpu.backend.devices import backend_of
from smre_gpu.backend.kernels import HUGE
from smre_gpu.core.arrays import Array, as_volumes, namespace
from smre_gpu.solvers.differences import Differences
from smre_gpu.solvers.operators import Identity, Operator
from smre_gpu.solvers.terms import BaseTerm, Split


def _pixel_split(point: Array, step: float) -> Split:
    return Split(Identity(point.shape[1:]), namespace(point).zeros_like(point), step)


def _difference_split(differences: Differences, point: Array, step: float) -> Split:
    shape = (differences.stencil.components, *point.shape)
    return Split(differences, namespace(point).zeros(shape, point.dtype), step)


def _volumes(point: Array, *fields: Array) -> list[Array]:
    """The point, then arrays with or without a component axis, in the kernels' layout."""
    return [as_volumes(a, point.ndim - 1, a.ndim > point.ndim) for a in (point, *fields)]


@dataclass
class Likelihood(BaseTerm):
    """The negative log likelihood of counts or of unit Gaussian noise; NaN is unmeasured."""

    data: Array
    poisson: bool
    step: float

    def splits(self, point: Array) -> list[Split]:
        return [_pixel_split(point, self.step)]

    def dual_step(self, point: Array, splits: list[Split], relaxation: float) -> None:
        (split,) = splits
        arrays = _volumes(point, self.data, split.dual)
        kernel = backend_of(point).kernels.likelihood_step
        kernel(arrays[0], arrays[1], arrays[2], split.step, relaxation, self.poisson)


@dataclass
class Level(BaseTerm):
    """`sum((weight + parabola[0]) / 2 * x**2 - parabola[1] * x)`, with `x >= 0` if asked."""

    step: float
    nonnegative: bool
    weight: float = 0.0
    parabola: Array | None = None

    def splits(self, point: Array) -> list[Split]:
        return [_pixel_split(point, self.step)]

    def dual_step(self, point: Array, splits: list[Split], relaxation: float) -> None:
        (split,) = splits
        floor = 0 if self.nonnegative else -HUGE / max(split.step, 1)
        parabola = None if self.parabola is None else _volumes(point, self.parabola)[1]
        image, dual = _volumes(point, split.dual)
        kernel = backend_of(point).kernels.level_step
        kernel(image, parabola, dual, split.step, relaxation, self.weight, floor)


@dataclass
class DifferenceNorm(BaseTerm):
    """A Huber function of each pixel's differences: curvature `stiffness`, slope at most `slope`.

    With no limit on the slope it is quadratic; with none on the stiffness it is a norm.
    """

    differences: Differences
    step: float
    stiffness: float = HUGE
    slope: float = HUGE

    def __post_init__(self) -> None:
        self.smooth = self.slope == HUGE

    def splits(self, point: Array) -> list[Split]:
        return [_difference_split(self.differences, point, self.step)]

    def dual_step(self, point: Array, splits: list[Split], relaxation: float) -> None:
        (split,) = splits
        self._step(point, split, split.step, relaxation, 1 / (1 + split.step / self.stiffness))

    def gradient_step(self, point: Array, splits: list[Split]) -> None:
        (split,) = splits
        # Halving and then relaxing by 2 cancels the old dual, which spares a pass to clear it.
        self._step(point, split, self.stiffness, relaxation=2, shrink=0.5)

    def lipschitz(self) -> float:
        return self.stiffness

    def _step(
        self, point: Array, split: Split, step: float, relaxation: float, shrink: float
    ) -> None:
        image, dual = _volumes(point, split.dual)
        kernel = backend_of(point).kernels.norm_step
        kernel(image, dual, self.differences.stencil, step, relaxation, shrink, self.slope)


@dataclass
class Centred(BaseTerm):
    """A term of `x - centre`."""

    term: BaseTerm
    centre: Array

    def __post_init__(self) -> None:
        self.smooth = self.term.smooth

    def splits(self, point: Array) -> list[Split]:
        return self.term.splits(point)

    def dual_step(self, point: Array, splits: list[Split], relaxation: float) -> None:
        self.term.dual_step(point - self.centre, splits, relaxation)

    def gradient_step(self, point: Array, splits: list[Split]) -> None:
        self.term.gradient_step(point - self.centre, splits)

    def lipschitz(self) -> float:
        return self.term.lipschitz()


@dataclass
class RelativeCurvature(BaseTerm):
    """`strength * sum(|Hessian x|**2 / (2 x))`, which holds `x >= 0`."""

    hessian: Differences
    strength: float
    step: float
    level_step: float

    def splits(self, point: Array) -> list[Split]:
        level = _pixel_split(point, self.level_step)
        return [level, _difference_split(self.hessian, point, self.step)]

    def dual_step(self, point: Array, splits: list[Split], relaxation: float) -> None:
        level, split = splits
        image, dual, level_dual = _volumes(point, split.dual, level.dual)
        kernel, steps = backend_of(point).kernels.curvature_step, (split.step, level.step)
        kernel(image, dual, level_dual, self.hessian.stencil, *steps, relaxation, self.strength)


@dataclass
class GaussianHessian(BaseTerm):
    """`sum(h' inverse(C) h / 2)`: each pixel's Hessian `h` has its own prior `covariance` `C`."""

    hessian: Differences
    covariance: Array
    step: float

    def splits(self, point: Array) -> list[Split]:
        return [_difference_split(self.hessian, point, self.step)]

    def dual_step(self, point: Array, splits: list[Split], relaxation: float) -> None:
        (split,) = splits
        image, covariance, dual = _volumes(point, self.covariance, split.dual)
        kernel = backend_of(point).kernels.steered_step
        kernel(image, covariance, dual, self.hessian.stencil, split.step, relaxation)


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
