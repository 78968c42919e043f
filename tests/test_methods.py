"""Each method and classic problem against CVXPY, and the papers' exact statements."""

import cvxpy as cp
import numpy as np
import pytest

import smre_gpu
from smre_gpu import problems
from smre_gpu import solvers as s
from tests.reference import differences, shift, window_matrix
from tests.support import distance

SHAPE = (7, 8)
TIGHT = {"tol": 1e-7}


def optimum(objective, variable, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return variable.value


def variation(x, periodic=False, isotropic=True):
    field = cp.vstack([d @ x for d in differences(SHAPE, 1, periodic)])
    return cp.sum(cp.norm(field, axis=0)) if isotropic else cp.sum(cp.abs(field))


@pytest.fixture
def image(rng):
    return np.kron(rng.random((2, 2)), np.ones((4, 4)))[:7] + 0.05 * rng.normal(size=SHAPE)


@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize("method", ["admm", "papc", "pmm"])
def test_tv_denoise(image, method, isotropic):
    x = cp.Variable(image.size)
    expected = optimum(
        cp.sum_squares(x - image.ravel()) / 2 + 0.04 * variation(x, False, isotropic), x
    )
    found = problems.tv_denoise(image, 0.04, isotropic=isotropic, method=method, tol=3e-6)
    assert found.converged
    assert distance(found.x.ravel(), expected) < 1e-5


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


@pytest.mark.parametrize("method", ["admm", "douglas-rachford"])
def test_tv_l1_deblur(image, rng, method):
    psf = np.array([[0.1, 0.2], [0.1, 0.6]])
    blur = sum(w * shift(SHAPE, 1 - np.array(i)) for i, w in np.ndenumerate(psf))
    image = np.where(rng.random(SHAPE) < 0.2, rng.integers(0, 2, SHAPE), image)
    x = cp.Variable(image.size)
    objective = cp.norm1(blur @ x - image.ravel()) + 0.2 * variation(x, periodic=True)
    optimum(objective, x, [x >= 0.2, x <= 0.7])
    least = objective.value
    found = problems.tv_l1_deblur(image, psf, 0.2, bounds=(0.2, 0.7), method=method, tol=1e-6).x
    x.value = found.ravel()
    assert objective.value == pytest.approx(least, rel=1e-5)
    assert 0.2 <= found.min() <= found.max() <= 0.7


@pytest.mark.parametrize("method", ["admm", "pmm"])
def test_compressed_sensing(image, rng, method):
    mask = rng.random(SHAPE) < 0.5
    mask[0, 0] = True
    fourier = np.kron(*(np.fft.fft(np.eye(n), norm="ortho") for n in SHAPE))[mask.ravel()]
    rows, x = np.vstack([fourier.real, fourier.imag]), cp.Variable(image.size)
    objective = variation(x, True, False) + 25 * cp.sum_squares(rows @ (x - image.ravel()))
    optimum(objective, x)
    least = objective.value
    samples = np.where(mask, np.fft.fftn(image, norm="ortho"), np.nan)
    x.value = problems.compressed_sensing(samples, mask, 50, method=method, tol=1e-5).x.ravel()
    assert objective.value == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("alpha", [None, 0.5])
def test_basis_pursuit(rng, alpha):
    matrix, target, x = rng.normal(size=(6, 20)), rng.normal(size=6), cp.Variable(20)
    ridge = cp.sum_squares(x) / (2 * alpha) if alpha else 0
    expected = optimum(cp.norm1(x) + ridge, x, [matrix @ x == target])
    assert distance(problems.basis_pursuit(matrix, target, alpha=alpha, **TIGHT).x, expected) < 1e-5


def test_basis_pursuit_finds_sparse_curvelets(rng):
    frame = s.Curvelets((32, 32), 3)
    sparse = np.zeros(frame.shape, complex)
    sparse[[700, 1500]] = 2 + 1j, -1j
    found = problems.basis_pursuit(frame, frame.apply(sparse), tol=1e-5)
    assert distance(found.x, sparse) < 1e-3


def test_sparse_inverse_covariance(rng):
    covariance, x = np.cov(rng.normal(size=(5, 12))), cp.Variable((5, 5), symmetric=True)
    loss = cp.trace(covariance @ x) - cp.log_det(x)
    expected = optimum(loss + 0.3 * cp.sum(cp.abs(cp.upper_tri(x))), x)
    found = problems.sparse_inverse_covariance(covariance, 0.3, **TIGHT).x
    assert distance(found, expected) < 1e-5
    assert (found == 0).any()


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


@pytest.mark.parametrize(
    "call",
    [
        lambda: problems.tv_denoise(np.array([1, np.nan]), 1),
        lambda: problems.tv_denoise(np.ones(4), -1),
        lambda: problems.tv_denoise(np.ones(4), 1, method="newton"),
        lambda: problems.basis_pursuit(np.ones((2, 3)), np.array([1, 2])),
        lambda: problems.basis_pursuit(s.Identity((3,), 2), np.ones(3)),
        lambda: problems.sparse_inverse_covariance(np.triu(np.ones((3, 3))), 1),
        lambda: s.PAPC(s.Problem([s.Term(s.SquaredDistance(0, 4))], np.ones(3)), tau=0.3),
    ],
)
def test_bad_problems_are_refused(call):
    with pytest.raises(smre_gpu.InputError):
        call()
