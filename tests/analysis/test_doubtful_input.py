"""A PSF, a gain or pixels that are not what a fit assumes."""

import numpy as np
import pytest
from scipy import ndimage

import smre_gpu
from benchmarks.invention import lattice
from benchmarks.objects import covered
from benchmarks.spots import PSF, PSF_3D, blurred
from smre_gpu.psf import from_fwhm
from tests.analysis.support import save, spots
from tests.support import SHARED, needs_shared, warns


@pytest.mark.parametrize(("width", "apart"), [(5, 15), (12, 40), (16, 40)])
@pytest.mark.parametrize("given", [False, True])
def test_the_intervals_of_soft_spots_cover(width, apart, given, rng):
    places, psf = lattice(9 * apart, apart, rng), from_fwhm(3.2)
    mean = 1 + blurred((11 * apart,) * 2, places, 6000, width, psf).clip(0)
    raw = rng.poisson(mean[: 9 * apart, : 9 * apart])
    found = smre_gpu.measure(raw, psf if given else "auto", pixel_size="20nm")
    holds, table = covered(found.table, places, 6000, width)
    assert len(found) - 1 <= holds.shape[1] == len(places)
    assert holds.mean(axis=1).min() >= 0.8
    assert np.median(table["fwhm"]) == pytest.approx(width, rel=0.02 if given else 0.15)
    assert any("beads would narrow" in note for note in found.notes) != given


def test_a_psf_that_is_too_wide_is_named_and_loses_no_spots(rng):
    raw = spots(lattice(96, 24, rng), rng, photons=4000)
    found = smre_gpu.measure(raw, from_fwhm(12))
    assert warns(found, "too wide")
    assert len(found) == 16
    assert warns(smre_gpu.measure(raw, from_fwhm(5)), "too wide")
    assert not smre_gpu.measure(raw, PSF).warnings


@pytest.mark.parametrize("given", [{"fwhm": "4px"}, {"psf": PSF}])
def test_a_stack_under_a_psf_of_one_plane_has_one_row_for_each_spot(given, rng):
    places = np.c_[rng.uniform(5, 9, 9), lattice(96, 32, rng)]
    raw = rng.poisson(0.5 + blurred((14, 96, 96), places, 4000, 0, PSF_3D).clip(0))
    table = smre_gpu.measure(raw, **given).table
    assert len(table["z"]) == 9
    np.testing.assert_allclose(np.sort(table["z"]), np.sort(places[:, 0]), atol=0.2)
    assert np.median(table["photons"]) == pytest.approx(4000, rel=0.15)


@pytest.mark.parametrize("width", [0, 8])
def test_a_microscope_fits_the_files_that_gave_it(width, rng):
    images = [spots(lattice(128, 32, rng), rng, 128, 20_000, width, 0.1) for _ in range(3)]
    microscope = smre_gpu.calibrate(images)
    assert not any(smre_gpu.measure(raw, microscope=microscope).warnings for raw in images)


def test_small_sparse_counts_get_a_gain_of_one(rng):
    for _ in range(150):
        side, level = rng.choice([32, 48]), 10 ** rng.uniform(-2, 0.5)
        places, psf = rng.uniform(0, side, (rng.integers(1, 12), 2)), from_fwhm(rng.uniform(2.2, 3))
        raw = rng.poisson(level + blurred((side, side), places, 2000, 0, psf).clip(0))
        assert smre_gpu.calibrate(raw, psf=psf).channels[0].noise == smre_gpu.Poisson()


def test_a_cameras_gain_is_found_on_few_spots_and_its_error_is_in_the_intervals(rng):
    holds = []
    for _ in range(30):
        counts = spots(lattice(160, 54, rng), rng, 160, 8000, 4, 0.4)
        found = smre_gpu.measure(np.rint(rng.normal(100 + 2.7 * counts, 2)), PSF)
        assert found.noise[0].gain == pytest.approx(2.7, rel=0.4)
        holds += [*((found.table["photons_low"] < 8000) & (found.table["photons_high"] > 8000))]
    assert np.mean(holds) >= 0.8


def test_two_gains_in_one_study_are_not_pooled_into_a_third(rng):
    def image(gain):
        counts = spots(lattice(192, 48, rng), rng, 192, 3000, 3)
        return np.rint(rng.normal(100 + gain * counts, 2 * 3))

    microscope = smre_gpu.calibrate([image(gain) for gain in (3, 3, 3, 8, 8)], psf=PSF)
    assert microscope.channels[0].noise.gain == pytest.approx(3, rel=0.12)
    assert sum("does not belong" in note for note in microscope.notes) == 2


@pytest.mark.parametrize(("level", "photons"), [(2, 500), (5, 10_000), (8, 1000), (60, 3000)])
def test_counts_less_their_background_are_refused(level, photons, rng):
    raw = spots(rng.uniform(8, 132, (14, 2)), rng, 140, photons, level=level)
    with pytest.raises(smre_gpu.InputError, match="background subtraction"):
        smre_gpu.measure((raw - level).clip(0), PSF)


@needs_shared
def test_a_real_counters_dark_parts_are_not_taken_for_clipped():
    confocal = smre_gpu.read(SHARED / "references/cell_confocal_sted.tif")[0].image[0]
    assert smre_gpu.evidence(confocal).validity != "void"


@pytest.mark.parametrize("step", [0.12, 0.55])
def test_a_movie_that_was_registered_by_interpolation_is_refused(step, rng):
    places = lattice(84, 28, rng)
    frames = [spots(places + k * step, rng, 84, level=2).astype(float) for k in range(4)]
    moved = [ndimage.shift(one, -k * step, order=1, mode="nearest") for k, one in enumerate(frames)]
    assert len(smre_gpu.measure(np.array(frames), PSF, axes="TYX")) == 36
    with pytest.raises(smre_gpu.InputError, match="interpolation"):
        smre_gpu.measure(np.rint(moved), PSF, axes="TYX")


@pytest.mark.parametrize("beads", [[], ["--beads"]])
def test_an_empty_channel_is_named_and_gets_no_psf(beads, smre, rng):
    save("a.tif", [spots(lattice(96, 32, rng), rng), np.zeros((96, 96))], "CYX")
    assert "channel 1: it is empty" in smre("calibrate", "a.tif", *beads, "-o", "m.json")
    assert [c.psf is None for c in smre_gpu.Microscope.load("m.json").channels] == [False, True]


def test_a_folder_that_cannot_be_written_is_refused_before_any_work(smre, monkeypatch, rng):
    def denied(**_):
        raise PermissionError(13, "Permission denied")

    save("a.tif", spots([(30, 30)], rng))
    monkeypatch.setattr("tempfile.TemporaryFile", denied)
    said = smre("measure", "a.tif", "-o", "out/o.csv", status=2)
    assert "Permission denied" in said
    assert "objects" not in said
