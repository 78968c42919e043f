"""A saturated pixel is a lower bound, and a recorded background has noise of its own."""

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.common import psnr
from smre_gpu import Gaussian, check, deconvolve
from tests.support import PSF, PSF_3D, distance, scene, warns


@pytest.mark.parametrize("name", ["spots", "membranes"])
def test_saturated_pixels_are_restored_better_than_if_they_were_missing(name):
    drawn = scene(name, (96, 96), 200)
    ceiling = int(np.percentile(drawn.raw, 98))
    clipped = np.minimum(drawn.raw, ceiling)
    result, masked = deconvolve(clipped, PSF), deconvolve(np.ma.masked_equal(clipped, ceiling), PSF)
    assert psnr(result.image, drawn.truth) > psnr(masked.image, drawn.truth) + 0.7
    assert result.consistent
    assert warns(result, "saturated")
    assert check(clipped, result).consistent
    assert check(clipped, drawn.truth, PSF).consistent
    assert not check(clipped, np.minimum(drawn.truth, 0.6 * ceiling), PSF).consistent


def test_spots_far_past_the_limit_do_not_become_rings(rng):
    points = np.zeros((96, 96))
    points[16::32, 16::32] = np.linspace(15_000, 45_000, 9).reshape(3, 3)
    truth = 2 + ndimage.gaussian_filter(points, 0.85)
    clipped = np.minimum(rng.poisson(ndimage.convolve(truth, PSF)), 255)
    result = deconvolve(clipped, PSF)
    assert np.all(
        result.image[points > 0] > 0.95 * ndimage.maximum_filter(result.image, 9)[points > 0]
    )
    assert check(clipped, result).consistent


def test_hot_pixels_at_the_limit_are_still_left_out():
    raw = scene("cells", (96, 96), 20).raw.astype(np.uint8)
    hot = raw.copy()
    hot[(20, 50, 70), (30, 60, 15)] = 255
    assert distance(deconvolve(hot, PSF).image, deconvolve(raw, PSF).image) < 0.02


@pytest.mark.parametrize("planes", [(), (6,)])
@pytest.mark.parametrize("level", [2, 30])
def test_a_recorded_glow_serves_as_well_as_the_exact_one(planes, level, rng):
    points, psf = np.zeros((*planes, 96, 96)), PSF_3D if planes else PSF
    points[(*[n // 2 for n in planes], np.s_[16::32], np.s_[16::32])] = 1000
    glow = level * np.exp(8 * ndimage.gaussian_filter(rng.normal(size=(96, 96)), 6))
    raw = rng.poisson(ndimage.convolve(points, psf) + glow)
    recorded, exact = (deconvolve(raw, psf, background=b) for b in (rng.poisson(glow), glow))
    np.testing.assert_array_equal(exact.background, np.broadcast_to(glow, raw.shape))
    assert (recorded.consistent, recorded.warnings) == (True, ())
    near = ndimage.maximum_filter(points > 0, 3)
    # One frame under a whole stack has the same error in every plane, which does not average out.
    most = 0.25 if planes else 0.05
    assert recorded.image[near].sum() == pytest.approx(exact.image[near].sum(), rel=most)


def test_the_truth_passes_over_a_recorded_background(rng):
    glow = 5 * np.exp(8 * ndimage.gaussian_filter(rng.normal(size=(64, 64)), 5))
    verdicts = [
        check(rng.poisson(glow + 0.5), np.full(glow.shape, 0.5), background=rng.poisson(glow))
        for _ in range(40)
    ]
    assert np.mean([verdict.consistent for verdict in verdicts]) >= 0.85


@pytest.mark.parametrize("shape", [(96, 96), (96, 1)])
def test_a_dark_frame_keeps_the_fixed_pattern_that_the_image_shares(shape, rng):
    pattern = np.broadcast_to(100 + rng.normal(0, 6, shape), (96, 96))
    raw, dark = rng.normal(pattern + scene("cells", (96, 96)).expected, 2), rng.normal(pattern, 2)
    used = deconvolve(raw, PSF, background=dark, noise=Gaussian(2)).background
    assert np.std(used - pattern) < (2 if shape[1] > 1 else 0.6)
