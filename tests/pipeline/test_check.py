"""Testing any restoration."""

import numpy as np
import pytest
from scipy import ndimage

import smre_gpu
from smre_gpu import Poisson, check
from tests.support import PSF, scene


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


@pytest.mark.parametrize("background", [4, "auto", np.linspace(2, 6, 56)])
def test_a_result_is_checked_with_its_own_background(background, rng):
    raw = rng.poisson(
        scene("spots", (48, 56)).expected + (background if np.ndim(background) else 4)
    )
    result = smre_gpu.deconvolve(raw, PSF, background=background)
    assert smre_gpu.check(raw, result).consistent
    assert not smre_gpu.check(raw, result, background=0).consistent


def test_a_result_in_16_bits_is_checked_in_its_own_units(smre, raw):
    smre("deconvolve", "raw.tif", "--psf", "psf.tif", "--output-type", "uint16", "-o", "out.tif")
    assert smre_gpu.check("raw.tif", "out.tif", microscope="out.json").consistent
