"""The priors. Each penalty `J(x)` is a convex function of the specimen in the image's units."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from numbers import Real
from typing import ClassVar

from smre_gpu.errors import InputError
from smre_gpu.model.scales import Scales
from smre_gpu.operators.differences import Differences
from smre_gpu.terms.base import BaseTerm
from smre_gpu.terms.fused import DifferenceNorm, Level, RelativeCurvature


@dataclass(frozen=True)
class Regularizer:
    name: ClassVar[str]
    degree: ClassVar[int]
    """`J(c x) = c**degree * J(x)`, with any parameters scaled alike."""


@dataclass(frozen=True)
class Learned(Regularizer):
    """A trained network proposes the image, and the result is the nearest that passes the test.

    `level`, in the image's units, is the brightness at which most of the light is. At the
    strength `neutral`, which is in the units of `Steered`, the proposal is taken as it comes.
    `None` measures either. For `sharp` only.
    """

    name, degree = "learned", 1
    level: float | None = None
    neutral: float | None = None

    def __post_init__(self) -> None:
        _require_positive("the learned level", self.level)
        _require_positive("the learned neutral strength", self.neutral)


def _require_positive(name: str, value: float | None) -> None:
    if value is not None and not (isinstance(value, Real) and 0 < value < math.inf):
        raise InputError(f"{name} must be positive, not {value!r}")


@dataclass(frozen=True)
class Penalty(Regularizer, ABC):
    order: ClassVar[int]
    """Of the differences that it takes."""

    @abstractmethod
    def stiffness(self, scales: Scales) -> float:
        """The typical second derivative of `J` in its differences, which sets first steps."""

    @abstractmethod
    def terms(
        self, strength: float, scales: Scales, differences: Differences, level: Level
    ) -> list[BaseTerm]:
        """The terms of `strength * J`, together with the pointwise `level` term."""


def _with_level(level: Level, term: BaseTerm) -> list[BaseTerm]:
    return [level, term] if level.nonnegative or level.parabola is not None else [term]


@dataclass(frozen=True)
class L2(Penalty):
    """Half the squared norm of `x`."""

    name, order, degree = "l2", 0, 2

    def stiffness(self, scales: Scales) -> float:
        return 1.0

    def terms(
        self, strength: float, scales: Scales, differences: Differences, level: Level
    ) -> list[BaseTerm]:
        return [replace(level, step=max(level.step, strength), weight=strength)]


@dataclass(frozen=True)
class Quadratic(Penalty):
    """Half the squared norm of the forward differences."""

    name, order, degree = "quadratic", 1, 2

    def stiffness(self, scales: Scales) -> float:
        return 1.0

    def terms(
        self, strength: float, scales: Scales, differences: Differences, level: Level
    ) -> list[BaseTerm]:
        return _with_level(level, DifferenceNorm(differences, strength, stiffness=strength))


@dataclass(frozen=True)
class _Norm(Penalty):
    degree = 1

    def stiffness(self, scales: Scales) -> float:
        return 3.0**self.order / math.sqrt(scales.variance)

    def terms(
        self, strength: float, scales: Scales, differences: Differences, level: Level
    ) -> list[BaseTerm]:
        step = strength * self.stiffness(scales)
        return _with_level(level, DifferenceNorm(differences, step, slope=strength))


@dataclass(frozen=True)
class TV(_Norm):
    """Total variation: the sum of the gradient's Euclidean norm."""

    name, order = "tv", 1


@dataclass(frozen=True)
class Hessian(_Norm):
    """The sum of the Hessian's Frobenius norm."""

    name, order = "hessian", 2


@dataclass(frozen=True)
class Huber(Penalty):
    """Total variation, made quadratic where the gradient is below `delta`.

    `delta` is in the image's units; `None` takes the noise level of the bright parts.
    """

    name, order, degree = "huber", 1, 1
    delta: float | None = None

    def __post_init__(self) -> None:
        _require_positive("Huber's delta", self.delta)

    def stiffness(self, scales: Scales) -> float:
        return min(1 / self._corner(scales), TV().stiffness(scales))

    def terms(
        self, strength: float, scales: Scales, differences: Differences, level: Level
    ) -> list[BaseTerm]:
        step, stiffness = strength * self.stiffness(scales), strength / self._corner(scales)
        return _with_level(level, DifferenceNorm(differences, step, stiffness, strength))

    def _corner(self, scales: Scales) -> float:
        return math.sqrt(scales.variance) if self.delta is None else self.delta / scales.unit


@dataclass(frozen=True)
class Curvature(Penalty):
    """The sum of `|Hessian x|**2 / (2 x)`: smooths dark areas most, and implies `x >= 0`.

    Alone it loses photons, the more the dimmer the image. `keep_total` adds the constraint that
    none are lost; `None` does so when the strength is chosen from the data.
    """

    name, order, degree = "curvature", 2, 1
    keep_total: bool | None = None

    def stiffness(self, scales: Scales) -> float:
        return 1.5 / scales.level

    def terms(
        self, strength: float, scales: Scales, differences: Differences, level: Level
    ) -> list[BaseTerm]:
        step = strength * self.stiffness(scales)
        curvature = RelativeCurvature(differences, strength, step, level.step)
        return _with_level(replace(level, step=level.step / 4, nonnegative=False), curvature)


@dataclass(frozen=True)
class Steered(Curvature):
    """A quadratic in the Hessian, shaped at each pixel by a short first pass with `Curvature`.

    It smooths along lines and edges but not across them. `level`, in the image's units, is the
    brightness at which most of the light is; `None` measures it. For `sharp` only.
    """

    name = "steered"
    keep_total: bool | None = True
    level: float | None = None

    def __post_init__(self) -> None:
        _require_positive("the steered level", self.level)


REGULARIZERS: dict[str, type[Regularizer]] = {
    kind.name: kind for kind in (Learned, Steered, Curvature, Hessian, TV, Huber, Quadratic, L2)
}
