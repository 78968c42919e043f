"""Both solvers against Clarabel, for each regulariser, estimate and noise model."""

import numpy as np
import pytest

import smre_gpu
from tests.reference import HUBER_DELTA, SIDES, Case
from tests.support import distance

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

STRENGTHS = {
    "l2": 0.01,
    "quadratic": 0.03,
    "tv": 0.4,
    "huber": 0.4,
    "hessian": 0.3,
    "curvature": 0.5,
}


def restore(case, regularizer, strength, **options):
    return smre_gpu.deconvolve(
        case.image,
        case.psf,
        estimate="sharp" if strength else "conservative",
        regularizer=smre_gpu.Huber(HUBER_DELTA) if regularizer == "huber" else regularizer,
        strength=strength,
        noise=smre_gpu.Poisson() if case.poisson else smre_gpu.Gaussian(case.sigma),
        background=case.background,
        windows=SIDES,
        threshold=case.threshold,
        boundary="periodic" if case.periodic else "open",
        **{"dtype": "float64"} | options,
    )


@pytest.mark.parametrize("estimate", ["sharp", "conservative"])
@pytest.mark.parametrize("regularizer", STRENGTHS)
@pytest.mark.parametrize("poisson", [True, False], ids=["poisson", "gaussian"])
@pytest.mark.parametrize("ndim", [2, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 3))])
def test_solution(ndim, poisson, regularizer, estimate):
    case = Case(ndim, poisson, periodic=(ndim + poisson) % 2 == 1)
    strength = STRENGTHS[regularizer] if estimate == "sharp" else None
    expected, least = case.solve(regularizer, strength)
    unique = estimate == "sharp" or regularizer in ("l2", "quadratic")
    for solver in ("admm", "papc"):
        for tol in (1e-2, 1e-3, 1e-5) if unique else (5e-5,):
            result = restore(case, regularizer, strength, solver=solver, tol=tol)
            if unique:  # otherwise the iterate may wander among equally good solutions
                assert (result.stop_reason, result.consistent) == ("converged", True)
                assert distance(result.image, expected) <= 3 * tol
        if unique:
            single = restore(case, regularizer, strength, solver=solver, dtype="float32")
            assert (single.converged, single.image.dtype) == (True, np.float32)
            assert distance(single.image, expected) <= 0.03
        else:
            # Infeasible, and so an error, if any window is missed by more than the slack.
            slack = min(1.1 * result.violation + 1e-6, 1e-4)
            _, reached = case.solve(regularizer, fixed=result.image + 1e-9, slack=slack)
            assert reached == pytest.approx(least, rel=1e-4)


def test_windows_bind_in_the_sharp_cases():
    case, loose = Case(2, True), Case(2, True, threshold=50)
    assert distance(case.solve("tv", 0.4)[0], loose.solve("tv", 0.4)[0]) > 0.01
