"""Why the data reject a result."""

import numpy as np
import pytest
from scipy import ndimage

import smre_gpu
from smre_gpu import deconvolve
from tests.support import PSF, PSF_3D, distance, scene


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


@pytest.mark.parametrize("level", [1, 30])
def test_the_true_psf_is_not_blamed_where_the_background_is_all_there_is(level, rng):
    points = np.zeros((6, 96, 96))
    points[3, 16::32, 16::32] = 1000
    raw = rng.poisson(ndimage.convolve(points, PSF_3D) + level)
    assert deconvolve(raw, PSF_3D, background=level).consistent
