"""Whole restorations through the CUDA back end."""

import sys

import numpy as np
import pytest

import smre_gpu
from smre_gpu import problems
from smre_gpu.backend.movies import MovieKernels
from smre_gpu.solvers import (
    ADMM,
    PAPC,
    Identity,
    QuadraticBlock,
    SequentialADMM,
    SquaredDistance,
    Term,
    solve,
)
from tests.cuda.support import counted_launches, scene
from tests.support import ROOT, distance

pytestmark = [pytest.mark.cuda, pytest.mark.gpu]

STEERED = {"regularizer": "steered", "strength": 3.0}
NEEDS_CUSOLVER = pytest.mark.skipif("hostgpu" in sys.modules, reason="the host has no cuSOLVER")


def waits(driver):
    return driver.totals()["to_host"] + driver.totals()["waits"]


@pytest.mark.parametrize("shape", [(21, 37), (3, 9, 13)])
@pytest.mark.parametrize("solver", ["admm", "papc"])
@pytest.mark.parametrize("options", [STEERED, {"estimate": "conservative"}], ids=str)
def test_solve_matches_cpu(gpu, shape, solver, options):
    image, psf = scene(shape)
    options = options | {"solver": solver, "tol": 0, "max_iter": 25, "threshold": 2.5}
    on_cpu = smre_gpu.deconvolve(image, psf, device="cpu", **options)
    on_gpu = smre_gpu.deconvolve(gpu.xp.asarray(image), psf, **options)
    assert (on_gpu.device, on_gpu.iterations) == ("cuda:0", on_cpu.iterations)
    assert on_cpu.history[1].violation > 0, "the windows must take part"
    assert distance(on_gpu.image.get(), on_cpu.image) < 1e-4
    assert distance(on_gpu.fitted.get(), on_cpu.fitted) < 1e-4


@pytest.mark.parametrize("regularizer", [None, "tv", "l2", "curvature"])
def test_default_run_matches_cpu(gpu, regularizer):
    image, psf = scene((12, 18))
    options = {
        "regularizer": regularizer,
        "strength": regularizer and 0.1,
        "background": 0 * image + 1,
    }
    on_cpu, on_gpu = (
        smre_gpu.deconvolve(image, psf, device=device, dtype="float64", max_iter=15, **options)
        for device in ("cpu", "cuda")
    )
    assert on_gpu.strength == pytest.approx(on_cpu.strength, rel=1e-4)
    assert distance(on_gpu.image, on_cpu.image) < 1e-4


def test_saturation_margins_and_the_rescaling_match_cpu(gpu):
    image, psf = scene((40, 48))
    image = np.minimum(image, int(np.percentile(image, 97))).astype(np.float32)
    image[:5] = np.nan
    on_cpu, on_gpu = (
        smre_gpu.deconvolve(image, psf, device=device, threshold=1.2, windows=(12,))
        for device in ("cpu", "cuda")
    )
    assert {"saturated", "zero fill"} <= {note.code for note in on_gpu.notes}
    assert on_gpu.iterations == on_cpu.iterations == 1
    assert distance(on_gpu.image, on_cpu.image) < 1e-4


@pytest.mark.parametrize("solver", [ADMM, PAPC])
@pytest.mark.parametrize("options", [STEERED, {"estimate": "conservative"}], ids=str)
def test_no_transfer_between_checks(driver, monkeypatch, solver, options):
    during_steps = []

    def counting(method):
        def step(self):
            before = waits(driver)
            method(self)
            during_steps.append(waits(driver) - before)

        return step

    for name in ("step", "step_before_check"):
        monkeypatch.setattr(solver, name, counting(getattr(solver, name)))
    image, psf = scene((12, 18))
    name = solver.__name__.lower()
    with counted_launches() as launches:
        smre_gpu.deconvolve(image, psf, solver=name, threshold=2, tol=0, max_iter=20, **options)
    assert launches["scatter_windows"] > 5
    assert len(during_steps) >= 20
    assert sum(during_steps) == 0 < waits(driver)


@pytest.mark.parametrize(
    ("options", "most_launches", "most_waits"),
    [({}, 200, 15), ({"estimate": "conservative", "tol": 0, "max_iter": 40}, 4500, 350)],
    ids=["default", "conservative"],
)
def test_a_run_asks_little_of_the_host(driver, options, most_launches, most_waits):
    image, psf = scene((24, 32))
    smre_gpu.deconvolve(image, psf, **options)
    before = driver.totals()
    smre_gpu.deconvolve(image, psf, **options)
    used = driver.totals() - before
    assert 100 < used["launches"] <= most_launches
    assert used["to_host"] <= most_waits


def test_planes_are_solved_as_one_batch(gpu):
    image, psf = scene((12, 18))
    options = {"regularizer": "quadratic", "strength": 0.1, "tol": 0, "max_iter": 5}
    smre_gpu.deconvolve(image, psf, **options)  # A kernel's first launches are its self-check.
    with counted_launches() as launches:
        smre_gpu.deconvolve(np.stack([image] * 4), psf, **options)
    assert launches["spectral_step"] == 5


def test_denoise_and_check_return_device_arrays(gpu):
    image = scene((12, 18))[0].astype(float)
    image[3, 4] = np.nan
    result = smre_gpu.denoise(gpu.xp.asarray(image), strength=0.5)
    verdict = smre_gpu.check(gpu.xp.asarray(image), result.image)
    assert verdict.consistent
    assert isinstance(verdict.map, gpu.xp.ndarray)
    assert (
        distance(result.image.get(), smre_gpu.denoise(image, strength=0.5, device="cpu").image)
        < 1e-3
    )


def test_launches_of_a_steered_iteration_are_as_documented(gpu):
    (image, psf), counts = scene((12, 18)), []
    options = {"regularizer": "steered", "strength": 0.01, "windows": (1, 2), "max_iter": 10}
    with counted_launches() as launches:
        smre_gpu.deconvolve(image, psf, callback=lambda _: counts.append(+launches), **options)
    per_iteration = {name for name, count in (counts[1] - counts[0]).items() if count == 5}
    documented = (ROOT / "smre_gpu/backend/cuda/kernels.py").read_text("utf-8")
    assert len(per_iteration) >= 8
    assert [name for name in per_iteration if f"`{name}`" not in documented] == []


@pytest.mark.parametrize(
    "run",
    [
        lambda a: problems.tv_denoise(a, 0.2, method="pmm", max_iter=10),
        lambda a: problems.tv_denoise(a, 0.2, method="papc", max_iter=10),
        lambda a: problems.tv_l1_deblur(a, a[:2, :2], 0.2, max_iter=10),
        lambda a: problems.tv_l1_deblur(a, a[:2, :2], 0.2, method="douglas-rachford", max_iter=10),
        lambda a: problems.compressed_sensing(a + 0j, a > 0.4, max_iter=10),
        *(
            pytest.param(run, marks=NEEDS_CUSOLVER)
            for run in (
                lambda a: problems.basis_pursuit(a[:3], a[4, :3], alpha=3, max_iter=10),
                lambda a: problems.sparse_inverse_covariance(a @ a.T, 0.2, max_iter=10),
            )
        ),
        lambda a: solve(
            SequentialADMM(
                QuadraticBlock([Term(SquaredDistance())], Identity(a.shape)), a, (1, 2), 0.1
            ),
            max_iter=10,
        ),
    ],
)
def test_the_other_methods_run_on_the_device_too(gpu, run):
    values = np.random.default_rng(0).random((6, 7))
    assert distance(run(gpu.xp.asarray(values)).x.get(), run(values).x) < 1e-8


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((40, 48), {"background": 0.5}),
        ((40, 48), {"noise": smre_gpu.Gaussian(3), "dtype": "float64"}),
        ((3, 24, 32), {}),
    ],
    ids=["counts", "gaussian", "stacks"],
)
@pytest.mark.parametrize("fallback", [False, True])
def test_a_movie_is_pooled_as_on_the_cpu(gpu, rng, monkeypatch, shape, options, fallback):
    if fallback:
        monkeypatch.setattr(gpu, "movies", MovieKernels(gpu.xp))
    still, psf = scene(shape, peak=300)
    movie = rng.binomial([np.roll(still, k, -1) for k in range(4)], 0.05).astype(float)
    movie[1, ..., 5:8, 9] = np.nan
    options = options | {"axes": "T" + "ZYX"[-len(shape) :], "across_time": True}
    with counted_launches() as launches:
        found = smre_gpu.deconvolve(movie, psf, device="cuda", **options)
    assert bool(launches["pool_frames"]) != fallback
    assert launches["layer"], "the network must see the pooled frames"
    assert (
        distance(found.image, smre_gpu.deconvolve(movie, psf, device="cpu", **options).image) < 1e-3
    )
