"""Each splitting method against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest

import smre_gpu
from smre_gpu import solvers as s
from tests.reference import differences, optimum, window_matrix
from tests.support import distance

SHAPE = (7, 8)
TIGHT = {"tol": 1e-7}


@pytest.mark.parametrize("relaxation", [1, 1.6])
@pytest.mark.parametrize("solver", [s.TwoBlockADMM, s.PMM])
@pytest.mark.parametrize(
    ("linear", "boundary"), [("fft", "periodic"), ("dct", "open"), ("cg", "open")]
)
def test_two_blocks_with_each_linear_step(image, rng, solver, relaxation, linear, boundary):
    """Minimise |u - image|^2 / 2 + 0.1 |v|_1 subject to D u + 2 v = d."""
    target = 0.1 * rng.normal(size=(2, *SHAPE))
    first = s.QuadraticBlock(
        [s.Term(s.SquaredDistance(image))], s.Differences(SHAPE, boundary=boundary), linear
    )
    problem = s.TwoBlockProblem(first, s.ProxBlock(s.L1Norm(0.1), target.shape, 2), target)
    running = solver(problem, 1.5, relaxation)
    found = s.solve(running, **TIGHT)
    u = cp.Variable(image.size)
    field = cp.hstack([d @ u for d in differences(SHAPE, 1, boundary == "periodic")])
    expected = optimum(
        cp.sum_squares(u - image.ravel()) / 2 + 0.05 * cp.norm1(target.ravel() - field), u
    )
    assert distance(found.x.ravel(), expected) < 1e-5
    assert max(running.primal_residual(), running.dual_residual()) < 1e-5


def test_a_transform_that_does_not_fit_is_refused(image):
    first = s.QuadraticBlock([s.Term(s.SquaredDistance(image))], s.Differences(SHAPE), "fft")
    with pytest.raises(smre_gpu.InputError, match="fft"):
        first.minimize(np.zeros((2, *SHAPE)), 1)


@pytest.mark.parametrize("solver", [s.ADMM, s.PAPC, s.Spingarn])
def test_lasso_with_a_dense_matrix(rng, solver):
    matrix, target = rng.normal(size=(14, 9)), rng.normal(size=14)
    terms = [
        s.Term(s.SquaredDistance(target), s.Matrix(matrix)),
        s.Term(s.L1Norm(1.5)),
        s.Term(s.Bounds(-0.1, 1)),
    ]
    x = cp.Variable(9)
    expected = optimum(
        cp.sum_squares(matrix @ x - target) / 2 + 1.5 * cp.norm1(x), x, [x >= -0.1, x <= 1]
    )
    assert distance(s.solve(solver(s.Problem(terms, np.zeros(9))), **TIGHT).x, expected) < 1e-5


@pytest.mark.parametrize("relaxation", [0.7, 1, 2])
def test_douglas_rachford_up_to_peaceman_rachford(rng, relaxation):
    target, x = rng.normal(size=12), cp.Variable(12)
    expected = optimum(cp.sum_squares(x - target) + cp.sum(cp.huber(x, 0.3)) / 0.6, x)
    solver = s.DouglasRachford(
        s.SquaredDistance(target, 2), s.HuberNorm(0.3), 0 * target, 0.2, relaxation
    )
    assert distance(s.solve(solver, **TIGHT).x, expected) < 1e-5


@pytest.mark.parametrize("weight", [0.05, 1, 50])
def test_active_set_prox(image, rng, weight):
    penalty, v = s.MaxPenalty(image, (1, 2, 3), 0.1, weight), cp.Variable(image.size)
    sums = cp.hstack(
        [window_matrix(SHAPE, side) @ (v - image.ravel()) / side for side in (1, 2, 3)]
    )
    for _ in range(3):  # later calls start from the last answer
        point = image + 0.3 * rng.normal(size=SHAPE)
        objective = (
            0.7 * weight * cp.pos(cp.norm_inf(sums) - 0.1) + cp.sum_squares(v - point.ravel()) / 2
        )
        assert distance(penalty.prox(point, 0.7).ravel(), optimum(objective, v)) < 1e-6


def test_three_methods_agree_on_one_smre_problem(rng):
    data = np.sin(np.arange(48) / 4) + 0.1 * rng.normal(size=48)
    sides, x = (1, 2, 3, 4), cp.Variable(48)
    limits = [cp.abs(window_matrix((48,), k) @ (x - data)) <= 0.2 * np.sqrt(k) for k in sides]
    expected = optimum(cp.sum_squares(cp.diff(x)), x, limits)
    objective = s.QuadraticBlock(
        [s.Term(s.SquaredDistance(), s.Differences((48,)))], s.Identity((48,))
    )
    sequential = s.SequentialADMM(objective, data, sides, 0.2, penalty=0.3)
    assert distance(s.solve(sequential, **TIGHT).x, expected) < 1e-5
    assert sequential.outer[0].violation > 1 > 1e-8 > sequential.outer[-1].violation
    options = {
        "noise": smre_gpu.Gaussian(0.1),
        "threshold": 2,
        "windows": sides,
        "nonnegative": False,
    }
    for solver in ("admm", "papc"):
        result = smre_gpu.denoise(
            data, estimate="conservative", solver=solver, dtype="float64", **options, **TIGHT
        )
        assert distance(result.image, expected) < 1e-5
