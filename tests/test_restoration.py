"""What `deconvolve` and `denoise` promise, on awkward pixels and PSFs too."""

import numpy as np
import pytest
from scipy import ndimage

import smre_gpu
from benchmarks.common import best_iterate, psnr
from smre_gpu import InputError, deconvolve, denoise
from smre_gpu.simulate import simulate
from tests.support import PSF, PSF_3D, distance, scene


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


@pytest.mark.parametrize("estimate", ["sharp", "conservative"])
@pytest.mark.parametrize("value", [0, 7, 0.37])
def test_flat_stays_flat_up_to_the_edges(value, estimate):
    result = deconvolve(np.full((20, 23), value), PSF, estimate=estimate)
    np.testing.assert_allclose(result.image, value, rtol=1e-3)
    assert result.converged


def test_one_photon():
    image = np.zeros((16, 16))
    image[5, 9] = 1
    assert deconvolve(image, PSF).image.sum() == pytest.approx(1, rel=0.3)


def test_flat_noise_gives_a_flat_conservative_image(rng):
    draws = [rng.poisson(5, (32, 32)) for _ in range(60)]
    assert (
        np.mean([np.ptp(deconvolve(d, PSF, estimate="conservative").image) == 0 for d in draws])
        >= 0.9
    )


def test_missing_pixels_are_not_measured():
    image = scene().raw.astype(float)
    image[10, 10], image[30, 7], image[20:23, 40:43] = np.inf, -np.inf, np.nan
    result = deconvolve(image, PSF, strength=0.2)
    assert distance(result.image, deconvolve(scene().raw, PSF, strength=0.2).image) < 0.04
    assert result.consistent
    assert any("not measured" in note for note in result.notes)


def test_negative_values_are_not_poisson():
    result = deconvolve(scene().raw - 12.0, PSF)
    assert isinstance(result.noise, smre_gpu.Gaussian)
    assert any("negative values" in note for note in result.notes)


@pytest.mark.parametrize("estimate", ["sharp", "conservative"])
def test_hot_pixel_is_named_and_harms_nothing(estimate):
    image = scene().raw.copy()
    image[20, 30] = 5000
    result = deconvolve(image, PSF, estimate=estimate)
    assert distance(result.image, deconvolve(scene().raw, PSF, estimate=estimate).image) < 0.03
    assert (result.consistent, result.diagnosis.cause) == (False, "outliers")
    assert (result.failed_windows[0].corner, result.failed_windows[0].side) == ((20, 30), 1)


@pytest.mark.parametrize("regularizer", ["learned", "steered"])
def test_saturation_is_named_and_stays_local(regularizer):
    image = scene("spots", peak=300).raw
    clipped = np.minimum(image, 255).astype(np.uint8)
    result = deconvolve(clipped, PSF, regularizer=regularizer)
    far = ~ndimage.maximum_filter(image >= 255, 13)
    assert any("saturated at 255" in note for note in result.notes)
    assert (
        distance(
            result.image[far],
            deconvolve(
                image,
                PSF,
                regularizer=result.regularizer if regularizer == "learned" else regularizer,
                strength=result.strength,
            ).image[far],
        )
        < 0.1
    )


@pytest.mark.parametrize(
    "options", [{}, {"estimate": "conservative"}, {"estimate": "conservative", "regularizer": "tv"}]
)
def test_too_wide_psf_ends_soon_without_spikes(options):
    drawn = scene("filaments", (64, 64), 200)
    result = deconvolve(drawn.raw, smre_gpu.psf.from_fwhm(7, profile="gaussian"), **options)
    assert result.converged == (result.error_estimate <= 0.01)
    assert (result.stop_reason, result.consistent, result.diagnosis.cause) == (
        "empty region",
        False,
        "psf too wide",
    )
    assert result.iterations <= 600
    assert result.image.max() < 3 * drawn.truth.max()


def test_excess_noise_and_too_high_a_background_are_told_apart():
    noisy = deconvolve(8 * scene().raw, PSF, noise=smre_gpu.Poisson(), strength=1)
    assert (noisy.diagnosis.cause, noisy.validity) == ("excess noise", "void")
    dark = deconvolve(scene("spots").raw, PSF, background=8)
    assert dark.diagnosis.cause == "background too high"


@pytest.mark.parametrize(
    "shape", [(37, 41), (1, 53), (53, 1), (3, 2), (1, 1), (2, 1, 9), (5, 7, 3)]
)
@pytest.mark.parametrize("estimate", ["sharp", "conservative"])
def test_any_shape_comes_back(shape, estimate, rng):
    image = rng.poisson(50, shape)
    result = deconvolve(
        image, PSF if len(shape) == 2 else PSF_3D, estimate=estimate, windows=(1, 4, 16)
    )
    assert result.image.shape == result.fitted.shape == shape
    assert result.image.mean() == pytest.approx(image.mean(), rel=0.1)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize("counts", [True, False])
def test_result_scales_with_the_values(factor, counts, rng):
    image = scene().raw if counts else rng.normal(scene().expected + 20, 2)
    scaled = deconvolve((factor * image).astype(np.float32), PSF)
    assert distance(scaled.image / factor, deconvolve(image, PSF).image) < 0.005


@pytest.mark.parametrize("peak", [1.5, 100])
@pytest.mark.parametrize("regularizer", [None, "curvature"])
def test_total_intensity_is_kept(peak, regularizer):
    light = ndimage.convolve(np.pad(scene("spots", (80, 80), peak).truth, 10), PSF)
    raw = np.random.default_rng(0).poisson(np.maximum(light, 0))
    assert deconvolve(raw, PSF, regularizer=regularizer).image.sum() == pytest.approx(
        raw.sum(), rel=0.01
    )


def test_gain_offset_and_background_keep_the_units():
    plain = deconvolve(scene().raw, PSF, background=2)
    camera = deconvolve(
        3 * scene().raw + 100, PSF, noise=smre_gpu.Poisson(3, 100), background=np.full(56, 6)
    )
    assert distance(camera.image - 100, 3 * plain.image) < 1e-3
    assert camera.fitted.mean() == pytest.approx(3 * scene().raw.mean() + 100, rel=0.002)


@pytest.mark.parametrize("size", [(6, 4), (4, 6, 4)])
def test_point_stays_put_under_a_lopsided_even_psf(size, rng):
    psf = rng.random(size) ** 3
    truth = np.ones((12, 20, 22)[-len(size) :])
    place = (5, 9, 12)[-len(size) :]
    truth[place] = 50_000
    image = rng.poisson(ndimage.convolve(truth, psf / psf.sum()))
    restored = deconvolve(image, psf, noise="poisson").image
    assert restored[place] > 0.7 * truth[place]


def test_psf_larger_and_deeper_than_the_image():
    psf = smre_gpu.psf.from_fwhm((3, 4, 4))
    drawn = simulate("cells", (4, 20, 20), psf, peak=30, floor=0.3)
    assert distance(deconvolve(drawn.raw, psf).fitted, drawn.expected) < 0.4 * distance(
        drawn.raw, drawn.expected
    )


def test_steered_gives_a_mirrored_image_the_mirrored_result():
    raw = scene("filaments").raw
    straight, mirrored = (
        deconvolve(image, PSF, regularizer="steered", strength=0.02).image
        for image in (raw, raw[::-1])
    )
    assert distance(mirrored[::-1], straight) < 0.005


def test_flat_psf_restores_a_stack_plane_by_plane():
    stack = np.stack([scene(seed=seed).raw for seed in range(3)])
    result = deconvolve(stack, PSF)
    alone = deconvolve(stack[1], PSF, strength=result.strength, regularizer=result.regularizer)
    assert distance(result.image[1], alone.image) < 0.01
    assert "plane by plane" in result.notes[0]


@pytest.mark.parametrize(
    ("shape", "memory", "options"),
    [
        ((240, 260), "6MB", {}),
        ((60, 420), "2.6MB", {"estimate": "conservative"}),
        ((240, 260), "6MB", {"regularizer": "steered"}),
        ((8, 40, 200), "24MB", {"spacing": (10, 1, 1), "tol": 1e-3, "regularizer": "steered"}),
        ((8, 40, 400), "24MB", {"spacing": (10, 1, 1)}),
    ],
)
def test_tiles_match_the_whole_and_leave_no_seams(shape, memory, options):
    raw, psf = scene("mixed", shape).raw, PSF if len(shape) == 2 else PSF_3D
    whole, tiled = deconvolve(raw, psf, **options), deconvolve(raw, psf, memory=memory, **options)
    assert any("tiles" in note for note in tiled.notes)
    assert (tiled.strength, tiled.threshold) == (whole.strength, whole.threshold)
    assert distance(tiled.image, whole.image) < 0.01
    # A seam would be a column where the difference jumps by more than the solver's tolerance.
    jumps = np.diff(tiled.image - whole.image).reshape(-1, shape[-1] - 1)
    if whole.regularizer.name == "learned":
        jumps = jumps[:, 16:-16]  # no seam lies here, where its guess past the frame counts
    assert np.sqrt(np.mean(jumps**2, axis=0)).max() < 0.005 * np.sqrt(np.mean(whole.image**2))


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


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"image": np.zeros((2, 2, 2, 2))}, "1, 2 or 3 axes"),
        ({"image": np.zeros((0, 4))}, "empty"),
        ({"image": np.full((4, 4), np.nan)}, "no finite pixels"),
        ({"image": np.ones((4, 4), complex)}, "real numbers"),
        ({"image": -np.ones((9, 9)), "noise": smre_gpu.Poisson()}, "cannot be negative"),
        ({"psf": np.zeros((3, 3))}, "no positive value"),
        ({"psf": np.full((3, 3), np.nan)}, "NaN"),
        ({"psf": np.ones((3, 3, 3))}, "3 axes"),
        ({"psf": None}, "denoise"),
        ({"estimate": "best"}, "sharp, conservative"),
        ({"regularizer": "l1"}, "unknown regularizer"),
        ({"estimate": "conservative", "regularizer": "steered"}, "sharp only"),
        ({"estimate": "conservative", "strength": 1}, "no effect"),
        ({"strength": -1}, "positive"),
        ({"confidence": 90}, "between 0 and 1"),
        ({"windows": (1, 2.5)}, "whole numbers"),
        ({"windows": (1, 2), "threshold": (3, 3, 3)}, "3 values"),
        ({"spacing": (1, 1, 1)}, "3 values for 2 axes"),
        ({"background": np.ones(3)}, "does not fit"),
        ({"background": -1}, "cannot be negative"),
        ({"dtype": np.float16}, "float32, float64"),
        ({"device": "gpu"}, "unknown device"),
        ({"tol": np.nan}, "tol"),
        ({"memory": "2"}, "600MB"),
        ({"memory": "1kB"}, "smallest tile"),
    ],
)
def test_bad_input_names_its_cause(changes, cause):
    with pytest.raises(InputError, match=cause):
        deconvolve(**{"image": scene().raw, "psf": PSF} | changes)
