"""Restoring images with total variation (TV)."""

from typing import Literal

import numpy as np

from smre_gpu.arrays import Array, namespace
from smre_gpu.errors import InputError
from smre_gpu.operators.convolution import Convolution
from smre_gpu.operators.differences import Differences
from smre_gpu.operators.sampling import FourierSamples
from smre_gpu.problems.arguments import finite_floats, require
from smre_gpu.psf.arrays import normalized
from smre_gpu.solvers.admm import ADMM
from smre_gpu.solvers.blocks import ProxBlock, QuadraticBlock, TwoBlockProblem
from smre_gpu.solvers.douglas_rachford import Spingarn
from smre_gpu.solvers.driver import Solution, Solver, solve
from smre_gpu.solvers.multipliers import PMM
from smre_gpu.solvers.papc import PAPC
from smre_gpu.solvers.problem import Problem
from smre_gpu.terms.base import Term
from smre_gpu.terms.functions import Bounds, L1Norm, SquaredDistance

Method = Literal["admm", "papc", "pmm"]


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
