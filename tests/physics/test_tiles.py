"""Tiles give what the whole image gives."""

import numpy as np
import pytest

from smre_gpu import deconvolve
from tests.support import PSF, PSF_3D, distance, scene


@pytest.mark.parametrize(
    ("shape", "memory", "options"),
    [
        ((240, 260), "6MB", {}),
        ((60, 420), "2.6MB", {"estimate": "conservative"}),
        ((240, 260), "6MB", {"regularizer": "steered"}),
        ((8, 40, 200), "24MB", {"spacing": (10, 1, 1), "tol": 1e-3, "regularizer": "steered"}),
        ((8, 40, 400), "24MB", {"spacing": (10, 1, 1)}),
    ],
)
def test_tiles_match_the_whole_and_leave_no_seams(shape, memory, options):
    raw, psf = scene("mixed", shape).raw, PSF if len(shape) == 2 else PSF_3D
    whole, tiled = deconvolve(raw, psf, **options), deconvolve(raw, psf, memory=memory, **options)
    assert any("tiles" in note for note in tiled.notes)
    assert (tiled.strength, tiled.threshold) == (whole.strength, whole.threshold)
    assert distance(tiled.image, whole.image) < 0.01
    # A seam would be a column where the difference jumps by more than the solver's tolerance.
    jumps = np.diff(tiled.image - whole.image).reshape(-1, shape[-1] - 1)
    if whole.regularizer.name == "learned":
        jumps = jumps[:, 16:-16]  # no seam lies here, where its guess past the frame counts
    assert np.sqrt(np.mean(jumps**2, axis=0)).max() < 0.005 * np.sqrt(np.mean(whole.image**2))
