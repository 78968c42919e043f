"""What an operator is, and the two plainest."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from smre_gpu.backend.arrays import Array, Shape, namespace, norm
from smre_gpu.backend.devices import backend_of


class Operator(ABC):
    """A linear map `K` on arrays of `shape`. Subclasses define `apply` and `adjoint`.

    Image operators also take a leading batch axis.
    """

    shape: Shape

    @abstractmethod
    def apply(self, x: Array) -> Array:
        """`K x`."""

    @abstractmethod
    def adjoint(self, y: Array) -> Array:
        """`K' y`."""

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
        return 1.02 * size  # power iteration approaches from below


class Identity(Operator):
    """`factor * x`."""

    def __init__(self, shape: Shape, factor: float = 1.0) -> None:
        self.shape = tuple(shape)
        self.factor = factor

    def apply(self, x: Array) -> Array:
        return x if self.factor == 1 else self.factor * x

    def adjoint(self, y: Array) -> Array:
        return self.apply(y)

    def add_adjoint(self, y: Array, base: Array | None, out: Array) -> Array:
        return self.apply(y) if base is None else namespace(y).add(base, self.apply(y), out=out)

    def fourier_gram(self, like: Array) -> Array:
        return namespace(like).full((1,), self.factor**2, like.real.dtype)

    def cosine_gram(self, like: Array) -> Array:
        return self.fourier_gram(like)


class Matrix(Operator):
    """A dense or sparse matrix acting on vectors, held on the same device as they are."""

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
