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
    """The default prior. A network proposes the image, which is then made to pass the test.

    It is for the estimate `"sharp"` only.

    Parameters
    ----------
    level : float or None
        The intensity at which most of the photons are, in the image's units. `None` measures it.
    neutral : float or None
        The strength, in the units of `Steered`, at which the proposal is taken as it comes. `None`
        measures it.

    Examples
    --------
    >>> import numpy as np
    >>> import smre_gpu
    >>> counts = np.random.default_rng(0).poisson(20, (32, 32))
    >>> isinstance(smre_gpu.denoise(counts).regularizer, smre_gpu.Learned)
    True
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
    """The regulariser that is half the squared norm of the image.

    Examples
    --------
    >>> import numpy as np
    >>> import smre_gpu
    >>> counts = np.random.default_rng(0).poisson(20, (32, 32))
    >>> smre_gpu.denoise(counts, estimate="conservative", regularizer=smre_gpu.L2()).consistent
    True
    """

    name, order, degree = "l2", 0, 2


@dataclass(frozen=True)
class Quadratic(Penalty):
    """The regulariser that is half the squared norm of the forward differences.

    Examples
    --------
    >>> import numpy as np
    >>> import smre_gpu
    >>> counts = np.random.default_rng(0).poisson(20, (32, 32))
    >>> smre_gpu.denoise(counts, estimate="conservative").regularizer
    Quadratic()
    """

    name, order, degree = "quadratic", 1, 2


@dataclass(frozen=True)
class TV(Penalty):
    """Total variation as a regulariser: the sum of the gradient's Euclidean norm.

    Examples
    --------
    >>> import numpy as np
    >>> import smre_gpu
    >>> counts = np.random.default_rng(0).poisson(20, (32, 32))
    >>> smre_gpu.denoise(counts, regularizer=smre_gpu.TV(), strength=1).consistent
    True
    """

    name, order, degree = "tv", 1, 1


@dataclass(frozen=True)
class Hessian(Penalty):
    """The regulariser that sums the Hessian's Frobenius norm.

    Examples
    --------
    >>> import numpy as np
    >>> import smre_gpu
    >>> counts = np.random.default_rng(0).poisson(20, (32, 32))
    >>> smre_gpu.denoise(counts, regularizer=smre_gpu.Hessian(), strength=1).consistent
    True
    """

    name, order, degree = "hessian", 2, 1


@dataclass(frozen=True)
class Huber(Penalty):
    """Total variation as a regulariser, made quadratic where the gradient is small.

    Parameters
    ----------
    delta : float or None
        That gradient, in the image's units. `None` takes the noise level of the bright parts.

    Examples
    --------
    >>> import numpy as np
    >>> import smre_gpu
    >>> counts = np.random.default_rng(0).poisson(20, (32, 32))
    >>> smre_gpu.denoise(counts, regularizer=smre_gpu.Huber(2), strength=1).consistent
    True
    """

    name, order, degree = "huber", 1, 1
    delta: float | None = None


@dataclass(frozen=True)
class Curvature(Penalty):
    """The regulariser `sum(|Hessian x|**2 / (2 x))`, which smooths dark areas most.

    It implies `x >= 0`. Alone it loses photons, the more the dimmer the image.

    Parameters
    ----------
    keep_total : bool or None
        Whether the fit must hold all photons. `None` does so when the strength is chosen from the
        data.

    Examples
    --------
    >>> import numpy as np
    >>> import smre_gpu
    >>> counts = np.random.default_rng(0).poisson(20, (32, 32))
    >>> smre_gpu.denoise(counts, regularizer=smre_gpu.Curvature(), strength=5).consistent
    True
    """

    name, order, degree = "curvature", 2, 1
    only_nonnegative = True
    keep_total: bool | None = None


@dataclass(frozen=True)
class Steered(Curvature):
    """A regulariser that smooths along lines and edges, but not across them.

    It is a quadratic in the Hessian, shaped at each pixel by a short first pass with `Curvature`.
    It is for the estimate `"sharp"` only.

    Parameters
    ----------
    keep_total : bool or None
        Whether the fit must hold all photons. `None` does so when the strength is chosen from the
        data.
    level : float or None
        The intensity at which most of the photons are, in the image's units. `None` measures it.

    Examples
    --------
    >>> import numpy as np
    >>> import smre_gpu
    >>> counts = np.random.default_rng(0).poisson(20, (32, 32))
    >>> smre_gpu.denoise(counts, regularizer=smre_gpu.Steered(), strength=5).consistent
    True
    """

    name, adapts = "steered", True
    keep_total: bool | None = True
    level: float | None = None


REGULARIZERS: dict[str, type[Regularizer]] = {
    kind.name: kind for kind in (Learned, Steered, Curvature, Hessian, TV, Huber, Quadratic, L2)
}
