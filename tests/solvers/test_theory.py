"""The papers' counts, rates and bounds."""

import numpy as np
import pytest

from smre_gpu import solvers as s

SHAPE = (7, 8)


def test_ergodic_residuals_fall_like_one_over_k(image):
    gradient = s.Differences(SHAPE)
    first = s.QuadraticBlock([s.Term(s.SquaredDistance(image))], gradient)
    solver = s.PMM(
        s.TwoBlockProblem(first, s.ProxBlock(s.L1Norm(0.1), (2, *SHAPE)), np.zeros((2, *SHAPE)))
    )
    residuals = []
    for more in (30, 30):
        s.solve(solver, tol=0, max_iter=more)
        u, v, of_g, of_f = solver.ergodic_means()
        residuals.append([np.linalg.norm(gradient.apply(u) - v), np.linalg.norm(of_g - of_f)])
    assert np.divide(*residuals) == pytest.approx(2, rel=0.25)


@pytest.mark.parametrize(
    ("shape", "largest", "count"), [((512,), 10, 5075), ((512,), 20, 10050), ((64, 64), 2, 8065)]
)
def test_window_counts_are_the_papers(shape, largest, count):
    sides = range(1, largest + 1)
    assert s.MaxPenalty(np.zeros(shape), sides, 1).window_count == count
    assert sum(s.WindowSums(shape, side).apply(np.zeros(shape)).size for side in sides) == count


def test_best_papc_step_and_its_bound():
    assert s.papc_best_step(2, 1, 1) == pytest.approx(0.57 / 2, abs=0.002)
    rho = 1 / s.papc_best_step(1, 9, 4)
    assert s.papc_rate_bound(1 / rho, 1, 9, 4) == pytest.approx((1 + 1 / (2 * rho * 4)) ** -0.5)


@pytest.mark.parametrize("tau", [0.05, 0.57, 0.95])
def test_papc_contracts_in_its_own_norm_within_the_bound(rng, tau):
    matrix, data = np.eye(20) + 0.05 * rng.normal(size=(20, 20)), rng.normal(size=20)
    problem = s.Problem(
        [s.Term(s.SquaredDistance(data)), s.Term(s.L1Norm(0.5), s.Matrix(matrix))], 0 * data
    )
    limit, solver = s.PAPC(problem, tau=tau), s.PAPC(problem, tau=tau)
    s.solve(limit, tol=1e-13)
    distances = []
    for _ in range(12):
        distances.append(solver.h_distance(limit.state()))
        solver.step()
    bound = s.papc_rate_bound(tau, 1, 1.02 * np.linalg.cond(matrix) ** 2, 1)
    assert max(np.divide(distances[1:], distances[:-1])) <= bound < 1


@pytest.mark.parametrize("relaxation", [1, 1.5])
def test_admm_is_douglas_rachford_on_the_dual(rng, relaxation):
    """For |u - b|^2 / 2 + |v|_1 with u = v, the dual is |z - b|^2 / 2 within [-1, 1]."""
    data = 2 * rng.normal(size=10)
    blocks = s.ProxBlock(s.SquaredDistance(data), (10,), 1), s.ProxBlock(s.L1Norm(), (10,))
    admm = s.TwoBlockADMM(s.TwoBlockProblem(*blocks, 0 * data), 0.7, relaxation)
    dual = s.DouglasRachford(s.Bounds(-1, 1), s.SquaredDistance(data), 0 * data, 0.7, relaxation)
    for _ in range(15):
        admm.step()
        dual.step()
        np.testing.assert_allclose(admm.multiplier, dual.x, atol=1e-13)
        np.testing.assert_allclose(admm.multiplier + 0.7 * admm.v, dual.y, atol=1e-13)


def test_principal_angle_three_ways(rng):
    from scipy.linalg import null_space, subspace_angles

    matrix, support = rng.normal(size=(10, 40)), np.arange(40) % 13 == 1
    expected = subspace_angles(null_space(matrix), np.eye(40)[:, support]).min()
    assert s.principal_angle(matrix, support) == pytest.approx(expected)
    assert s.principal_angle_by_projections(matrix, support) == pytest.approx(expected)


def test_best_pursuit_parameters_are_minima():
    angle = 0.2
    c = 5 / (5 + s.best_pursuit_scaling(angle, 5))
    assert s.pursuit_rate(angle, c) == pytest.approx(1 / (1 + np.tan(angle)))
    assert s.pursuit_rate(angle, c, 2) == pytest.approx((1 - np.tan(angle)) / (1 + np.tan(angle)))
    for c in (0.6, 0.9, 0.98):
        rates = {a: s.pursuit_rate(angle, c, a) for a in np.linspace(0.1, 2, 381)}
        assert s.best_pursuit_relaxation(angle, c) == pytest.approx(
            min(rates, key=rates.get), abs=0.005
        )
