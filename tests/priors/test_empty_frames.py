"""A negative control stays empty, and what is really in one is drawn."""

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.common import expose, flickering
from benchmarks.finishing import in_tiles
from benchmarks.invention import lattice, spots_at
from benchmarks.shapes import PSF
from smre_gpu import deconvolve
from smre_gpu.restore.engine import EVEN
from smre_gpu.statistics.evenness import even_level


@pytest.mark.parametrize("level", [0.002, 0.3, 40])
def test_noise_alone_is_drawn_even(level, rng):
    raw = rng.poisson(level, (200, 200))
    result = deconvolve(raw, PSF)
    assert EVEN in result.notes
    assert result.image == pytest.approx(raw.mean(), rel=1e-4)


@pytest.mark.parametrize("level", [0.002, 0.3])
def test_noise_alone_is_drawn_even_in_tiles_too(level, rng):
    raw = rng.poisson(level, (700, 700))
    tiled = in_tiles(raw, deconvolve(raw, PSF))
    assert np.ptp(tiled) == 0
    assert tiled.mean() == pytest.approx(raw.mean(), rel=0.1)


def test_a_spot_that_the_sample_misses_is_still_drawn_in_its_tile(rng):
    raw = expose(0.05 + spots_at((700, 700), np.array([[108, 108]]), [100]), PSF, rng)
    tiled = in_tiles(raw, deconvolve(raw, PSF))
    assert tiled[104:113, 104:113].sum() > 50
    assert np.ptp(tiled[-100:, -100:]) == 0


def test_flicker_and_gaussian_noise_are_no_structure(rng):
    for raw in (flickering(np.full((160, 160), 9.0), 4, 1, rng), rng.normal(5, 2, (160, 160))):
        assert np.ptp(deconvolve(raw, PSF).image) == 0


@pytest.mark.parametrize("poisson", [True, False])
def test_noise_is_seldom_taken_for_structure(poisson, rng):
    levels = np.geomspace(0.01, 100, 60)
    frames = (rng.poisson(k, (96, 96)) if poisson else rng.normal(k, 1, (96, 96)) for k in levels)
    assert sum(even_level(frame.astype("f4"), poisson, None) is None for frame in frames) <= 4


def test_faint_texture_is_not_even(rng):
    texture = ndimage.gaussian_filter(rng.normal(size=(200, 200)), 3)
    raw = rng.poisson(5 + 0.3 * texture / texture.std())
    assert even_level(raw.astype("f4"), True, None) is None


@pytest.mark.parametrize("level", [0.002, 0.05])
def test_faint_spots_are_still_drawn(level, rng):
    places = lattice(200, 100, rng)
    image = deconvolve(
        expose(level + spots_at((200, 200), places, np.full(4, 30)), PSF, rng), PSF
    ).image
    assert np.all(ndimage.maximum_filter(image, 7)[tuple(places.astype(int).T)] > 3 * image.mean())
