"""The truth passes at the stated confidence."""

import numpy as np
import pytest

from benchmarks.confidence import coverage
from smre_gpu import Gaussian, check


@pytest.mark.parametrize("mean", [0.05, 3, 1000, None])
@pytest.mark.parametrize("shape", [(40, 48), (8, 16, 18)])
@pytest.mark.slow
def test_truth_passes_at_the_stated_confidence(shape, mean):
    share = coverage(shape, mean, draws=300)
    assert share >= 0.9 - 2 * np.sqrt(0.09 / 300)
    assert mean or share <= 0.97


def test_gaussian_threshold_is_the_stated_formula():
    image = np.zeros((8, 8))
    options = {"noise": Gaussian(2), "windows": (4,), "threshold": 3}
    assert check(image, image + 1.5 * 1.2, **options).violation == pytest.approx(0.2)
