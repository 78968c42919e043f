"""Neighbouring frames of a movie help each other, where they show the same."""

import tracemalloc
from functools import partial

import numpy as np
import pytest
import tifffile

import smre_gpu
from benchmarks.common import psnr
from benchmarks.movies import PSF, added_light, dimmed, exposed, gain, moving, restored
from smre_gpu.backend.movies import MovieKernels
from smre_gpu.physics.model import ImagingModel
from smre_gpu.physics.observation import Observation
from smre_gpu.priors.learned.proposal import Proposer
from smre_gpu.priors.movies import motion, pyramid
from smre_gpu.simulate import simulate
from tests.support import PSF_3D, distance, record, scene

TRUTH = dimmed(simulate("mixed", (96, 96), PSF, seed=3).truth)


def test_a_shift_is_found(rng):
    wide = simulate("spots", (140, 140), PSF, peak=20).expected
    own, other = (
        pyramid(MovieKernels(np), rng.poisson(part[None]).astype("f4"), True)
        for part in (wide[8:136, 8:136], wide[3:131, 11:139])
    )
    assert np.median(motion(MovieKernels(np), own, other), axis=(1, 2, 3)) == pytest.approx(
        [5, -3], abs=0.3
    )


@pytest.mark.parametrize(("speed", "least"), [(0.5, 1), (2, 0.6)])
def test_a_moving_specimen_gains(speed, least, rng):
    assert gain(moving(TRUTH, speed, 7, rng), rng) > least


def test_unrelated_frames_lose_nothing(rng):
    frames = [dimmed(simulate("mixed", (96, 96), PSF, seed=k).truth) for k in range(5)]
    assert gain(np.array(frames), rng) > -0.2


def test_a_flash_stays_in_its_frame(rng):
    shares = np.mean([added_light(TRUTH, np.arange(5) == 2, rng) for _ in range(3)], axis=0)
    assert shares[2] > 0.85
    assert max(shares[1], shares[3]) < 0.06


def test_each_frame_is_held_to_its_own_counts(rng):
    movie = exposed(moving(TRUTH, 1, 5, rng) * np.geomspace(2, 0.7, 5)[:, None, None], rng)
    result = restored(movie, True)
    assert smre_gpu.check(movie, result, axes="TYX").consistent
    assert result.fitted.sum(axis=(1, 2)) == pytest.approx(movie.sum(axis=(1, 2)), rel=0.02)


def test_the_result_does_not_depend_on_the_cut(rng):
    movie = exposed(moving(TRUTH, 1, 8, rng), rng)
    whole = restored(movie, True).image
    assert distance(restored(movie, True, time="3:5").image, whole[3:5]) < 1e-4


def test_tiles_agree_with_the_whole(rng):
    movie = exposed(moving(dimmed(simulate("mixed", (80, 400), PSF).truth), 1, 3, rng), rng)
    tiled = restored(movie, True, memory="5.5MB")
    assert any("tiles" in note for note in tiled.notes)
    assert distance(tiled.image, restored(movie, True).image) < 0.01


def test_stacks_with_channels_and_gaussian_noise(rng):
    drawn = scene("filaments", (6, 40, 40), 8)
    movie = np.stack(
        [rng.poisson(drawn.expected, (4, 6, 40, 40)), rng.normal(drawn.expected, 3, (4, 6, 40, 40))]
    )
    pooled, alone = (
        smre_gpu.deconvolve(movie, PSF_3D, axes="CTZYX", across_time=flag).image
        for flag in (True, False)
    )
    for better, worse in zip(pooled, alone, strict=True):
        assert psnr(better, drawn.truth) > psnr(worse, drawn.truth) + 0.7


def test_the_hint_the_record_and_the_methods(smre, rng):
    movie = exposed(moving(TRUTH, 0.5, 4, rng), rng).astype("u2")
    tifffile.imwrite("movie.tif", movie, imagej=True, metadata={"axes": "TYX"})
    command = "deconvolve", "movie.tif", "--fwhm", "3.5px", "-o", "out.tif"
    assert "--across-time would" in smre(*command)
    assert "--overwrite" in smre(*command, "--across-time", status=1)
    assert "--across-time would" not in smre(*command, "--across-time", "--overwrite")
    described = record("out.json")
    assert described["settings"]["across_time"] is True
    assert "up to 4 frames" in described["methods"][0]
    assert any("up to 4 frames" in note for note in described["results"][0]["notes"])


@pytest.mark.parametrize(
    ("axes", "frames", "options", "cause"),
    [
        ("ZYX", 3, {}, "no time axis"),
        ("TYX", 1, {}, "one frame"),
        ("TYX", 3, {"regularizer": "tv"}, "learned prior"),
    ],
)
def test_what_cannot_be_pooled_is_refused(axes, frames, options, cause):
    with pytest.raises(smre_gpu.InputError, match=cause):
        smre_gpu.deconvolve(np.ones((frames, 32, 32)), PSF, axes=axes, across_time=True, **options)


@pytest.mark.slow
def test_dask_gives_the_same_movie(smre, rng):
    movie = exposed(moving(TRUTH, 1, 3, rng), rng).astype("u2")
    tifffile.imwrite("movie.tif", movie, imagej=True, metadata={"axes": "TYX"})
    smre("deconvolve", "movie.tif", "--fwhm", "3px", "--across-time", "--workers", 1, "-o", "a.tif")
    here = smre_gpu.deconvolve(movie, fwhm=3, axes="TYX", across_time=True).image
    assert distance(tifffile.imread("a.tif"), here) < 1e-4


def test_the_memory_limit_covers_the_pooling(rng):
    movie = rng.poisson([np.tile(TRUTH, (8, 8))[:640, :640] + 1] * 7).astype("u2")
    restore = partial(smre_gpu.deconvolve, movie, PSF, axes="TYX", across_time=True, time="3:4")
    whole = restore().image
    tracemalloc.start()
    tiled = restore(memory=90_000_000).image
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 90_000_000
    assert distance(tiled, whole) < 0.01


def test_a_place_where_fewer_frames_are_pooled_leaves_no_mark():
    frames, level = np.full((1, 96, 96), 7, np.float32), 0.3
    frames[:, 40:50, 40:50] = 1
    model = ImagingModel.of(PSF, frames.shape[1:], boundary="periodic")
    even = Observation(0 * frames + level, model, pooled=0 * frames + level, frames=frames)
    drawn = Proposer("periodic", (1, 1, 1)).propose(even.for_the_network())
    assert drawn.max() < 1.2 * drawn.min()


@pytest.mark.parametrize("peak", [2, 8])
def test_a_frame_that_the_shutter_left_dark_gets_nothing_of_its_neighbours(peak, rng):
    expected = np.tile(0.1 + scene("filaments", (96, 96), peak).expected, (7, 1, 1))
    expected[3] = 0.1
    assert restored(rng.poisson(expected), True, time=3).image.max() < 0.12
