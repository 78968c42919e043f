"""Classic convex problems, each one function. All take NumPy or CuPy arrays."""

from dataclasses import replace
from typing import Literal

import numpy as np

from smre_gpu.core.arrays import Array, namespace, norm
from smre_gpu.core.errors import InputError
from smre_gpu.psf.arrays import normalized
from smre_gpu.solvers.admm import ADMM
from smre_gpu.solvers.convolution import Convolution
from smre_gpu.solvers.differences import Differences
from smre_gpu.solvers.douglas_rachford import DouglasRachford, Spingarn
from smre_gpu.solvers.driver import Solution, Solver, solve
from smre_gpu.solvers.functions import (
    AffineSet,
    Bounds,
    Function,
    GaussianLogLoss,
    L1Norm,
    Ridged,
    SquaredDistance,
)
from smre_gpu.solvers.multipliers import PMM, ProxBlock, QuadraticBlock, TwoBlockProblem
from smre_gpu.solvers.operators import FourierSamples, Operator
from smre_gpu.solvers.papc import PAPC
from smre_gpu.solvers.problem import Problem
from smre_gpu.solvers.terms import Term

__all__ = [
    "basis_pursuit",
    "compressed_sensing",
    "sparse_inverse_covariance",
    "tv_denoise",
    "tv_l1_deblur",
]

Method = Literal["admm", "papc", "pmm"]


def finite_floats(array: Array, name: str, complex_allowed: bool = False) -> Array:
    """The array in floating point: as it is where it is that already, and otherwise in double."""
    xp = namespace(array)
    array = xp.asarray(array)
    kinds = "biufc" if complex_allowed else "biuf"
    if array.dtype.kind not in kinds or array.size == 0 or not bool(xp.isfinite(array).all()):
        raise InputError(f"{name} must be a non-empty array of finite numbers")
    return array if array.dtype.char in "fdFD" else array.astype(np.float64)


def require(weight: float, method: str | None = None, methods: tuple[str, ...] = ()) -> None:
    if not 0 < weight < np.inf:
        raise InputError(f"the weight must be positive, not {weight}")
    if method is not None and method not in methods:
        raise InputError(f"unknown method {method!r}; choose from {', '.join(methods)}")


def tv_denoise(
    image: Array,
    weight: float,
    *,
    isotropic: bool = True,
    method: Method = "admm",
    tol: float = 1e-4,
    max_iter: int = 100_000,
) -> Solution:
    """Minimise `|x - image|**2 / 2 + weight * TV(x)`, with no differences across the edges.

    Parameters
    ----------
    image : ndarray
        The noisy image.
    weight : float
        That of the total variation.
    isotropic : bool
        Whether the gradient's norm is the Euclidean one.
    method : str
        The solver, such as `"admm"` or `"pmm"`.
    tol : float
        The relative error and the violation that are accepted.
    max_iter : int
        The most iterations.

    Returns
    -------
    Solution
        Its `x` is the image.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu.problems import tv_denoise
    >>> tv_denoise(np.array([0.0, 0, 4, 4]), 1).x.round(2)
    array([0.5, 0.5, 3.5, 3.5])
    """
    require(weight, method, ("admm", "papc", "pmm"))
    image = finite_floats(image, "the image")
    variation = Term(L1Norm(weight, grouped=isotropic), Differences(image.shape))
    solver = _tv_solver(Term(SquaredDistance(image)), variation, image, method, 3.0)
    return solve(solver, tol=tol, max_iter=max_iter)


def compressed_sensing(
    samples: Array,
    mask: Array,
    weight: float = 500.0,
    *,
    method: Method = "admm",
    tol: float = 1e-4,
    max_iter: int = 100_000,
) -> Solution:
    """Minimise `TV(x) + weight / 2 * |mask * (F x - samples)|**2` over real images.

    `F` is the orthonormal `fftn`; TV is anisotropic and periodic. `samples` has the image's shape.

    Parameters
    ----------
    samples : ndarray
        The Fourier transform, of which only the masked entries are read.
    mask : ndarray
        True at the frequencies that were sampled.
    weight : float
        That of the misfit.
    method : str
        The solver, such as `"admm"` or `"pmm"`.
    tol : float
        The relative error and the violation that are accepted.
    max_iter : int
        The most iterations.

    Returns
    -------
    Solution
        Its `x` is the image.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu.problems import compressed_sensing
    >>> truth = np.zeros((16, 16)); truth[4:11, 5:9] = 1
    >>> mask = np.random.default_rng(0).random(truth.shape) < 0.4; mask[0, 0] = True
    >>> found = compressed_sensing(np.fft.fftn(truth, norm="ortho"), mask).x
    >>> bool(np.abs(found - truth).max() < 0.05)
    True
    """
    require(weight, method, ("admm", "papc", "pmm"))
    if np.shape(samples) != np.shape(mask):
        raise InputError(f"the samples are {np.shape(samples)} and the mask {np.shape(mask)}")
    sampling = FourierSamples(mask)
    measured = finite_floats(namespace(mask).where(sampling.mask, samples, 0), "the samples", True)
    fidelity = Term(SquaredDistance(measured, weight), sampling, weight)
    variation = Term(L1Norm(), Differences(mask.shape, boundary="periodic"))
    solver = _tv_solver(fidelity, variation, sampling.adjoint(measured), method, 10.0)
    return solve(solver, tol=tol, max_iter=max_iter)


def tv_l1_deblur(
    image: Array,
    psf: Array,
    weight: float,
    *,
    bounds: tuple[float, float] = (0.0, 1.0),
    method: Literal["admm", "douglas-rachford"] = "admm",
    tol: float = 1e-3,
    max_iter: int = 100_000,
) -> Solution:
    """Minimise `|psf * x - image|_1 + weight * TV(x)` within `bounds`, with periodic edges.

    The 1-norm lets the fit ignore wild pixels, such as salt-and-pepper noise.

    Parameters
    ----------
    image : ndarray
        The blurred image.
    psf : ndarray
        Its centre is index `n // 2` on each axis.
    weight : float
        That of the total variation.
    bounds : tuple[float, float]
        The least and the greatest value.
    method : str
        `"admm"` or `"douglas-rachford"`.
    tol : float
        The relative error and the violation that are accepted.
    max_iter : int
        The most iterations.

    Returns
    -------
    Solution
        Its `x` is the image.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu.problems import tv_l1_deblur
    >>> spoilt = np.full((12, 12), 0.4); spoilt[3, 5], spoilt[8, 2] = 1, 0
    >>> float(np.abs(tv_l1_deblur(spoilt, np.ones((3, 3)), 0.5).x - 0.4).max().round(2))
    0.0
    """
    require(weight, method, ("admm", "douglas-rachford"))
    if not bounds[0] < bounds[1]:
        raise InputError(f"the lower bound must lie below the upper, not {bounds}")
    image = finite_floats(image, "the image")
    problem = tv_l1_problem(image, normalized(psf), weight, bounds)
    spread = float(image.max() - image.min()) or 1.0
    solver = ADMM(problem) if method == "admm" else Spingarn(problem, 0.1 * spread, 1.5)
    solution = solve(solver, tol=tol, max_iter=max_iter)
    solution.x[...] = Bounds(*bounds).prox(solution.x, 1)
    return solution


def tv_l1_problem(image: Array, psf: Array, weight: float, bounds: tuple[float, float]) -> Problem:
    terms = [
        Term(Bounds(*bounds)),
        Term(L1Norm(target=image), Convolution(psf, image.shape)),
        Term(L1Norm(weight, grouped=True), Differences(image.shape, boundary="periodic")),
    ]
    return Problem(terms, image)


def split_problem(fidelity: Term, variation: Term, like: Array) -> TwoBlockProblem:
    """A quadratic `fidelity(u)` plus `variation(u)`, split at the latter's operator."""
    assert variation.operator is not None
    zeros = 0 * variation.operator.apply(like)
    first = QuadraticBlock([fidelity], variation.operator)
    return TwoBlockProblem(first, ProxBlock(variation.function, zeros.shape), zeros)


def _tv_solver(
    fidelity: Term, variation: Term, start: Array, method: str, penalty: float
) -> Solver:
    if method == "pmm":
        return PMM(split_problem(fidelity, variation, start), penalty, 1.5)
    problem = Problem([fidelity, variation], start)
    return ADMM(problem) if method == "admm" else PAPC(problem)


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

    Parameters
    ----------
    operator : Operator or ndarray
        A dense matrix or a tight frame.
    target : ndarray
        The right-hand side.
    alpha : float or None
        The regularisation, if any.
    scaling : float or None
        The step of Douglas-Rachford splitting.
    relaxation : float
        Between 0 and 2, where 1 is none.
    tol : float
        The relative error and the violation that are accepted.
    max_iter : int
        The most iterations.

    Returns
    -------
    Solution
        Its `x` holds the coefficients.

    Examples
    --------
    >>> from smre_gpu.problems import basis_pursuit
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

    Parameters
    ----------
    covariance : ndarray
        The sample covariance matrix.
    weight : float
        That of the sparsity.
    tol : float
        The relative error and the violation that are accepted.
    max_iter : int
        The most iterations.

    Returns
    -------
    Solution
        Its `x` is the inverse covariance.

    Examples
    --------
    >>> from smre_gpu.problems import sparse_inverse_covariance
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
