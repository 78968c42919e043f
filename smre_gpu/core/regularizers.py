"""The priors. Each penalty `J(x)` is a convex function of the specimen in the image's units."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

from smre_gpu.core.errors import InputError


@dataclass(frozen=True)
class Regularizer:
    name: ClassVar[str]
    degree: ClassVar[int]
    """`J(c x) = c**degree * J(x)`, with any parameters scaled alike."""
    adapts: ClassVar[bool] = False
    """Whether it depends on the data, which the conservative estimate must not."""
    only_nonnegative: ClassVar[bool] = False
    pools_frames: ClassVar[bool] = False
    """Whether the neighbouring frames of a movie can guide it."""
    searches_strength: ClassVar[bool] = True
    """Whether its default strength takes trial fits to find."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            unchecked = value is None or name == "keep_total"
            if not (unchecked or (isinstance(value, Real) and 0 < float(value) < math.inf)):
                raise InputError(f"the {self.name} {name} must be positive, not {value!r}")


@dataclass(frozen=True)
class Learned(Regularizer):
    """A trained network proposes the image, and the result is the nearest that passes the test.

    `level`, in the image's units, is the brightness at which most of the light is. At the
    strength `neutral`, which is in the units of `Steered`, the proposal is taken as it comes.
    `None` measures either. For `sharp` only.
    """

    name, degree = "learned", 1
    adapts, only_nonnegative, pools_frames, searches_strength = True, True, True, False
    level: float | None = None
    neutral: float | None = None


@dataclass(frozen=True)
class Penalty(Regularizer):
    order: ClassVar[int]
    """The order of the differences that it takes."""


@dataclass(frozen=True)
class L2(Penalty):
    """Half the squared norm of `x`."""

    name, order, degree = "l2", 0, 2


@dataclass(frozen=True)
class Quadratic(Penalty):
    """Half the squared norm of the forward differences."""

    name, order, degree = "quadratic", 1, 2


@dataclass(frozen=True)
class TV(Penalty):
    """Total variation: the sum of the gradient's Euclidean norm."""

    name, order, degree = "tv", 1, 1


@dataclass(frozen=True)
class Hessian(Penalty):
    """The sum of the Hessian's Frobenius norm."""

    name, order, degree = "hessian", 2, 1


@dataclass(frozen=True)
class Huber(Penalty):
    """Total variation, made quadratic where the gradient is below `delta`.

    `delta` is in the image's units; `None` takes the noise level of the bright parts.
    """

    name, order, degree = "huber", 1, 1
    delta: float | None = None


@dataclass(frozen=True)
class Curvature(Penalty):
    """The sum of `|Hessian x|**2 / (2 x)`: smooths dark areas most, and implies `x >= 0`.

    Alone it loses photons, the more the dimmer the image. `keep_total` adds the constraint that
    none are lost; `None` does so when the strength is chosen from the data.
    """

    name, order, degree = "curvature", 2, 1
    only_nonnegative = True
    keep_total: bool | None = None


@dataclass(frozen=True)
class Steered(Curvature):
    """A quadratic in the Hessian, shaped at each pixel by a short first pass with `Curvature`.

    It smooths along lines and edges but not across them. `level`, in the image's units, is the
    brightness at which most of the light is; `None` measures it. For `sharp` only.
    """

    name, adapts = "steered", True
    keep_total: bool | None = True
    level: float | None = None


REGULARIZERS: dict[str, type[Regularizer]] = {
    kind.name: kind for kind in (Learned, Steered, Curvature, Hessian, TV, Huber, Quadratic, L2)
}
