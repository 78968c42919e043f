"""Functions whose prox takes linear algebra."""

import math
from collections.abc import Callable

import numpy as np

from smre_gpu.arrays import Array, inner, namespace, norm
from smre_gpu.errors import InputError
from smre_gpu.operators.base import Matrix, Operator
from smre_gpu.terms.functions import Function, require_numbers


class AffineSet(Function):
    """The constraint `operator x = target`.

    The operator is a dense matrix, or else tight: its adjoint must be its pseudo-inverse.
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
    """`trace(covariance X) - log det X`, of a symmetric positive definite `X`."""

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
