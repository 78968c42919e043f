"""Convex functions with their proximal maps."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from smre_gpu.core.arrays import Array, inner, namespace, norm, to_host, total
from smre_gpu.core.errors import InputError
from smre_gpu.solvers.operators import Matrix, Operator

_SHORTEST_STEP = 1e-15
"""Negligible beside any weight, and still a normal number in single precision."""


def require_numbers(
    name: str, values: Array, least: float = -math.inf, finite: bool = True
) -> None:
    """Check one number, or an array of them."""
    numbers = to_host(values)
    if numbers.dtype.kind not in "biufc":
        raise InputError(f"{name} must be a number or an array of numbers, not {values!r}")
    if np.isnan(numbers).any() or (finite and np.isinf(numbers).any()):
        raise InputError(f"{name} must be finite")
    if least > -math.inf and (numbers.dtype.kind == "c" or (numbers < least).any()):
        bound = "positive" if least > 0 else "zero or more"
        raise InputError(f"{name} must be {bound}, not {numbers.min()}")


def require_positive(name: str, value: Array) -> None:
    require_numbers(name, value, math.ulp(0))


class Function(ABC):
    """A closed convex function. Subclasses define `value` and `prox`.

    A smooth one may also define `gradient` and set `lipschitz`, the gradient's Lipschitz constant.

    Attributes
    ----------
    lipschitz : float or None
        The gradient's Lipschitz constant, for a smooth function.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import solvers as s
    >>> class Sum(s.Function):
    ...     def value(self, x):
    ...         return float(x.sum())
    ...     def prox(self, x, step):
    ...         return x - step
    >>> terms = [s.Term(s.SquaredDistance(np.array([3.0]))), s.Term(Sum())]
    >>> s.solve(s.ADMM(s.Problem(terms, np.zeros(1)))).x.round(3)
    array([2.])
    """

    lipschitz: float | None = None
    finite_everywhere = False
    """Setting it spares `solve` the question whether the function rules an iterate out."""

    @abstractmethod
    def value(self, x: Array) -> float:
        """The function at `x`."""

    @abstractmethod
    def prox(self, x: Array, step: float) -> Array:
        """The minimiser of `step * f(z) + |z - x|**2 / 2`."""

    def gradient(self, x: Array) -> Array:
        raise TypeError(f"{type(self).__name__} has no gradient")


def nearest_allowed(function: Function, x: Array) -> Array:
    """The nearest point at which a function is finite: what its prox gives for a vanishing step."""
    return x if math.isfinite(function.value(x)) else function.prox(x, _SHORTEST_STEP)


class SquaredDistance(Function):
    """Half the squared distance to a target, `weight / 2 * |x - target|**2`.

    Parameters
    ----------
    target : ndarray
        A number or an array.
    weight : float
        A factor on the whole function.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import solvers as s
    >>> s.SquaredDistance(1.0).value(np.array([3.0]))
    2.0
    """

    finite_everywhere = True

    def __init__(self, target: Array = 0.0, weight: float = 1.0) -> None:
        require_numbers("the target", target)
        require_numbers("the weight", weight, 0)
        self.target = target
        self.weight = self.lipschitz = weight

    def value(self, x: Array) -> float:
        return self.weight / 2 * inner(x - self.target, x - self.target)

    def prox(self, x: Array, step: float) -> Array:
        return (x + step * self.weight * self.target) / (1 + step * self.weight)

    def gradient(self, x: Array) -> Array:
        return self.weight * (x - self.target)


class L1Norm(Function):
    """`sum(weight * |x - target|)`, of real or complex entries; `weight` may be an array.

    With `grouped`, `|.|` is the Euclidean norm along the first axis, as in isotropic total
    variation.

    Parameters
    ----------
    weight : ndarray
        A number, or one for each entry.
    target : ndarray
        The point from which the distance is taken.
    grouped : bool
        Whether the magnitude is the Euclidean norm along the first axis.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import solvers as s
    >>> s.L1Norm().prox(np.array([3.0, 0.5]), 1)
    array([2., 0.])
    """

    finite_everywhere = True

    def __init__(self, weight: Array = 1.0, target: Array = 0.0, *, grouped: bool = False) -> None:
        require_numbers("the weight", weight, 0, finite=False)
        require_numbers("the target", target)
        self.weight = weight
        self.target = target
        self.grouped = grouped

    def value(self, x: Array) -> float:
        return float(total(self.weight * _modulus(x - self.target, self.grouped)))

    def prox(self, x: Array, step: float) -> Array:
        xp, offset = namespace(x), x - self.target
        size = _modulus(offset, self.grouped)
        kept = xp.maximum(size - step * self.weight, 0) / xp.where(size > 0, size, 1)
        return self.target + offset * kept


class Ridged(Function):
    """Another function plus `weight / 2 * |x|**2`.

    Parameters
    ----------
    function : Function
        The other function.
    weight : float
        That of the squared norm.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import solvers as s
    >>> s.Ridged(s.L1Norm(), 2).value(np.array([3.0]))
    12.0
    """

    def __init__(self, function: Function, weight: float) -> None:
        require_numbers("the weight", weight, 0)
        self.finite_everywhere = getattr(function, "finite_everywhere", False)
        self.function = function
        self.weight = weight

    def value(self, x: Array) -> float:
        return self.function.value(x) + self.weight / 2 * inner(x, x)

    def prox(self, x: Array, step: float) -> Array:
        shrink = 1 / (1 + step * self.weight)
        return self.function.prox(shrink * x, shrink * step)


class HuberNorm(Function):
    """`weight * sum(h(|x|))`, where `h(t)` is `t**2 / (2 delta)` up to `delta`, then linear.

    Parameters
    ----------
    delta : float
        Where it turns from quadratic to linear.
    weight : float
        A factor on the whole function.
    grouped : bool
        Whether the magnitude is the Euclidean norm along the first axis.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import solvers as s
    >>> s.HuberNorm(1).value(np.array([1.0, 3]))
    3.0
    """

    finite_everywhere = True

    def __init__(self, delta: float, weight: float = 1.0, *, grouped: bool = False) -> None:
        require_positive("delta", delta)
        require_numbers("the weight", weight, 0)
        self.delta = delta
        self.weight = weight
        self.grouped = grouped
        self.lipschitz = weight / delta

    def value(self, x: Array) -> float:
        size = _modulus(x, self.grouped)
        core = namespace(x).minimum(size, self.delta)
        return self.weight * float(total(core * (size - core / 2))) / self.delta

    def prox(self, x: Array, step: float) -> Array:
        pull = step * self.weight
        return x - pull * x / namespace(x).maximum(_modulus(x, self.grouped), self.delta + pull)

    def gradient(self, x: Array) -> Array:
        return self.weight * x / namespace(x).maximum(_modulus(x, self.grouped), self.delta)


class Bounds(Function):
    """The constraint `lower <= x <= upper`: zero inside, infinite outside.

    Parameters
    ----------
    lower : ndarray
        A number or an array.
    upper : ndarray
        A number or an array.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import solvers as s
    >>> s.Bounds(0, 1).prox(np.array([-1.0, 0.5, 2]), 1)
    array([0. , 0.5, 1. ])
    """

    def __init__(self, lower: Array = -math.inf, upper: Array = math.inf) -> None:
        for name, bound in (("the lower bound", lower), ("the upper bound", upper)):
            require_numbers(name, bound, finite=False)
        least, most = to_host(lower), to_host(upper)
        if np.any((least > most) | (least == math.inf) | (most == -math.inf)):
            raise InputError("no number lies between the lower bound and the upper bound")
        self.lower = lower
        self.upper = upper

    def value(self, x: Array) -> float:
        return 0.0 if bool(((x >= self.lower) & (x <= self.upper)).all()) else math.inf

    def prox(self, x: Array, step: float) -> Array:
        xp = namespace(x)
        return xp.minimum(xp.maximum(x, self.lower), self.upper)


def _modulus(x: Array, grouped: bool) -> Array:
    xp = namespace(x)
    return xp.sqrt((xp.abs(x) ** 2).sum(axis=0)) if grouped else xp.abs(x)


class AffineSet(Function):
    """The constraint `operator x = target`.

    The operator is a dense matrix, or else tight: its adjoint must be its pseudo-inverse.

    Parameters
    ----------
    operator : Operator or ndarray
        A dense matrix, or a tight operator.
    target : ndarray
        The right-hand side.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import solvers as s
    >>> s.AffineSet(np.ones((1, 2)), np.array([2.0])).prox(np.zeros(2), 1).round(3)
    array([1., 1.])
    """

    def __init__(self, operator: Operator | Array, target: Array) -> None:
        require_numbers("the target", target)
        self.target = target
        self._inverse: Callable[[Array], Array]
        if isinstance(operator, Operator) and not isinstance(operator, Matrix):
            self.operator, self._inverse = operator, operator.adjoint
        else:
            matrix = operator.matrix if isinstance(operator, Matrix) else operator
            if matrix.ndim != 2 or target.shape != matrix.shape[:1]:
                raise InputError(f"a matrix of shape {matrix.shape} cannot give {target.shape}")
            self.operator = Matrix(matrix)
            self._inverse = Matrix(namespace(matrix).linalg.pinv(matrix)).apply
        self.shortest = self._inverse(target)
        if self.value(self.shortest):
            raise InputError("no x gives the target, or the operator is not a tight frame")

    def value(self, x: Array) -> float:
        slack = math.sqrt(np.finfo(x.dtype).eps) * 100
        gap = norm(self.operator.apply(x) - self.target)
        return 0.0 if gap <= slack * norm(self.target) else math.inf

    def prox(self, x: Array, step: float) -> Array:
        return self.null_part(x) + self.shortest

    def null_part(self, x: Array) -> Array:
        """The projection onto the operator's null space."""
        return x - self._inverse(self.operator.apply(x))


class GaussianLogLoss(Function):
    """`trace(covariance X) - log det X`, of a symmetric positive definite `X`.

    Parameters
    ----------
    covariance : ndarray
        The sample covariance matrix.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import solvers as s
    >>> s.GaussianLogLoss(np.eye(2)).value(np.eye(2))
    2.0
    """

    def __init__(self, covariance: Array) -> None:
        require_numbers("the covariance", covariance)
        self.covariance = covariance

    def value(self, x: Array) -> float:
        xp = namespace(x)
        eigenvalues = xp.linalg.eigvalsh(x)
        if float(eigenvalues.min()) <= 0:
            return math.inf
        return inner(self.covariance, x) - float(xp.log(eigenvalues).sum())

    def prox(self, x: Array, step: float) -> Array:
        xp = namespace(x)
        shifted, vectors = xp.linalg.eigh((x + x.T) / 2 - step * self.covariance)
        return (vectors * ((shifted + xp.sqrt(shifted**2 + 4 * step)) / 2)) @ vectors.T
