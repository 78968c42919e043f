"""Detectors that do not count as they should."""

import numpy as np

from smre_gpu import deconvolve
from tests.support import PSF, scene, warns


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
