"""Sparse vectors and sparse matrices."""

from dataclasses import replace

from smre_gpu.arrays import Array, namespace, norm
from smre_gpu.errors import InputError
from smre_gpu.operators.base import Operator
from smre_gpu.problems.arguments import finite_floats, require
from smre_gpu.solvers.douglas_rachford import DouglasRachford
from smre_gpu.solvers.driver import Solution, solve
from smre_gpu.terms.functions import Function, L1Norm, Ridged
from smre_gpu.terms.matrices import AffineSet, GaussianLogLoss


def basis_pursuit(
    operator: Operator | Array,
    target: Array,
    *,
    alpha: float | None = None,
    scaling: float | None = None,
    relaxation: float = 1.0,
    tol: float = 1e-6,
    max_iter: int = 100_000,
) -> Solution:
    """Minimise `|x|_1` subject to `operator x = target`, for a dense matrix or a tight frame.

    `alpha` adds `|x|**2 / (2 alpha)`, which speeds things up and, if it is large enough, leaves the
    solution as it is. Without relaxation the iteration is then the dual split Bregman method.
    `smre_gpu.solvers` has the best `scaling` and `relaxation` for a known angle.

    >>> import numpy as np
    >>> matrix = np.random.default_rng(0).normal(size=(20, 60))
    >>> found = basis_pursuit(matrix, 2 * matrix[:, 7] - matrix[:, 31]).x
    >>> np.flatnonzero(np.abs(found) > 1e-3)
    array([ 7, 31])
    """
    if not isinstance(operator, Operator):
        operator = finite_floats(operator, "the matrix", complex_allowed=True)
    constraint = AffineSet(operator, finite_floats(target, "the target", complex_allowed=True))
    if alpha is not None:
        require(alpha)
    if scaling is None:
        scaling = 3 * norm(constraint.shortest) / constraint.shortest.size**0.5 or 1.0
    solver = pursuit_solver(constraint, alpha, scaling, relaxation)
    return solve(solver, tol=tol, max_iter=max_iter)


def pursuit_solver(
    constraint: AffineSet, alpha: float | None, scaling: float, relaxation: float = 1.0
) -> DouglasRachford:
    """Relaxed iterations get the quadratic on the side that makes Peaceman-Rachford converge."""
    first: Function = constraint
    second: Function = L1Norm()
    if alpha is not None and relaxation == 1:
        second = Ridged(second, 1 / alpha)
    elif alpha is not None:
        first = Ridged(first, 1 / alpha)
    return DouglasRachford(first, second, constraint.shortest, scaling, relaxation)


def sparse_inverse_covariance(
    covariance: Array, weight: float, *, tol: float = 1e-6, max_iter: int = 100_000
) -> Solution:
    """Minimise `trace(covariance X) - log det X + weight * sum(|X[i, j]| for i > j)`.

    >>> import numpy as np
    >>> sparse_inverse_covariance(np.array([[2.0, 0.1], [0.1, 4]]), 0.5).x.round(3) + 0
    array([[0.5 , 0.  ],
           [0.  , 0.25]])
    """
    require(weight)
    covariance = finite_floats(covariance, "the covariance")
    xp, size = namespace(covariance), len(covariance)
    if covariance.shape != (size, size) or norm(covariance - covariance.T) > 1e-6 * norm(
        covariance
    ):
        raise InputError("the covariance must be a symmetric matrix")
    variances = xp.diag(covariance)
    if float(variances.min()) <= 0:
        raise InputError("the covariance must have a positive diagonal")
    # Each pair counts twice in the symmetric matrix.
    sparsity = L1Norm(weight / 2 * (1 - xp.eye(size, dtype=covariance.dtype)))
    scaling = float(variances.mean()) ** -2
    solver = DouglasRachford(
        sparsity, GaussianLogLoss(covariance), xp.diag(1 / variances), scaling, 1.5
    )
    solution = solve(solver, tol=tol, max_iter=max_iter)
    return replace(solution, x=(solution.x + solution.x.T) / 2)
