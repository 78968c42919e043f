"""What is found in the image itself: the PSF, the background and the faults of the scan."""

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.common import psnr
from smre_gpu import deconvolve
from smre_gpu.psf import from_fwhm
from smre_gpu.simulate import simulate
from tests.support import PSF, PSF_3D, distance, scene


def warns(result, word):
    return any(word in warning for warning in result.warnings)


@pytest.mark.parametrize("width", [3, 5])
def test_estimated_psf_is_near_the_true_one_and_can_be_given_back(width):
    drawn = simulate("filaments", (144, 144), from_fwhm(width), peak=60, seed=6)
    result = deconvolve(drawn.raw)
    assert 0.6 * width < result.fwhm[-1] < 1.15 * width
    assert psnr(result.image, drawn.truth) > psnr(drawn.raw, drawn.truth) + 1
    assert distance(deconvolve(drawn.raw, result.psf).image, result.image) < 1e-4


def test_an_empty_image_cannot_tell_its_psf(rng):
    result = deconvolve(rng.poisson(7, (64, 64)))
    assert warns(result, "cannot tell")
    assert result.image.std() < 0.25 * np.sqrt(7)


def test_flat_background_under_a_sparse_scene_is_found(rng):
    expected = simulate("spots", (128, 128), PSF, peak=60, floor=0, seed=2).expected
    result = deconvolve(rng.poisson(expected + 6), PSF, background="auto")
    assert result.background == pytest.approx(6, rel=0.1)


@pytest.mark.parametrize("shift", [-3, 2])
def test_shifted_lines_are_named_and_undone(shift):
    drawn = scene("filaments", (90, 120), 40, seed=8)
    faulty = drawn.raw.copy()
    faulty[1::2] = np.roll(faulty[1::2], shift, axis=1)
    clean = deconvolve(drawn.raw, PSF)
    assert warns(deconvolve(faulty, PSF), "--correct")
    assert not clean.warnings
    mended, inner = deconvolve(faulty, PSF, correct=("lines",)).image, np.s_[8:-8, 8:-8]
    best = max(psnr(np.roll(mended, k, 1)[inner], drawn.truth[inner]) for k in range(-3, 4))
    assert best > psnr(clean.image[inner], drawn.truth[inner]) - 0.5


def test_jitter_between_planes_is_named_and_lessened(rng):
    drawn = simulate("mixed", (8, 120, 120), from_fwhm((3, 3, 3)), peak=60, seed=5)
    psf = from_fwhm((3, 3, 3))
    faulty = np.stack([np.roll(plane, rng.integers(-3, 4, 2), (0, 1)) for plane in drawn.raw])
    untreated = deconvolve(faulty, psf)
    assert warns(untreated, "drift")
    mended, inner = deconvolve(faulty, psf, correct=("drift",)).image, np.s_[:, 8:-8, 8:-8]
    shifts = [(y, x) for y in range(-4, 5) for x in range(-4, 5)]
    best = max(psnr(np.roll(mended, k, (1, 2))[inner], drawn.truth[inner]) for k in shifts)
    assert best > psnr(untreated.image[inner], drawn.truth[inner]) + 0.5


def test_bleaching_is_named_and_undone(rng):
    plane = scene("cells", (40, 40), 80).expected
    faulty = rng.poisson(plane * np.geomspace(1, 0.1, 10)[:, None, None])
    assert warns(deconvolve(faulty, PSF_3D), "bleaching")
    totals = deconvolve(faulty, PSF_3D, correct=("bleaching",)).image.sum(axis=(1, 2))
    assert totals[1:-1].max() < 1.15 * totals[1:-1].min()


def test_clipped_black_level_is_told_from_true_zeros(rng):
    expected = scene("cells", (128, 128), 20).expected
    analog = rng.normal(12 * rng.poisson(expected), 9)
    clipped = np.maximum(np.rint(analog - np.quantile(analog, 0.3)), 0).astype("u2")
    assert warns(deconvolve(clipped, PSF), "clipped")
    assert not warns(deconvolve(rng.poisson(expected / 10), PSF), "clipped")


def test_dead_time_lowers_the_validity(rng):
    expected = scene("cells", (160, 160), 60).expected
    counted = rng.binomial(70, -np.expm1(-expected / 70))
    assert deconvolve(counted, PSF).validity != "exact"
    assert deconvolve(rng.poisson(expected), PSF).validity == "exact"


@pytest.mark.parametrize("fill", [np.s_[-20:], np.s_[:, 40:46], np.s_[:30, :36]], ids=str)
def test_zero_fill_leaves_no_rim(fill):
    raw = scene("cells", (80, 88), 40).raw + np.random.default_rng(1).poisson(6, (80, 88))
    filled = raw.copy()
    filled[fill] = 0
    result, clean = deconvolve(filled, PSF), deconvolve(raw, PSF).image
    outside = np.ones(raw.shape, bool)
    outside[fill] = False
    depth = ndimage.distance_transform_cdt(outside)
    for layer in range(1, 5):
        assert result.image[depth == layer].mean() == pytest.approx(
            clean[depth == layer].mean(), rel=0.15
        )
    assert any("not measured" in note for note in result.notes)


def test_dark_parts_of_a_dim_image_are_measured_zeros():
    raw = simulate("spots", (96, 96), PSF, peak=3, floor=0, seed=3).raw
    assert not any("not measured" in note for note in deconvolve(raw, PSF).notes)
