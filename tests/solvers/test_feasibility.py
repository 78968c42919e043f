"""`converged` means feasible, and a problem that makes no sense is refused."""

import cvxpy as cp
import numpy as np
import pytest

from smre_gpu import InputError
from smre_gpu import solvers as s

SOLVERS = [s.ADMM, s.PAPC, s.Spingarn]


class Ball(s.Function):
    def __init__(self, centre):
        self.centre = centre

    def value(self, x):
        return 0 if np.linalg.norm(x - self.centre) <= 1 else np.inf

    def prox(self, x, step):
        return self.centre + (x - self.centre) / max(np.linalg.norm(x - self.centre), 1)


def two_blocks(kind):
    return lambda f, g, x: kind(
        s.TwoBlockProblem(s.ProxBlock(f, x.shape, 1), s.ProxBlock(g, x.shape), 0 * x)
    )


def as_terms(kind):
    return lambda f, g, x: kind(s.Problem([s.Term(f), s.Term(g)], x))


@pytest.mark.parametrize(
    "start",
    [*map(as_terms, SOLVERS), s.DouglasRachford, two_blocks(s.TwoBlockADMM), two_blocks(s.PMM)],
)
@pytest.mark.parametrize(
    "sets",
    [
        (s.Bounds(0, 1), s.Bounds(2, 3)),
        (s.Bounds(0, 1e-9), s.Bounds(2e-9, 1)),
        (s.Bounds(0, 1), s.Bounds(np.array([0, 0, 1.01]), 3)),
        (Ball(0), Ball(np.array([2.5, 0, 0]))),
        (s.Bounds(0), s.AffineSet(np.ones((1, 3)), -np.ones(1))),
    ],
)
def test_disjoint_sets_are_infeasible(start, sets):
    solution = s.solve(start(*sets, np.zeros(3)))
    assert (solution.stop_reason, solution.converged) == ("infeasible", False)
    assert solution.violation > 1e-3
    assert solution.iterations < 2000


@pytest.mark.parametrize("solver", [s.ADMM, s.PAPC])
def test_bounds_behind_a_blur_count(solver):
    blur = s.Convolution(np.array([0.25, 0.5, 0.25]), (8,))
    terms = [s.Term(s.Bounds(0, 1))]
    for offset, reason in ((2.0, "infeasible"), (-0.5, "converged")):
        assert (
            s.solve(solver(s.Problem(terms, np.zeros(8), terms, blur, offset))).stop_reason
            == reason
        )


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("seed", range(6))
def test_random_polytopes_are_judged_as_cvxpy_judges_them(solver, seed):
    rng = np.random.default_rng(seed)
    matrix, limits, target = rng.normal(size=(12, 5)), rng.normal(0.2, 1, 12), rng.normal(size=5)
    x = cp.Variable(5)
    reference = cp.Problem(cp.Minimize(cp.sum_squares(x - target) / 2), [matrix @ x <= limits])
    reference.solve(cp.CLARABEL)
    terms = [s.Term(s.SquaredDistance(target)), s.Term(s.Bounds(upper=limits), s.Matrix(matrix))]
    problem = s.Problem(terms, np.zeros(5))
    solution = s.solve(solver(problem))
    assert solution.stop_reason == {"optimal": "converged"}.get(reference.status, reference.status)
    assert problem.value(solution.x) == pytest.approx(reference.value, rel=1e-4)


@pytest.mark.parametrize("solver", [s.ADMM, s.PAPC])
@pytest.mark.parametrize("upper", [0.0, 1.0])
def test_a_constraint_that_is_slow_to_bite_is_not_infeasible(solver, upper):
    terms = [s.Term(s.SquaredDistance(np.full(4, 5.0), 1e4)), s.Term(s.Bounds(upper=upper))]
    solution = s.solve(solver(s.Problem(terms, np.zeros(4))))
    assert solution.stop_reason == "converged"
    np.testing.assert_allclose(solution.x, upper, atol=1e-5)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: s.Bounds(1, 0), "lower bound"),
        (lambda: s.Bounds(np.array([0, 2]), 1), "lower bound"),
        (lambda: s.Bounds(np.nan), "lower bound"),
        (lambda: s.Bounds(np.inf), "lower bound"),
        (lambda: s.L1Norm(-1), "weight"),
        (lambda: s.L1Norm(np.array([1, -1])), "weight"),
        (lambda: s.L1Norm("1"), "weight"),
        (lambda: s.SquaredDistance(0, -2), "weight"),
        (lambda: s.SquaredDistance(np.array([np.nan])), "target"),
        (lambda: s.HuberNorm(0), "delta"),
        (lambda: s.HuberNorm(1, -1), "weight"),
        (lambda: s.Ridged(s.L1Norm(), -1), "weight"),
        (lambda: s.MaxPenalty(np.ones(4), [1], -1), "limit"),
        (lambda: s.Term(s.L1Norm(), penalty=0), "penalty"),
        (lambda: s.Term(s.L1Norm), "function"),
        (lambda: s.Term(s.L1Norm(), np.eye(2)), "operator"),
        (lambda: s.ProxBlock(s.L1Norm(), (2,), 0), "factor"),
        (lambda: s.Problem([], np.zeros(2)), "at least one term"),
        (lambda: s.Problem([s.L1Norm()], np.zeros(2)), "Term"),
        (lambda: s.Problem([s.Term(s.L1Norm())], [0, 0]), "start"),
        (lambda: s.solve(s.Problem([s.Term(s.L1Norm())], np.zeros(2))), "solver"),
        (lambda: s.ADMM(s.Problem([s.Term(s.L1Norm(), s.Matrix(np.eye(3)))], np.ones(2))), "shape"),
    ],
)
def test_nonsense_is_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
