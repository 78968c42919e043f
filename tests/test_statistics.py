"""The confidence statement, `check`, and recognising noise."""

import numpy as np
import pytest
from scipy import ndimage

import smre_gpu
from benchmarks.confidence import coverage
from smre_gpu import Gaussian, Poisson, check
from smre_gpu.calibration.noise import estimate_noise
from smre_gpu.io.reading import open_images
from tests.support import PSF, SHARED, needs_shared, scene


def noise_of(image):
    return estimate_noise(np.asarray(image, float)[None], blurred=True)


@pytest.mark.parametrize("mean", [0.05, 3, 1000, None])
@pytest.mark.parametrize("shape", [(40, 48), (8, 16, 18)])
def test_truth_passes_at_the_stated_confidence(shape, mean):
    share = coverage(shape, mean, draws=300)
    assert share >= 0.9 - 2 * np.sqrt(0.09 / 300)
    assert mean or share <= 0.97


def test_gaussian_threshold_is_the_stated_formula():
    image = np.zeros((8, 8))
    options = {"noise": Gaussian(2), "windows": (4,), "threshold": 3}
    assert check(image, image + 1.5 * 1.2, **options).violation == pytest.approx(0.2)


def test_truth_passes_although_light_comes_from_outside_the_frame(rng):
    drawn = scene("spots", peak=3000)
    verdicts = [
        check(rng.poisson(drawn.expected), drawn.truth, PSF, noise=Poisson()) for _ in range(30)
    ]
    assert np.mean([verdict.consistent for verdict in verdicts]) >= 0.85


def test_false_and_erased_spots_are_found_with_their_signs():
    drawn = scene("spots", (96, 96), 80)
    interior = np.pad(np.ones((66, 66), bool), 15)
    true = np.unravel_index(np.argmax(drawn.truth * interior), interior.shape)
    false = np.unravel_index(
        np.argmin(ndimage.uniform_filter(drawn.truth, 15) + 1e9 * ~interior), interior.shape
    )
    forged = drawn.truth.copy()
    forged[false] += 300
    forged[true[0] - 2 : true[0] + 3, true[1] - 2 : true[1] + 3] = 0
    verdict = check(drawn.raw, forged, PSF)
    assert not verdict.consistent
    assert verdict.map[true] < 0 < verdict.map[false]
    assert np.mean(verdict.map != 0) < 0.3


def test_scale_is_fitted_on_request():
    drawn = scene()
    assert not check(drawn.raw, drawn.truth / 50, PSF).consistent
    verdict = check(drawn.raw, drawn.truth / 50, PSF, fit_scale=True)
    assert verdict.consistent
    assert verdict.scale == pytest.approx(50, rel=0.02)


@pytest.mark.parametrize("restored", [np.ones((4, 4)), np.full((48, 56), np.nan)])
def test_unusable_restoration_is_refused(restored):
    with pytest.raises(smre_gpu.InputError, match="restored image"):
        check(scene().raw, restored)


@pytest.mark.parametrize("peak", [0.5, 20, 2000])
@pytest.mark.parametrize("name", ["filaments", "spots", "cells"])
def test_counts_gain_and_sigma_are_recognised(name, peak, rng):
    drawn = scene(name, (200, 200), peak)
    assert noise_of(drawn.raw).noise == Poisson()
    scaled = noise_of(drawn.raw * 3.7 + 100).noise
    assert (scaled.gain, scaled.offset) == (3.7, pytest.approx(100, abs=0.02 * peak))
    sigma = np.sqrt(peak) / 3
    assert noise_of(rng.normal(drawn.expected + 10 * sigma, sigma)).noise.sigma == pytest.approx(
        sigma, rel=0.1
    )
    if peak > 1:
        camera = noise_of(np.rint(rng.normal(2.3 * drawn.raw + 100, 1.5)))
        assert (camera.noise.gain, camera.validity) == (pytest.approx(2.3, rel=0.1), "approximate")


def test_flat_rounded_gaussian_noise_is_not_taken_for_counts(rng):
    assert noise_of(np.rint(rng.normal(500, 4, (100, 100)))).noise.sigma == pytest.approx(
        4, rel=0.1
    )


@pytest.mark.parametrize(
    "spoil", [lambda x: ndimage.gaussian_filter(x, 0.7), lambda x: ndimage.zoom(x, 1.5, order=1)]
)
def test_smoothed_or_resampled_noise_voids_the_statement(spoil):
    result = smre_gpu.deconvolve(spoil(scene(shape=(80, 80)).raw.astype(float)), PSF, max_iter=10)
    assert result.validity == "void"
    assert any("correlated" in note for note in result.notes)


@needs_shared
@pytest.mark.parametrize(
    "name",
    [
        "actin_axon_1",
        "actin_axon_3",
        "actin_dendrite",
        "tubulin_small",
        "qdots_a",
        "membrane_3d_sted",
        "tubulin_cos7_leica",
    ],
)
def test_real_files_are_counts_or_are_noticed(name):
    with open_images(SHARED / "sted" / f"{name}.tif") as contents:
        finding = noise_of(
            contents.series[0].volume()[-4:] if "3d" in name else contents.series[0].volume()
        )
    assert ((finding.noise, finding.validity) == (Poisson(), "exact")) == ("leica" not in name)
