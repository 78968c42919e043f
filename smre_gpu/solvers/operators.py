"""Linear maps with their adjoints: what one is, how they combine, and the plainest."""

from abc import ABC, abstractmethod
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from smre_gpu.backend.devices import backend_of, like_input
from smre_gpu.core.arrays import Array, Box, Shape, inner, namespace, norm, relative, to_host
from smre_gpu.core.errors import InputError
from smre_gpu.core.recording import box_shape, whole_box

_TRIALS = 3
_ROUNDINGS = 1000
"""A mismatch of this many rounding errors is the adjoint's fault."""


class Operator(ABC):
    """A linear map `K` on arrays of `shape`. Subclasses define `apply` and `adjoint`.

    Image operators also take a leading batch axis. `A + B`, `A - B`, `A @ B` and `2 * A` are
    operators too.

    Attributes
    ----------
    shape : tuple of int
        That of `x`.
    image_shape : tuple of int or None
        That of `K x`, where it is known beforehand.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu.solvers import Identity
    >>> twice = Identity((2,), 2)
    >>> (twice @ twice - 0.5 * twice).apply(np.array([1.0, 2]))
    array([3., 6.])
    """

    shape: Shape
    image_shape: Shape | None = None
    __array_priority__ = 100  # With this, a NumPy number on the left leaves the product to us.

    def __add__(self, other: "Operator") -> "Operator":
        return _Sum(self, other) if isinstance(other, Operator) else NotImplemented

    def __sub__(self, other: "Operator") -> "Operator":
        return _Sum(self, -other) if isinstance(other, Operator) else NotImplemented

    def __matmul__(self, other: "Operator") -> "Operator":
        return _Product(self, other) if isinstance(other, Operator) else NotImplemented

    def __mul__(self, factor: float) -> "Operator":
        if not isinstance(factor, Real):
            return NotImplemented
        return _Scaled(self, float(factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Operator":
        return self * (1 / divisor)

    def __neg__(self) -> "Operator":
        return self * -1

    @abstractmethod
    def apply(self, x: Array) -> Array:
        """`K x`."""

    @abstractmethod
    def adjoint(self, y: Array) -> Array:
        """`K' y`."""

    def for_tile(self, box: Box) -> tuple["Operator", Box]:
        """An operator that gives that box of `K x`, and the box of `x` that it takes.

        Unless a subclass knows better, that is all of `x`.
        """
        shape = self.image_shape or self.apply(np.zeros(self.shape)).shape
        return Crop(shape, box) @ self, whole_box(self.shape)

    def add_adjoint(self, y: Array, base: Array | None, out: Array) -> Array:
        """`base + K' y`, in `out` or in an array that the caller must not change."""
        out[...] = self.adjoint(y) if base is None else base + self.adjoint(y)
        return out

    def fourier_gram(self, like: Array) -> Array | None:
        """The eigenvalues of `K' K` on the half spectrum, where the FFT diagonalises it."""
        return None

    def cosine_gram(self, like: Array) -> Array | None:
        """The eigenvalues of `K' K`, where the cosine transform diagonalises it."""
        return None

    def fourier_bound(self, like: Array) -> Array | None:
        """The half spectrum of a convolution that is at least `K' K`, where a close one exists."""
        return self.fourier_gram(like)

    def squared_norm(self, like: Array) -> float:
        """The largest eigenvalue of `K' K`, or a little more."""
        bound = self.fourier_bound(like)
        if bound is not None:
            return float(bound.max())
        x = backend_of(like).asarray(np.random.default_rng(0).normal(size=self.shape), like.dtype)
        size = 0.0
        for _ in range(100):
            x = self.adjoint(self.apply(x / norm(x)))
            if (size := norm(x)) == 0:
                break
        return 1.02 * size  # Power iteration approaches from below.


class Identity(Operator):
    """A multiple of the identity, `factor * x`.

    Parameters
    ----------
    shape : tuple of int
        That of the arrays that it acts on.
    factor : float
        The multiple.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import solvers as s
    >>> s.Identity((2,), 3).apply(np.array([1.0, 2]))
    array([3., 6.])
    """

    def __init__(self, shape: Shape, factor: float = 1.0) -> None:
        self.shape = self.image_shape = tuple(shape)
        self.factor = factor

    def apply(self, x: Array) -> Array:
        return x if self.factor == 1 else self.factor * x

    def adjoint(self, y: Array) -> Array:
        return self.apply(y)

    def for_tile(self, box: Box) -> tuple[Operator, Box]:
        return Identity(box_shape(box), self.factor), box

    def add_adjoint(self, y: Array, base: Array | None, out: Array) -> Array:
        return self.apply(y) if base is None else namespace(y).add(base, self.apply(y), out=out)

    def fourier_gram(self, like: Array) -> Array:
        return namespace(like).full((1,), self.factor**2, like.real.dtype)

    def cosine_gram(self, like: Array) -> Array:
        return self.fourier_gram(like)


class Crop(Operator):
    """The `box` of an array of `shape`."""

    def __init__(self, shape: Shape, box: Box) -> None:
        self.shape, self._index = tuple(shape), (..., *box)

    @classmethod
    def within(cls, outer: Box, inner: Box) -> "Crop":
        """From the array of one box to that of another inside it."""
        return cls(box_shape(outer), relative(inner, outer))

    def apply(self, x: Array) -> Array:
        return x[self._index].copy()

    def adjoint(self, y: Array) -> Array:
        x = namespace(y).zeros((*y.shape[: -len(self.shape)], *self.shape), y.dtype)
        x[self._index] = y
        return x


class Matrix(Operator):
    """A dense or sparse matrix acting on vectors, held on the same device as they are.

    Parameters
    ----------
    matrix : ndarray
        A NumPy, CuPy or SciPy matrix.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import solvers as s
    >>> s.Matrix(np.array([[1.0, 2]])).apply(np.ones(2))
    array([3.])
    """

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self.shape = (matrix.shape[1],)

    def apply(self, x: Array) -> Array:
        return self.matrix @ x

    def adjoint(self, y: Array) -> Array:
        return self._conjugate_transpose @ y

    @cached_property
    def _conjugate_transpose(self) -> Array:
        return self.matrix.T.conj()


class _Sum(Operator):
    def __init__(self, first: Operator, second: Operator) -> None:
        if tuple(first.shape) != tuple(second.shape):
            raise InputError(f"operators on {first.shape} and on {second.shape} cannot be added")
        self.first, self.second, self.shape = first, second, first.shape

    def apply(self, x: Array) -> Array:
        first, second = self.first.apply(x), self.second.apply(x)
        if first.shape != second.shape:  # Broadcasting would make the adjoint wrong.
            raise InputError(
                f"operators that give {first.shape} and {second.shape} cannot be added"
            )
        return first + second

    def adjoint(self, y: Array) -> Array:
        return self.first.adjoint(y) + self.second.adjoint(y)


class _Product(Operator):
    def __init__(self, outer: Operator, inner: Operator) -> None:
        self.outer, self.inner, self.shape = outer, inner, inner.shape

    def apply(self, x: Array) -> Array:
        between, taken = self.inner.apply(x), tuple(self.outer.shape)
        if between.shape[between.ndim - len(taken) :] != taken:
            raise InputError(f"an operator on {taken} cannot follow one that gives {between.shape}")
        return self.outer.apply(between)

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(self.outer.adjoint(y))


class _Scaled(Operator):
    def __init__(self, operator: Operator, factor: float) -> None:
        if not np.isfinite(factor):
            raise InputError(f"an operator's factor must be finite, not {factor}")
        self.operator, self.factor, self.shape = operator, factor, operator.shape

    def apply(self, x: Array) -> Array:
        return self.factor * self.operator.apply(x)

    def adjoint(self, y: Array) -> Array:
        return self.factor * self.operator.adjoint(y)

    def fourier_gram(self, like: Array) -> Array | None:
        return self._squared(self.operator.fourier_gram(like))

    def cosine_gram(self, like: Array) -> Array | None:
        return self._squared(self.operator.cosine_gram(like))

    def fourier_bound(self, like: Array) -> Array | None:
        return self._squared(self.operator.fourier_bound(like))

    def _squared(self, gram: Array | None) -> Array | None:
        return None if gram is None else self.factor**2 * gram


class FourierSamples(Operator):
    """The orthonormal Fourier transform of a real image where `mask` is true, and zero elsewhere.

    The mask is in the order of `numpy.fft.fftn`, with the zero frequency first.

    Parameters
    ----------
    mask : ndarray
        True at the frequencies that are sampled.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import solvers as s
    >>> s.FourierSamples(np.array([True, False, False, False])).apply(np.ones(4)).real
    array([2., 0., 0., 0.])
    """

    def __init__(self, mask: Array) -> None:
        self.mask = mask != 0
        self.shape = mask.shape

    def apply(self, x: Array) -> Array:
        return self.mask * namespace(x).fft.fftn(x, norm="ortho")

    def adjoint(self, y: Array) -> Array:
        return namespace(y).fft.ifftn(self.mask * y, norm="ortho").real.copy()

    def fourier_gram(self, like: Array) -> Array:
        # A real image's sample at one frequency is also a sample at the opposite one.
        xp, weights = namespace(like), self.mask.astype(like.dtype)
        opposite = xp.roll(xp.flip(weights), 1, axis=tuple(range(weights.ndim)))
        return ((weights + opposite) / 2)[..., : self.shape[-1] // 2 + 1]


class Masked(Operator):
    """Another operator's output where `mask` is true, and zero elsewhere.

    Parameters
    ----------
    operator : Operator
        The other operator.
    mask : ndarray
        True where its output is kept.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import solvers as s
    >>> s.Masked(s.Identity((2,)), np.array([True, False])).apply(np.ones(2))
    array([1., 0.])
    """

    def __init__(self, operator: Operator, mask: Array) -> None:
        self.operator, self.mask = operator, mask != 0
        self.shape = operator.shape

    def apply(self, x: Array) -> Array:
        return self.mask * self.operator.apply(x)

    def adjoint(self, y: Array) -> Array:
        return self.operator.adjoint(self.mask * y)


class Curvelets(Operator):
    """From a vector of complex curvelet coefficients to a real image: a tight frame, `K K' = I`.

    The transform is the `curvelets` package's, and runs on the host.

    Parameters
    ----------
    image_shape : tuple of int
        That of the image.
    scales : int
        The number of scales of the transform.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import solvers as s
    >>> frame, image = s.Curvelets((64, 64), 3), np.eye(64)
    >>> np.allclose(frame.apply(frame.adjoint(image)), image, atol=1e-5)
    True
    """

    def __init__(self, image_shape: Shape, scales: int = 4) -> None:
        try:
            from curvelets.numpy import UDCT
        except ImportError as error:
            raise InputError("curvelets need: pip install curvelets typing_extensions") from error
        if any(length % 2**scales for length in image_shape):
            raise InputError(f"with {scales} scales, sides must be multiples of {2**scales}")
        self._transform: Any = UDCT(tuple(image_shape), num_scales=scales, window_threshold=0)
        self.shape = self.adjoint(np.zeros(image_shape)).shape

    def apply(self, x: Array) -> Array:
        return like_input(self._transform.backward(self._transform.struct(to_host(x))), x)

    def adjoint(self, y: Array) -> Array:
        return like_input(self._transform.vect(self._transform.forward(to_host(y))), y)


def check_adjoint(operator: Operator, like: Array = None) -> float:
    """Compare `<K x, y>` with `<x, K' y>` on random arrays.

    Parameters
    ----------
    operator : Operator
        The operator `K`.
    like : ndarray
        Sets the type and the device of `x`; by default it is real, double and on the host.

    Returns
    -------
    float
        The relative mismatch.

    Raises
    ------
    InputError
        The mismatch is more than rounding, or `adjoint` gives the wrong shape.

    Examples
    --------
    >>> from smre_gpu.solvers import check_adjoint
    >>> from smre_gpu.solvers import Differences
    >>> check_adjoint(Differences((5, 7))) < 1e-12
    True
    """
    like = np.zeros(0) if like is None else like
    rng, name, worst = np.random.default_rng(0), type(operator).__name__, 0.0

    def draw(shape: Shape, dtype: np.dtype[np.generic]) -> Array:
        real, imaginary = rng.normal(size=(2, *shape))
        return backend_of(like).asarray(real + 1j * imaginary if dtype.kind == "c" else real, dtype)

    for _ in range(_TRIALS):
        x = draw(operator.shape, like.dtype)
        mapped = operator.apply(x)
        y = draw(mapped.shape, mapped.dtype)
        back = operator.adjoint(y)
        if back.shape != x.shape:
            raise InputError(f"the adjoint of {name} gives the shape {back.shape}, not {x.shape}")
        # This is the usual size of either product, which a product of norms far overstates.
        scale = norm(mapped) + norm(back)
        worst = float(np.max([worst, abs(inner(mapped, y) - inner(x, back)) / (scale or 1)]))
    if not worst <= _ROUNDINGS * max(np.finfo(a.dtype).eps for a in (x, mapped, back)):
        raise InputError(f"the adjoint of {name} does not match its apply: it is {worst:.2g} off")
    return worst
