from dataclasses import replace

import numpy as np
import pytest
import tifffile

import smre_gpu
from benchmarks.common import psnr
from benchmarks.imperfect import blurred, points, psfs_of_bins, timed_scene
from smre_gpu import InputError
from smre_gpu.io.arrivals import coarse_edges
from tests.io.writers import write_obf
from tests.support import SHARED, distance, needs_shared, record

PSFS = psfs_of_bins("pulsed")


def is_gated(result):
    return any(note.code == "gate" and "tested against all" in note for note in result.notes)


def write_ptu(path, bins):
    ptufile = pytest.importorskip("ptufile")
    frames = np.moveaxis(bins, -3, -1).reshape(-1, *bins.shape[-2:], 1, 32).astype("u2", "C")
    ptufile.imwrite(path, frames, 12.5e-9, 12.5e-9 / 32, pixel_resolution=0.02)


@pytest.mark.parametrize("psf", [PSFS, PSFS.sum(axis=0)], ids=["by bin", "of the sum"])
def test_arrival_times_beat_the_sum_and_keep_its_photons(rng, psf):
    truth, bins = timed_scene("filaments", PSFS, rng)
    result = smre_gpu.deconvolve(bins, psf, axes="HYX")
    plain = smre_gpu.deconvolve(bins, psf, axes="HYX", gate="none")
    np.testing.assert_allclose(
        plain.image, smre_gpu.deconvolve(bins.sum(0), PSFS.sum(0)).image, atol=1e-3
    )
    assert psnr(result.image, truth) > psnr(plain.image, truth) + 0.7
    assert result.image.sum() == pytest.approx(truth.sum(), rel=0.02)
    assert (result.axes, result.consistent) == ("YX", True)
    assert smre_gpu.check(bins, result, axes="HYX").consistent
    assert "weighted by their arrival times" in result.methods


def test_the_axis_may_lie_anywhere_and_tiles_give_the_same(rng):
    bins = timed_scene("spots", PSFS, rng, side=300)[1]
    whole = smre_gpu.deconvolve(bins, PSFS, axes="HYX")
    last = (np.moveaxis(own, 0, -1) for own in (bins, PSFS))
    tiled = smre_gpu.deconvolve(*last, axes="YXH", memory="14MB")
    assert is_gated(tiled)
    assert "tiles" in [note.code for note in tiled.notes]
    assert distance(tiled.image, whole.image) < 0.01


def test_where_times_say_nothing_the_result_is_the_sums(rng):
    for name in ("spots", "mixed", "cells"):
        bins = timed_scene(name, psfs_of_bins("none"), rng, side=96)[1]
        timed, plain = smre_gpu.deconvolve(bins, axes="HYX"), smre_gpu.deconvolve(bins.sum(axis=0))
        np.testing.assert_array_equal(timed.image, plain.image)


def test_bins_before_the_pulse_give_the_background_under_a_dense_specimen(rng):
    truth, bins = timed_scene("mixed", PSFS, rng, dark=3)
    result = smre_gpu.deconvolve(bins, PSFS, axes="HYX")
    assert result.background == pytest.approx(3, rel=0.1)
    assert result.image.mean() == pytest.approx(truth.mean(), rel=0.05)
    assert smre_gpu.deconvolve(bins, PSFS, axes="HYX", background=2).background == 2
    # The end of the last pulse's decay is no background.
    truth, late = timed_scene("mixed", PSFS, rng)
    late[:3] = rng.poisson(0.002 * blurred(truth, PSFS[-1] / PSFS[-1].sum()), late[:3].shape)
    assert smre_gpu.deconvolve(late, PSFS.sum(axis=0), axes="HYX").background < 0.1


def test_a_short_lived_dye_keeps_its_brightness(rng):
    places = 14 + 22 * np.indices((7, 7)).reshape(2, -1).T
    short = psfs_of_bins("pulsed", lifetime=1.0)
    kinds = ((points((160, 160), places[k::2], 3000), own) for k, own in enumerate((PSFS, short)))
    bins = rng.poisson(sum(np.array([blurred(x, psf) for psf in own]) for x, own in kinds))
    image = smre_gpu.deconvolve(bins, axes="HYX").image
    sums = np.array([image[y - 10 : y + 11, x - 10 : x + 11].sum() for y, x in places])
    assert sums[1::2].mean() == pytest.approx(sums[::2].mean(), rel=0.08)


@pytest.mark.parametrize("name", ["a.ptu", "a.obf", "a.ome.tif"])
def test_files_keep_their_bins(smre, rng, name):
    bins = timed_scene("filaments", PSFS, rng, side=96, dark=1)[1]
    if name == "a.ptu":
        write_ptu(name, bins)
    elif name == "a.obf":
        write_obf(name, {"a": np.moveaxis(bins, 0, -1)}, ("SPCM 1", "X", "Y"))
    else:
        tifffile.imwrite(
            name, bins.astype("u2"), photometric="minisblack", metadata={"axes": "HYX"}
        )
    (recording,) = smre_gpu.read(name)
    arrivals = recording.arrivals
    np.testing.assert_array_equal(recording.image, bins.sum(axis=0))
    np.testing.assert_array_equal(arrivals.counts, np.add.reduceat(bins, arrivals.edges[:-1]))
    assert len(arrivals.counts) == 16
    smre("deconvolve", name, "-o", "out.tif")
    result = smre_gpu.deconvolve(recording)
    assert is_gated(result)
    assert distance(tifffile.imread("out.tif"), result.image) < 1e-5
    assert "consistent with the data" in smre("check", name, "out.tif")
    again = smre_gpu.deconvolve(recording, microscope="out.json")
    assert distance(again.image, result.image) < 0.02


def test_a_folder_shares_its_gate_and_a_movie_can_be_summed(smre, rng, tmp_path):
    (tmp_path / "in").mkdir()
    for k, name in enumerate(("filaments", "rings")):
        bins = timed_scene(name, PSFS, rng, 60, 112)[1]
        first = rng.binomial(bins, 0.5)
        write_ptu(f"in/{k}.ptu", np.array([first[:, :96, :96], (bins - first)[:, 5:101, :96]]))
    assert "frames drift by 5 px" in smre("deconvolve", "in", "--sum-frames", "-o", "out")
    gates = [record(f"out/{k}.json")["microscope"]["channels"][0]["gate"] for k in range(2)]
    assert gates[0]["times_ns"][-1] == pytest.approx(12.5, rel=0.05)
    assert all(gate["weights"][1] < 0.3 for gate in gates)


def test_a_stated_gate(rng, tmp_path):
    truth, bins = timed_scene("filaments", PSFS, rng)
    write_ptu(tmp_path / "a.ptu", bins)
    result = smre_gpu.deconvolve(tmp_path / "a.ptu", PSFS.sum(axis=0), gate="1950 ps")
    assert "after 1.95 ns" in result.methods
    assert result.image.sum() == pytest.approx(truth.sum(), rel=0.02)
    for image, gate, cause in (
        (bins.sum(0), "2ns", "lacks"),
        (tmp_path / "a.ptu", "20ns", "past"),
        (bins[5], 2, "unit"),
    ):
        with pytest.raises(InputError, match=cause):
            smre_gpu.deconvolve(image, gate=gate)


def test_the_bins_of_an_edited_recording_are_not_used(rng, tmp_path):
    write_ptu(tmp_path / "a.ptu", timed_scene("filaments", PSFS, rng, side=96)[1])
    (recording,) = smre_gpu.read(tmp_path / "a.ptu")
    for image in (recording.image[::-1], recording.image[:64]):
        result = smre_gpu.deconvolve(replace(recording, image=image), PSFS.sum(axis=0))
        assert distance(result.image, smre_gpu.deconvolve(image, PSFS.sum(axis=0)).image) < 1e-6


def test_coarse_bins_part_the_pulse_from_what_came_before(rng):
    times = np.arange(4000)
    histogram = rng.poisson(5 + 300 * (times >= 700) * np.exp(-np.maximum(times - 700, 0) / 300))
    edges = coarse_edges(histogram)
    assert (len(edges), edges[0], edges[-1]) == (17, 0, 4000)
    assert 660 < edges[1] <= 700
    for odd in (np.zeros(17), np.eye(40)[39], np.eye(40)[0]):
        assert np.all(np.diff(coarse_edges(odd)) > 0)


@needs_shared
def test_real_streams_are_gated():
    pytest.importorskip("ptufile")
    (recording,) = smre_gpu.read(SHARED / "photon_streams" / "origami_3.ptu", sum_frames=True)
    result = smre_gpu.deconvolve(recording, channel=7)
    assert is_gated(result)
    assert result.background == pytest.approx(np.mean(recording.image[7, :30]), rel=0.3)
    assert np.sum(result.image > result.image.max() / 2) < 30


def test_a_few_short_lived_spots_are_not_weighted_away(rng):
    truth, bins = timed_scene("filaments", psfs_of_bins("continuous"), rng, 60)
    near = blurred(truth, np.ones((15, 15)))[15:-15, 15:-15]
    spots = points(truth.shape, [np.add(np.unravel_index(near.argmin(), near.shape), 15)], 400)
    assert is_gated(smre_gpu.deconvolve(bins, axes="HYX"))
    bins += rng.poisson([blurred(spots, own) for own in psfs_of_bins("continuous", lifetime=0.4)])
    assert not is_gated(smre_gpu.deconvolve(bins, axes="HYX"))


def test_no_frame_gets_more_background_than_it_has(rng):
    truth, bins = timed_scene("mixed", PSFS, rng, side=96)
    movie = np.array([bins + rng.poisson(dark / 32, bins.shape) for dark in (6, 3, 0.5)])
    result = smre_gpu.deconvolve(movie, PSFS, axes="THYX")
    assert result.image[-1].mean() == pytest.approx(truth.mean(), rel=0.1)
