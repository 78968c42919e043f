"""The compiled passes over a sample, against NumPy and SciPy."""

import numpy as np
import pytest
from scipy import ndimage, signal

from smre_gpu.calibration.noise import samples

SHAPES = [(1, 1, 1), (2, 1, 30), (2, 30, 1), (3, 29, 37)]


def with_gaps(rng, values):
    return np.where(rng.random(values.shape) < 0.01, np.nan, values)


@pytest.mark.parametrize("lengths", [(1, 1), (7, 7), (3, 13), (25, 1), (14, 15)])
def test_a_filter_is_scipys_where_it_fits(rng, lengths):
    planes, (down, across) = rng.normal(size=(3, 29, 37)), (rng.normal(size=n) for n in lengths)
    planes[1, 3, 4] = np.nan
    wanted = signal.correlate(planes - 0.5, np.outer(down, across)[None], "valid", "direct")
    np.testing.assert_allclose(samples.filtered(planes, down, across, 0.5), wanted, atol=1e-12)


@pytest.mark.parametrize("scale", [1, 0.5, -1, 20_000])
def test_sorting_and_binning_are_numpys(rng, scale):
    values = with_gaps(rng, scale * rng.poisson(4, 5000))
    known, order = samples.finite(values), samples.ascending(values)
    np.testing.assert_array_equal(order, np.argsort(values, kind="stable")[: len(known)])
    np.testing.assert_array_equal(samples.distinct(known), np.unique(known))
    for share in (0, 0.37, 0.5, 1):
        assert samples.quantile(known, share) == pytest.approx(np.quantile(known, share))
    bins = np.array_split(order, 7)
    for places, (found,) in zip(bins, samples.in_bins((values,), bins), strict=True):
        np.testing.assert_array_equal(found, values[np.sort(places)])


@pytest.mark.parametrize("length", [1, 2, 8])
@pytest.mark.parametrize("height", [5, 16, 29])
def test_band_sums_add_up_their_windows(rng, length, height):
    values = with_gaps(rng, rng.normal(size=(2, height, 37)))
    windows = np.lib.stride_tricks.sliding_window_view(np.nan_to_num(values), length, 2)
    squares = windows[:, :, :: max(length // 2, 1)].sum(axis=3) ** 2
    wanted = np.add.reduceat(squares, 8 * np.arange(max(height // 8, 1)), 1)
    np.testing.assert_allclose(samples.band_sums(values, 8, length, 2), wanted)


@pytest.mark.parametrize("mean", [0.2, 20])
@pytest.mark.parametrize("shape", SHAPES)
def test_spikes_stand_out_from_all_of_their_neighbours(rng, shape, mean):
    planes = with_gaps(rng, 3.0 + rng.poisson(mean, shape) + 900 * (rng.random(shape) < 0.1))
    above = np.nan_to_num(planes - np.nanmin(planes))
    ring = np.array([[[1, 1, 1], [1, 0, 1], [1, 1, 1]]])
    around = ndimage.maximum_filter(above, footprint=ring, mode="constant")
    usual = np.median(above) or above.min(where=above > 0, initial=np.inf)
    wanted = above > 4 * around + 10 * usual
    assert wanted.any() or planes.size == 1
    np.testing.assert_array_equal(samples.spikes(planes, 10.0), wanted)
