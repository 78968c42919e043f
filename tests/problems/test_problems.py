"""The ready-made problems against independent solvers."""

import cvxpy as cp
import numpy as np
import pytest

import smre_gpu
from smre_gpu import problems
from smre_gpu import solvers as s
from tests.reference import differences, optimum, shift
from tests.support import distance

SHAPE = (7, 8)
TIGHT = {"tol": 1e-7}


def variation(x, periodic=False, isotropic=True):
    field = cp.vstack([d @ x for d in differences(SHAPE, 1, periodic)])
    return cp.sum(cp.norm(field, axis=0)) if isotropic else cp.sum(cp.abs(field))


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
