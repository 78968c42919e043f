"""What the two estimates promise."""

import numpy as np
import pytest
from scipy import ndimage

import smre_gpu
from benchmarks.common import best_iterate, psnr
from smre_gpu import deconvolve, denoise
from smre_gpu.simulate import simulate
from tests.support import PSF, distance, scene


@pytest.mark.parametrize(
    ("name", "peak", "margin", "ceiling"),
    [("filaments", 30, 0.5, 60), ("membranes", 8, 0.3, 100), ("spots", 60, -0.5, 180)],
)
def test_default_rivals_the_best_richardson_lucy_within_an_iteration_ceiling(
    name, peak, margin, ceiling
):
    drawn = scene(name, (128, 128), peak, seed=11)
    before = drawn.raw.copy()
    result = deconvolve(drawn.raw, PSF)
    rival = -best_iterate(drawn.raw, PSF, lambda x, _: -psnr(x, drawn.truth))[0]
    assert psnr(result.image, drawn.truth) > rival + margin
    assert (result.stop_reason, result.consistent, result.noise) == (
        "converged",
        True,
        smre_gpu.Poisson(),
    )
    assert result.iterations <= ceiling
    assert result.image.min() >= 0
    np.testing.assert_array_equal(drawn.raw, before)


@pytest.mark.parametrize(("solver", "ceiling"), [("admm", 160), ("papc", 600)])
def test_conservative_is_no_rougher_than_the_truth(solver, ceiling):
    drawn = scene("cells", (96, 96))
    result = deconvolve(drawn.raw, PSF, estimate="conservative", solver=solver)
    ours, true = (
        sum(np.sum(np.diff(x, axis=a) ** 2) for a in (0, 1)) for x in (result.image, drawn.truth)
    )
    assert ours < true
    assert smre_gpu.check(drawn.raw, result.image, PSF).consistent
    assert result.iterations <= ceiling


def test_a_lingering_violation_does_not_stall_the_run():
    psf = smre_gpu.psf.from_fwhm(3)
    raw = simulate("mixed", (96, 96), psf, peak=100, seed=3).raw
    result = smre_gpu.deconvolve(raw, psf, estimate="conservative", regularizer="curvature")
    assert result.consistent
    assert result.iterations <= 600


@pytest.mark.parametrize(
    "options",
    [{}, {"solver": "papc"}, {"regularizer": "curvature"}, {"estimate": "conservative"}],
    ids=str,
)
@pytest.mark.parametrize("name", ["filaments", "spots"])
def test_error_estimate_does_not_flatter(name, options):
    raw = scene(name, (64, 64)).raw
    exact = deconvolve(raw, PSF, tol=3e-4, **options | {"solver": "admm"})
    assert distance(deconvolve(raw, PSF, **options).image, exact.image) <= 0.03


@pytest.mark.parametrize(
    "regularizer", ["steered", "curvature", "hessian", "tv", "huber", "quadratic", "l2"]
)
def test_every_regularizer_gets_a_useful_strength_that_can_be_given_back(regularizer):
    drawn = scene("cells", (64, 64), 10)
    result = deconvolve(7.0 * drawn.raw, PSF, regularizer=regularizer)
    assert distance(result.image / 7, drawn.truth) < 0.9 * distance(drawn.raw, drawn.truth)
    again = deconvolve(
        7.0 * drawn.raw, PSF, regularizer=result.regularizer, strength=result.strength
    )
    assert distance(again.image, result.image) < 1e-4


def test_denoise_a_line_an_image_and_a_stack(rng):
    for shape in ((400,), (48, 56), (6, 24, 28)):
        truth = 20 + 10 * np.sin(np.indices(shape).sum(axis=0) / 8)
        noisy = rng.poisson(truth)
        assert distance(denoise(noisy).image, truth) < 0.45 * distance(noisy, truth)


def test_negative_specimen_where_allowed(rng):
    truth = 5 * np.sin(np.indices((40, 40)).sum(axis=0) / 6)
    assert distance(denoise(rng.normal(truth), nonnegative=False).image, truth) < 0.15


def test_flat_noise_gives_a_flat_conservative_image(rng):
    draws = [rng.poisson(5, (32, 32)) for _ in range(60)]
    assert (
        np.mean([np.ptp(deconvolve(d, PSF, estimate="conservative").image) == 0 for d in draws])
        >= 0.9
    )


@pytest.mark.parametrize("peak", [1.5, 100])
@pytest.mark.parametrize("regularizer", [None, "curvature"])
def test_total_intensity_is_kept(peak, regularizer):
    light = ndimage.convolve(np.pad(scene("spots", (80, 80), peak).truth, 10), PSF)
    raw = np.random.default_rng(0).poisson(np.maximum(light, 1e-12))
    assert deconvolve(raw, PSF, regularizer=regularizer).image.sum() == pytest.approx(
        raw.sum(), rel=0.01
    )


def test_steered_gives_a_mirrored_image_the_mirrored_result():
    raw = scene("filaments").raw
    straight, mirrored = (
        deconvolve(image, PSF, regularizer="steered", strength=0.02).image
        for image in (raw, raw[::-1])
    )
    assert distance(mirrored[::-1], straight) < 0.005


@pytest.mark.parametrize(
    "options", [{"regularizer": "steered"}, {"threshold": 2.8, "tol": 1e-4}], ids=str
)
def test_stopping_is_explained(options):
    assert deconvolve(scene().raw, PSF, max_iter=3, **options).stop_reason == "max_iter"
    seen = []
    stopped = deconvolve(
        scene().raw, PSF, callback=lambda p: seen.append(p) or len(seen) == 2, **options
    )
    assert (stopped.stop_reason, stopped.converged, stopped.history) == (
        "callback",
        False,
        tuple(seen),
    )
