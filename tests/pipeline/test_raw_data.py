"""What the raw data prove by themselves."""

import numpy as np
import pytest
from scipy import ndimage

import smre_gpu
from tests.support import PSF, scene


@pytest.mark.parametrize("level", [0.3, 200])
def test_slopes_and_steps_show_no_evidence(level, rng):
    along = np.indices((64, 64)).sum(axis=0)
    fields = (level * (1 + along / 128), level * (1 + (along > 60))) * 15
    marked = [smre_gpu.evidence(rng.poisson(field), noise="poisson").map.any() for field in fields]
    assert np.mean(marked) <= 0.1


def test_a_spot_is_marked_where_it_is(rng):
    truth = np.full((64, 64), 3.0)
    truth[20, 41] += 250
    found = smre_gpu.evidence(rng.poisson(ndimage.convolve(truth, PSF))).map
    assert found[20, 41] > 0
    assert not found[36:].any()


def test_resolution_improves_with_light_and_refuses_a_smoothed_image():
    dim, bright = (scene("filaments", (160, 160), peak).raw for peak in (4, 400))
    assert 2 < smre_gpu.resolution(bright) < smre_gpu.resolution(dim) < 20
    assert smre_gpu.resolution(dim, spacing=(20, 20)) == pytest.approx(
        20 * smre_gpu.resolution(dim)
    )
    with pytest.raises(smre_gpu.InputError, match="raw image"):
        smre_gpu.resolution(ndimage.gaussian_filter(bright * 1.0, 1))
