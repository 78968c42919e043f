"""Faults of the scan are undone where they are beyond doubt, and else named."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage, signal

import smre_gpu
from benchmarks.blind import tilted_filaments
from benchmarks.common import psnr
from smre_gpu import deconvolve
from smre_gpu.calibration.scan import find_alignment
from smre_gpu.calibration.scan.frames import find_frame_drift
from smre_gpu.calibration.scan.lines import Interlaced
from smre_gpu.psf import from_fwhm
from smre_gpu.simulate import simulate
from tests.support import PSF, PSF_3D, SHARED, distance, needs_shared, record, scene, warns

INNER = np.s_[..., 8:-8, 8:-8]


def with_shifted_lines(image, shift):
    faulty = image.copy()
    faulty[1::2] = np.roll(faulty[1::2], shift, axis=1)
    return faulty


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
@pytest.mark.parametrize("shift", [-3, 2])
def test_shifted_lines_are_undone_unasked(shift, turn):
    drawn = scene("filaments", (90, 120), 40, seed=8)
    faulty = turn(with_shifted_lines(drawn.raw, shift))
    clean, mended = (deconvolve(image, PSF) for image in (turn(drawn.raw), faulty))
    assert not mended.warnings
    assert f"offset of {abs(shift)} pixels between alternate" in mended.methods
    assert "alternate" not in clean.methods
    assert distance(mended.image[INNER], clean.image[INNER]) < 0.02
    assert smre_gpu.check(faulty, mended).consistent
    assert warns(deconvolve(faulty, PSF, correct="none"), '`correct="lines"`')


@pytest.mark.parametrize("shift", [0.5, -1.5])
def test_so_is_a_shift_of_less_than_a_pixel(shift, rng):
    drawn, scores = scene("filaments", (160, 160), 100, seed=8), []
    shifted = drawn.expected.copy()
    shifted[1::2] = np.maximum(ndimage.shift(drawn.expected, (0, shift), mode="nearest"), 0)[1::2]
    for expected in (drawn.expected, shifted):
        results = [deconvolve(rng.poisson(expected), PSF) for _ in range(3)]
        scores.append(np.mean([psnr(r.image[INNER], drawn.truth[INNER]) for r in results]))
    assert scores[1] > scores[0] - 0.5


@pytest.mark.parametrize("fraction", [0.4, -0.3])
@pytest.mark.parametrize("counted", [True, False])
def test_moving_by_a_fraction_keeps_the_noise_and_any_box_agrees(fraction, counted, rng):
    ramp = np.broadcast_to(20 + 0.5 * np.arange(64), (8000, 64))
    image = 3.0 * rng.poisson(ramp) + 7 if counted else 3 * rng.normal(ramp, 5) + 7
    noise = smre_gpu.Poisson(3, 7) if counted else smre_gpu.Gaussian(15)
    moved = Interlaced(image, fraction, noise)
    whole = moved[np.s_[0:8000, 0:64]]
    np.testing.assert_array_equal(whole[::2], image[::2])
    np.testing.assert_array_equal(moved[np.s_[3:9, 10:20]], whole[3:9, 10:20])
    error = (whole[1::2, 8:-8] - 7) / 3 - (ramp[1::2, 8:-8] + 0.5 * fraction)
    assert abs(error.mean()) < 0.04
    assert error.var() == pytest.approx(ramp.mean() if counted else 25, rel=0.02)
    assert abs(np.mean(error[:, 1:] * error[:, :-1])) < 0.02 * error.var()


def test_measure_and_line_undo_shifted_lines_too(rng):
    points = np.zeros((96, 96))
    points[16::32, 16::32] = 3000
    clean = rng.poisson(1 + np.maximum(signal.fftconvolve(points, PSF, "same"), 0))
    faulty = with_shifted_lines(clean, 3)
    own, twin = (smre_gpu.measure(image, PSF).table for image in (faulty, clean))
    np.testing.assert_allclose(own["fwhm"], twin["fwhm"], atol=0.05)
    own, twin = (
        smre_gpu.line_profile(a, (48, 8), (48, 88), width=5, psf=PSF) for a in (faulty, clean)
    )
    np.testing.assert_allclose(own.table["raw"], twin.table["raw"])


def test_a_channel_that_was_scanned_apart_keeps_its_own_lines():
    bright, dim = (scene("filaments", (90, 120), peak, seed=8).raw for peak in (200, 30))
    both = np.stack([with_shifted_lines(bright, 3), dim])
    first, second = deconvolve(both, PSF, axes="CYX").channels
    assert ("offset of 3 pixels" in first.methods, "alternate" in second.methods) == (True, False)


@pytest.mark.slow
def test_jitter_between_planes_is_undone_unasked(rng):
    psf = from_fwhm((3, 3, 3))
    drawn = simulate("spots", (8, 120, 120), psf, peak=60, seed=5)
    faulty = np.stack([np.roll(plane, rng.integers(-3, 4, 2), (0, 1)) for plane in drawn.raw])
    assert warns(deconvolve(faulty, psf, correct="none"), '`correct="drift"`')
    mended, clean = (deconvolve(stack, psf).image for stack in (faulty, drawn.raw))
    shifts = [(y, x) for y in range(-4, 5) for x in range(-4, 5)]
    best = max(psnr(np.roll(mended, k, (1, 2))[INNER], drawn.truth[INNER]) for k in shifts)
    assert best > psnr(clean[INNER], drawn.truth[INNER]) - 0.5


def test_a_lean_stays_unless_it_is_asked_for_while_the_jitter_on_it_goes(rng):
    stack = simulate("spots", (16, 120, 120), from_fwhm((3, 3, 3)), peak=60, seed=5).raw
    lean, jitter = np.outer(np.arange(16), (1, 0)), rng.integers(-2, 3, (16, 2))
    for offsets, unasked in ((lean, 0 * lean), (lean + jitter, jitter)):
        faulty = np.stack(
            [np.roll(plane, k, (0, 1)) for plane, k in zip(stack, offsets, strict=True)]
        )
        found, asked = (find_alignment([faulty], correct) for correct in ((), ("drift",)))
        assert found.remaining == ("drift between planes",)
        assert np.std((found.offsets or [0])[0] - unasked, axis=0).max() < 0.7
        assert np.std(asked.offsets[0] - offsets, axis=0).max() < 0.7


def test_clean_scans_of_tilted_structures_are_not_moved(rng):
    stacks = [rng.poisson(tilted_filaments((10, 80, 80), PSF_3D, rng)) for _ in range(20)]
    assert not any(find_alignment([stack], ()).moves for stack in stacks)


@needs_shared
def test_a_real_curved_membrane_is_not_straightened():
    for recording in smre_gpu.read(SHARED / "sted" / "membrane_3d_conf_sted.msr"):
        assert not find_alignment(recording.volumes(0), ()).moves


@pytest.mark.parametrize(("count", "peak"), [(2, 30), (8, 30), (40, 1), (120, 2)])
def test_the_drift_of_repeated_frames_is_found_even_where_each_is_dim(count, peak, rng):
    expected, path = scene("mixed", (128, 128), peak).expected, np.linspace((0, 0), (5, -9), count)
    moved = np.array([ndimage.shift(expected, k, order=1)[12:-12, 12:-12] for k in path])
    frames = list(rng.poisson(moved * np.geomspace(1.5, 0.5, count)[:, None, None]))
    assert np.std(find_frame_drift(frames).offsets - path, axis=0).max() < 0.6
    assert find_frame_drift(list(rng.poisson(expected, (count, 128, 128)))) is None


def test_two_still_dyes_in_a_dark_field_show_no_drift(rng):
    dyes = np.zeros((100, 100))
    dyes[50, [46, 53]] = 60
    expected = ndimage.gaussian_filter(dyes, 3) + 0.015
    for _ in range(6):
        frames = rng.poisson(expected, (61, 100, 100))
        assert find_frame_drift(list(frames)) is None
    moved = [np.roll(frame, k // 6, 1) for k, frame in enumerate(frames)]
    assert np.ptp(find_frame_drift(moved).offsets[:, 1]) == pytest.approx(10, abs=2)


@pytest.mark.parametrize("count", [1, 20])
def test_vesicles_that_move_together_over_a_still_cell_are_no_drift(count, rng):
    frames, points = (
        np.tile(scene("filaments", (96, 96), 10).expected, (10, 1, 1)),
        np.zeros((96, 96)),
    )
    points[tuple(rng.integers(15, 70, (2, count)))] = 10_000 / count
    frames += [np.roll(ndimage.convolve(points, PSF), 2 * k, 0) for k in range(10)]
    assert find_frame_drift(list(rng.poisson(frames))) is None


def test_a_drift_across_shifted_lines_is_undone_and_its_margin_left_empty(smre, rng):
    drawn = scene("filaments", (96, 96), 10)
    still = rng.poisson(drawn.expected, (15, 96, 96))
    movie = [with_shifted_lines(np.roll(frame, k - 7, 0), 2) for k, frame in enumerate(still)]
    tifffile.imwrite("a.tif", np.array(movie, "u2"), imagej=True, metadata={"axes": "TYX"})
    said = smre("deconvolve", "a.tif", "--sum-frames", "--fwhm", "3px", "-o", "out.tif")
    assert "drift by 14 px" in said
    assert "every other line by 2 px" in said
    assert "aligned by whole pixels" in record("out.json")["methods"][0]
    restored, twin = tifffile.imread("out.tif"), deconvolve(still.sum(axis=0), fwhm=3).image
    assert distance(restored[12:-12, 12:-12], twin[12:-12, 12:-12]) < 0.05
    assert not restored[:5].any()
    assert "consistent" in smre("check", "a.tif", "out.tif")


def test_frames_are_summed_in_register_in_all_channels_and_planes(tmp_path, rng):
    still = rng.poisson(scene("spots", (3, 64, 72), 30).expected[:, None], (6, 3, 2, 64, 72))
    movie = np.stack([np.roll(frame, (k, -k), (2, 3)) for k, frame in enumerate(still)])
    tifffile.imwrite(path := tmp_path / "a.tif", movie.astype("u2"), imagej=True)
    (summed,), (plain,) = (smre_gpu.read(path, sum_frames=True, correct=c) for c in ((), "none"))
    np.testing.assert_array_equal(plain.image, movie.sum(axis=0).swapaxes(0, 1))
    expected = np.roll(still.sum(axis=0).swapaxes(0, 1), (3, -2), (2, 3))
    np.testing.assert_array_equal(summed.image[INNER], expected[INNER])
    assert np.isnan(summed.image[..., 0, :]).all()


def test_bleaching_is_named_and_undone(rng):
    plane = scene("cells", (40, 40), 80).expected
    faulty = rng.poisson(plane * np.geomspace(1, 0.1, 10)[:, None, None])
    assert warns(deconvolve(faulty, PSF_3D), "bleaching")
    totals = deconvolve(faulty, PSF_3D, correct=("bleaching",)).image.sum(axis=(1, 2))
    assert totals[1:-1].max() < 1.15 * totals[1:-1].min()


def test_a_dim_plane_under_a_crop_has_its_number_in_the_file(rng):
    light = np.where(np.arange(14) == 9, 0.4, 1)[:, None, None]
    faulty = rng.poisson(scene("cells", (40, 40), 80).expected * light)
    assert warns(deconvolve(faulty, PSF_3D, crop="z=4:14"), "plane 9 has")
