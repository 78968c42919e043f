"""The noise model is read off the image."""

import numpy as np
import pytest
from scipy import ndimage

import smre_gpu
from smre_gpu import Poisson
from smre_gpu.calibration.noise.estimate import estimate_noise
from smre_gpu.io.reading import open_images
from tests.support import PSF, SHARED, needs_shared, scene


def noise_of(image):
    return estimate_noise(np.asarray(image, float)[None], blurred=True)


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
