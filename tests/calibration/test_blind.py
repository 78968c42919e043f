"""The PSF and the background are found in the image itself."""

import numpy as np
import pytest
from scipy import ndimage, signal

from benchmarks.common import expose, psnr
from benchmarks.guessing import SOFT_KINDS, soft_scene
from benchmarks.invention import lattice, spots_at
from smre_gpu import deconvolve
from smre_gpu.psf import from_fwhm
from smre_gpu.simulate import simulate
from tests.support import PSF, PSF_3D, distance, warns


@pytest.mark.parametrize("width", [3, 5])
def test_estimated_psf_is_near_the_true_one_and_can_be_given_back(width):
    drawn = simulate("filaments", (144, 144), from_fwhm(width), peak=60, seed=6)
    result = deconvolve(drawn.raw)
    assert 0.6 * width < result.fwhm[-1] < 1.15 * width
    assert psnr(result.image, drawn.truth) > psnr(drawn.raw, drawn.truth) + 1
    assert distance(deconvolve(drawn.raw, result.psf).image, result.image) < 1e-4


@pytest.mark.parametrize(("width", "profile"), [(3.5, "mixed"), (7, "gaussian"), (11, "gaussian")])
def test_wide_and_narrow_foci_are_found_with_and_without_a_skirt(width, profile):
    raw = simulate("rings", (224, 224), from_fwhm(width, profile=profile), seed=3).raw
    result = deconvolve(raw, max_iter=5)
    found = result.fwhm_estimate
    assert found.value == pytest.approx(width, rel=0.25)
    assert found.low < width < found.high
    assert found.low < result.fwhm[-1] < found.value
    assert result.psf_source == {"lateral": "image", "skirt": "image"}
    assert (result.skirt > 0.2) == (profile == "mixed")


def test_the_axial_width_is_found():
    raw = simulate("spots", (16, 80, 80), from_fwhm((3, 4, 4)), seed=3).raw
    assert deconvolve(raw, max_iter=5).fwhm[0] == pytest.approx(3, rel=1 / 3)


def test_a_smooth_cloud_is_not_sharpened(rng):
    field = ndimage.gaussian_filter(rng.normal(size=(160, 160)), 5)
    truth = 15 * np.exp(0.6 * field / field.std())
    raw = expose(truth, from_fwhm(3), rng)
    result = deconvolve(raw)
    assert warns(result, "give `fwhm`, `psf` or a `microscope`")
    assert psnr(result.image, truth) > psnr(raw, truth) + 3


def test_a_given_width_gets_no_skirt_that_the_image_lacks():
    raw = simulate("spots", (128, 128), from_fwhm(4, profile="gaussian"), peak=500, seed=3).raw
    result = deconvolve(raw, fwhm=4)
    assert result.consistent
    assert result.skirt <= 0.1
    assert result.psf_source == {"lateral": "given", "skirt": "image"}


def test_an_empty_image_cannot_tell_its_psf(rng):
    result = deconvolve(rng.poisson(7, (64, 64)))
    assert warns(result, "cannot tell")
    assert result.image.std() < 0.25 * np.sqrt(7)


def test_flat_background_under_a_sparse_scene_is_found(rng):
    expected = simulate("spots", (128, 128), PSF, peak=60, floor=0, seed=2).expected
    result = deconvolve(rng.poisson(expected + 6), PSF, background="auto")
    assert result.background == pytest.approx(6, rel=0.1)


@pytest.mark.parametrize("blinking", [0, 4])
def test_blinking_emitters_do_not_narrow_the_estimate(blinking, rng):
    shape, psf, expected = (160, 160), from_fwhm(5), 2.0
    for k, place in enumerate(lattice(160, 32, rng)):
        light = signal.fftconvolve(spots_at(shape, place[None], np.array([2500]), 0.4), psf, "same")
        expected += light * (rng.random((160, 1)) > 0.4 if k < blinking else 1)
    assert 0.8 * 5 < deconvolve(rng.poisson(expected), max_iter=5).fwhm_estimate.value < 1.2 * 5


def test_large_spots_do_not_widen_the_estimate_where_small_ones_show(rng):
    shape, places = (192, 192), lattice(192, 48, rng)
    large = spots_at(shape, places, np.full(len(places), 3000), 2.2)
    small = spots_at(shape, places[:9] + 20, np.full(9, 500), 0.5)
    assert deconvolve(expose(2 + large + small, from_fwhm(2.5), rng), max_iter=5).fwhm[-1] < 3


@pytest.mark.parametrize("pixel_size", [None, "20nm"])
@pytest.mark.parametrize("kind", SOFT_KINDS)
@pytest.mark.parametrize(("size", "peak"), [(160, 100), (240, 20), (400, 200)])
def test_soft_objects_are_not_taken_for_blur(kind, size, peak, pixel_size, rng):
    psf = from_fwhm(3.2)
    truth = soft_scene(kind, size, psf, peak, rng, 160)
    result = deconvolve(raw := expose(truth, psf, rng), pixel_size=pixel_size)
    assert psnr(result.image, truth) > psnr(raw, truth) + 0.5
    assert result.image.max() < 1.4 * truth.max()


@pytest.mark.parametrize("glow", [200, 1000])
def test_faint_detail_on_a_bright_glow_is_not_restored_with_the_glows_width(glow, rng):
    broad = glow * np.exp(-np.sum((np.indices((128, 128)) - 60) ** 2, axis=0) / 1800)
    truth = broad + simulate("filaments", (128, 128), PSF, peak=30, seed=2).truth
    result = deconvolve(raw := expose(truth, PSF, rng))
    assert psnr(result.image, truth) > psnr(raw, truth) + 2


def test_the_true_psf_is_not_blamed_on_a_specimen_that_runs_along_z(rng):
    points = np.zeros((6, 96, 96))
    points[:, 16::32, 16::32] = 1000
    raw = rng.poisson(ndimage.convolve(points, PSF_3D) + 30)
    assert deconvolve(raw, PSF_3D).consistent
    assert deconvolve(raw, max_iter=1).fwhm_estimate.value == pytest.approx(3, rel=0.25)


def test_the_interval_holds_on_even_filaments_thinner_than_the_psf(rng):
    """Thicker ones under a narrower PSF look just the same."""
    (y, x), ends = np.indices((160, 160)) - 80, []
    for thickness in np.linspace(0.8, 2.6, 40):
        angles, offsets = rng.uniform(0, np.pi, (8, 1, 1)), rng.uniform(-60, 60, (8, 1, 1))
        across = (y * np.cos(angles) - x * np.sin(angles) - offsets) / np.hypot(3.07, thickness)
        counts = rng.poisson(1 + 35 * np.sum(2 ** (-4 * across**2), axis=0))
        found = deconvolve(counts, pixel_size="20nm").fwhm_estimate
        ends.append((found.low, found.high))
    assert np.mean([low < 3 < high for low, high in ends]) >= 0.8
