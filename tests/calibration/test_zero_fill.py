"""Zeros that were filled in, and zeros that were measured."""

import numpy as np
import pytest
from scipy import ndimage

from smre_gpu import deconvolve
from smre_gpu.calibration.zero_fill import zero_filled
from smre_gpu.simulate import simulate
from tests.support import PSF, PSF_3D, scene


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


def test_planes_of_a_stopped_scan_leave_no_rim():
    raw = scene("cells", (9, 40, 44), 30).raw + np.random.default_rng(1).poisson(4, (9, 40, 44))
    stopped = deconvolve(raw * (np.arange(9) < 7)[:, None, None], PSF_3D).image
    clean = deconvolve(raw, PSF_3D).image
    np.testing.assert_allclose(*(a[3:7].mean(axis=(1, 2)) for a in (stopped, clean)), rtol=0.15)
    assert not stopped[7:].any()


def test_dark_parts_of_a_dim_image_are_measured_zeros():
    raw = simulate("spots", (96, 96), PSF, peak=3, floor=0, seed=3).raw
    assert not any("not measured" in note for note in deconvolve(raw, PSF).notes)


def test_a_line_on_which_a_molecule_blinked_borders_no_fill(rng):
    image = rng.poisson(0.15, (64, 64))
    image[30, 16:40], image[31, 16:40:2], image[26:30, 16:40] = 5, 1, 0
    assert zero_filled(image) is None
