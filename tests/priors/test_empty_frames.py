"""A negative control stays empty, and what is really in one is drawn."""

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.common import expose, flickering
from benchmarks.finishing import in_tiles
from benchmarks.invention import lattice, spots_at
from benchmarks.shapes import PSF
from smre_gpu import deconvolve
from smre_gpu.pipeline.engine import EVEN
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


def sloping(shape, level):
    return level * np.broadcast_to(np.linspace(0.4, 1.6, shape[-1]), shape)


@pytest.mark.parametrize(("level", "specimen"), [(0.05, 0), (5, 0), (0.1, 0.1)])
def test_noise_on_a_background_image_is_drawn_even(level, specimen, rng):
    background = sloping((200, 200), level)
    raw = rng.poisson(background + specimen)
    result = deconvolve(raw, PSF, background=background)
    assert EVEN in result.notes
    assert result.image == pytest.approx(max(np.mean(raw - background), 0), abs=1e-5)
    assert result.fitted == pytest.approx(background + result.image, abs=1e-5)


@pytest.mark.parametrize("column", [30, 170])
def test_a_spot_on_a_background_image_is_still_drawn(column, rng):
    background = sloping((200, 200), 0.1)
    raw = expose(spots_at((200, 200), np.array([[100, column]]), [40]), PSF, rng)
    image = deconvolve(raw + rng.poisson(background), PSF, background=background).image
    assert image[95:106, column - 5 : column + 6].sum() > 20


def test_a_fading_haze_is_drawn_even_where_bleaching_is_undone(rng):
    raw = rng.poisson(np.geomspace(2, 0.5, 8)[:, None, None], (8, 100, 100))
    result = deconvolve(raw, fwhm=(2, 3, 3), correct="bleaching")
    assert EVEN in result.notes
    assert result.image == pytest.approx(2, rel=0.03)


def test_tiles_are_even_with_a_background_image_and_bleaching(rng):
    background = sloping((500, 500), 0.5)
    raw = rng.poisson(np.array([2, 1.4, 1])[:, None, None] + background)
    result = deconvolve(
        raw, PSF, axes="TYX", background=background, correct="bleaching", memory=30_000_000
    )
    assert len(result.provenance.channels[0].plan.pieces()) > len(raw)
    assert np.ptp(result.image) == 0
    assert result.image.mean() == pytest.approx(2, rel=0.03)


def test_noise_on_a_background_image_is_seldom_taken_for_structure(rng):
    backgrounds = [sloping((96, 96), level) for level in np.geomspace(0.01, 100, 60)]
    levels = [even_level(rng.poisson(b).astype("f4"), True, None, None, b) for b in backgrounds]
    assert levels.count(None) <= 4


@pytest.mark.parametrize("level", [0.02, 5])
def test_an_empty_movie_is_drawn_even_across_time(level, rng):
    raw = rng.poisson(level, (6, 120, 120))
    image = deconvolve(raw, PSF, axes="TYX", across_time=True).image
    assert np.count_nonzero(np.ptp(image, axis=(1, 2))) <= 1


def test_spots_too_faint_for_one_frame_are_drawn_across_time(rng):
    places = lattice(120, 60, rng)
    mean = 1 + spots_at((120, 120), places, np.full(4, 22))
    raw = np.stack([expose(mean, PSF, rng) for _ in range(5)])
    assert EVEN in deconvolve(raw[2], PSF).notes
    image = deconvolve(raw, PSF, axes="TYX", across_time=True).image[2]
    assert np.mean(ndimage.maximum_filter(image, 7)[tuple(places.astype(int).T)]) > 1.3


def test_a_flash_in_an_empty_movie_is_drawn(rng):
    raw = rng.poisson(0.3, (5, 120, 120))
    # With the background in it, no rounding near zero decides how many random numbers are drawn.
    raw[2] = expose(0.3 + spots_at((120, 120), np.array([[60, 60]]), [60]), PSF, rng)
    image = deconvolve(raw, PSF, axes="TYX", across_time=True).image
    assert np.sum(image[2, 55:66, 55:66] - 0.3) > 30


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
