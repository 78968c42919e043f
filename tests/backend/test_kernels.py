"""The Numba loops against the array code, and that against closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special

from smre_gpu.backend import steps
from smre_gpu.backend.cpu.kernels import NumbaKernels
from smre_gpu.backend.cpu.steps import can_fuse, fused
from smre_gpu.backend.devices import select_backend
from smre_gpu.backend.examples import Examples, network_examples
from smre_gpu.backend.kernels import ArrayKernels, interval
from smre_gpu.backend.stencil import Stencil
from tests.backend.support import mismatches

SHAPES = st.tuples(st.integers(1, 3), st.integers(1, 5), st.integers(1, 11), st.integers(1, 41))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@given(shape=SHAPES, seed=st.integers(0, 99))
def test_numba_matches_array_code(shape, dtype, seed):
    assert mismatches(shape, dtype, seed) == []


def test_examples_and_numba_cover_every_kernel():
    public = {name for name in vars(ArrayKernels) if not name.startswith("_")}
    assert {example.kernel for example in Examples((1, 2, 3, 4), "float32")} == public
    assert public <= set(vars(NumbaKernels))


@pytest.mark.parametrize("kernels", [ArrayKernels(np), NumbaKernels(np)], ids=["array", "numba"])
@given(level=st.floats(-1e4, 1e4), exponent=st.floats(-6, 6), strength=st.floats(1e-4, 1e3))
def test_curvature_prox_solves_its_cubic_at_any_scale(kernels, level, exponent, strength):
    bend, shape = 10**exponent, (1, 1, 1, 1)
    dual, level_dual = np.full((1, *shape), bend), np.zeros(shape)
    stencil = Stencil(2, 1, (1.0, 1.0, 1.0), None)
    kernels.curvature_step(np.full(shape, level), dual, level_dual, stencil, 1, 1, 1, strength)

    def slope(z):
        return z - level - strength * bend**2 / (2 * (z + strength) ** 2)

    z = 0 if slope(0) >= 0 else optimize.brentq(slope, 0, 1e9, xtol=1e-18, maxiter=500)
    assert dual.item() == pytest.approx(bend * strength / (z + strength), rel=1e-7)


@pytest.mark.parametrize("threshold", [3, 4.5, 6])
def test_poisson_intervals_hold_the_exact_ones_closely(threshold):
    counts = np.unique(np.geomspace(1, 1e7, 200).astype(int)) - 1.0
    tail = special.ndtr(-threshold)
    low = np.where(counts > 0, special.gammaincinv(np.maximum(counts, 1), tail), 0)
    high = special.gammainccinv(counts + 1, tail)
    below, above = interval(counts, threshold, poisson=True)
    assert np.all((counts + below <= low + 1e-6) & (counts + above >= high - 1e-6))
    assert np.all(above - below < 1.2 * (high - low))


@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (2, 3, 3, 5), (1, 2, 7, 2)])
def test_network_loops_match_array_code(shape, three_threads):
    kernels = select_backend("cpu").network
    # A CPU takes no layer alone. Its whole stages are tested with the network.
    examples = (e for e in network_examples(shape, "float32") if e.kernel != "layer")
    found = [example.mismatch(kernels, "float32") for example in examples]
    assert len(found) > 20
    assert not any(found)


def test_fused_steps_match_array_code(three_threads):
    examples = [e for e in network_examples((2, 3, 8, 19), "float32") if e.kernel == "pointwise"]
    calls = [(e, e.arguments[0], e.arguments[1:]) for e in examples]
    found = [e.fault([fused(*call)], "float32") for e, *call in calls if can_fuse(*call)]
    assert len(found) > 15
    assert not any(found)


def test_a_fused_logarithm_holds_over_the_whole_range_and_a_nan_stays():
    around = np.geomspace(1e-9, 1e9, 4096, dtype=np.float32)[None]
    arguments = around, around, around[:, ::-1] ** 3, 0.0, 1e-18
    logs = fused(steps.setting_features, arguments)[:2]
    wanted = steps.setting_features(*(np.asarray(a, float) for a in arguments))[:2]
    np.testing.assert_allclose(logs, wanted, rtol=3e-7, atol=3e-7)
    assert np.isnan(fused(steps.weighted_mean, (around * np.nan, around, 1.0))).all()
