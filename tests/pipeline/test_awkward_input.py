"""Awkward pixels, shapes and PSFs."""

import numpy as np
import pytest
from scipy import ndimage

import smre_gpu
from smre_gpu import deconvolve
from smre_gpu.simulate import simulate
from tests.support import PSF, PSF_3D, distance, scene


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


def test_flat_psf_restores_a_stack_plane_by_plane():
    stack = np.stack([scene(seed=seed).raw for seed in range(3)])
    result = deconvolve(stack, PSF)
    alone = deconvolve(stack[1], PSF, strength=result.strength, regularizer=result.regularizer)
    assert distance(result.image[1], alone.image) < 0.01
    assert any("plane by plane" in note for note in result.notes)
