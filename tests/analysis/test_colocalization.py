from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import smre_gpu
from benchmarks.colocalization import figures, noise_free, two_stains
from benchmarks.imperfect import blurred, points
from tests.analysis.support import box, rows_of, write_rois
from tests.support import PSF as GAUSSIAN
from tests.support import record, warns


@pytest.mark.parametrize("peak", [3, 100])
def test_brightness_does_not_change_the_coefficients(rng, peak):
    light = two_stains(rng, "filaments", 0.5)
    tables = [smre_gpu.colocalize(rng.poisson(peak * light), axes="CYX").table for _ in range(12)]
    value, low, high = np.moveaxis([figures(table) for table in tables], -1, 0)
    truth = noise_free(light)
    assert np.all(np.abs(value.mean(axis=0) - truth) < (0.03, 0.05, 0.05))
    assert np.mean((low < truth) & (truth < high)) > 0.75
    assert np.mean(high - low) < 0.3 / np.sqrt(peak)


def test_a_leak_a_gain_and_an_offset_are_taken_out(rng):
    light, mixing = two_stains(rng, "spots", 0), [[1, 0], [0.2, 1]]
    counts = 100 + 4 * rng.poisson(np.tensordot(mixing, light * [[[300]], [[60]]], 1))
    table = smre_gpu.colocalize(counts, axes="CYX").table
    assert table["plain_pearson"] > 0.5
    assert table["pearson"] == pytest.approx(noise_free(light)[0], abs=0.05)


def test_the_shift_between_channels_is_undone(rng):
    light = two_stains(rng, "spots", 1)
    counts = rng.poisson(
        30 * np.array([light[0], ndimage.shift(light[1], (1.5, -2), mode="nearest")])
    )
    first, second = smre_gpu.calibrate([counts], axes="CYX").channels
    microscope = smre_gpu.Microscope((first, replace(second, shift={"Y": 1.5, "X": -2.0})))
    assert smre_gpu.colocalize(counts, axes="CYX").table["pearson"] < 0.7
    found = figures(smre_gpu.colocalize(counts, axes="CYX", microscope=microscope).table)
    assert found[:, 0].min() > 0.9


def test_noise_gets_no_coefficient_and_one_channel_is_refused(rng):
    counts = rng.poisson([30 * two_stains(rng, "spots", 0)[0], np.ones((192, 192))])
    found = smre_gpu.colocalize(counts, axes="CYX")
    assert np.isnan(figures(found.table)).all()
    assert warns(found, "only noise")
    with pytest.raises(smre_gpu.InputError, match="two channels"):
        smre_gpu.colocalize(counts[0])


def test_the_command_gives_each_cell_of_a_stack_its_own(smre, rng):
    halves = two_stains(rng, "spots", 1)[..., :96], two_stains(rng, "spots", 0)[..., 96:]
    light = np.multiply.outer([0.5, 1, 0.5], np.concatenate(halves, axis=2))
    tifffile.imwrite(
        "a.tif", rng.poisson(8 * light).astype("u2"), imagej=True, metadata={"axes": "ZCYX"}
    )
    write_rois("a.zip", box(0, 0, 192, 96, name="both"), box(0, 96, 192, 192))
    smre("colocalize", "a.tif", "--regions", "a.zip", "-o", "c.csv", "--report")
    truths = [np.corrcoef(own.swapaxes(0, 1).reshape(2, -1))[0, 1] for own in np.split(light, 2, 3)]
    assert [float(row["pearson"]) for row in rows_of("c.csv")] == pytest.approx(truths, abs=0.04)
    assert record("c.json")["images"][0]["regions"]["file"] == "a.zip"
    assert "<img" in Path("c.html").read_text()
    assert "output of smre colocalize" in smre(
        "measure", "a.tif", "-o", "c.csv", "--overwrite", status=2
    )


def test_faint_spots_on_a_glow_get_no_manders_coefficients(rng):
    light = 1.5 + two_stains(rng, "spots", 1)
    found = smre_gpu.colocalize(rng.poisson(8 * light), axes="CYX")
    assert found.table["pearson"] > 0.9
    assert np.isnan(found.table["manders_1"])
    assert warns(found, "too faint for a threshold")


def test_dense_bright_spots_are_not_taken_for_clipped_counts(rng):
    spots = (points((128, 128), rng.uniform(0, 127, (300, 2)), 2000) for _ in range(2))
    counts = rng.poisson([0.2 + blurred(own, GAUSSIAN) for own in spots])
    assert abs(smre_gpu.colocalize(counts, axes="CYX").table["pearson"]) < 0.15
