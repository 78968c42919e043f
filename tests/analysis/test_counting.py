"""Counts in crowds, in regions, in two colours and over the tiles of a mosaic."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import smre_gpu
from benchmarks import colours, crowding
from benchmarks.invention import lattice
from benchmarks.spots import PSF, blurred
from smre_gpu.psf import from_fwhm
from tests.analysis.support import rows_of, spots
from tests.support import record, warns


@pytest.mark.parametrize("glowing", [False, True])
def test_spots_in_dense_clusters_each_have_a_row(glowing, rng):
    assert min(crowding.in_clusters(glowing, rng, 192)) >= 0.95


def test_bright_pairs_that_blink_are_two_rows_under_a_wrong_psf(rng):
    assert crowding.blinking_pairs(1.2, rng, 168) >= 0.8


def test_a_large_body_with_a_flat_top_keeps_its_light(rng):
    y, x = np.indices((96, 96)) - 48
    body = 60.0 * (np.hypot(y / 1.3, x) < 7)
    table = smre_gpu.measure(rng.poisson(1 + ndimage.convolve(body, PSF)), PSF).table
    assert table["photons"].sum() == pytest.approx(body.sum(), rel=0.25)


@pytest.mark.parametrize(("inner", "outer"), [(0, 5), (0, 8), (5.5, 6.5)])
def test_a_filled_or_hollow_vesicle_is_one_row_with_its_second_moment(inner, outer, rng):
    places, turns = lattice(160, 40, rng), np.exp(2.39996j * np.arange(200))
    offsets = np.sqrt(np.linspace(inner**2, outer**2, 200)) * turns
    points = (places[:, None] + np.c_[offsets.imag, offsets.real]).reshape(-1, 2)
    table = smre_gpu.measure(spots(points, rng, 160, 50), PSF).table
    assert table["kind"].tolist() == ["round"] * 16
    np.testing.assert_allclose(table["fwhm"], 2.355 * np.hypot(inner, outer) / 2, rtol=0.05)
    np.testing.assert_allclose(table["photons"], 10_000, rtol=0.05)


def test_spots_in_a_glowing_dendrite_are_counted_and_the_dendrite_is_not(rng):
    y, x = np.indices((96, 256))
    glow = ndimage.convolve(5.0 * (abs(y - 48 - 20 * np.sin(x / 40)) < 11), PSF)
    along = np.arange(16, 250, 25)
    places = np.c_[48 + 20 * np.sin(along / 40) + rng.uniform(-6, 6, 10), along]
    raw = rng.poisson(0.5 + glow + blurred(glow.shape, places, 900, 2, PSF))
    table = smre_gpu.measure(raw, PSF).table
    assert crowding.matched(places, table, 1.5) == 10 >= len(table["x"]) - 1
    assert np.median(table["photons"]) == pytest.approx(900, rel=0.12)


def test_points_on_coarse_pixels_are_points(rng):
    places, fine = lattice(192, 32, rng).round(), from_fwhm(6)
    mean = blurred((192, 192), places, 3000, 0, fine).reshape(48, 4, 48, 4).sum(axis=(1, 3))
    table = smre_gpu.measure(rng.poisson(1 + mean), from_fwhm(1.5)).table
    assert np.mean(table["kind"] == "point") >= 0.85
    assert np.median(table["photons"]) == pytest.approx(3000, rel=0.03)


@pytest.mark.parametrize(("count", "warned"), [(20, False), (200, True)])
def test_a_count_of_objects_that_overlap_by_chance_is_said_to_be_low(count, warned, rng):
    found = smre_gpu.measure(spots(rng.uniform(0, 200, (count, 2)), rng, 200, width=4), PSF)
    assert warns(found, "too low") == warned


def test_a_round_object_on_oblong_pixels_is_round(rng):
    psf, places = from_fwhm((3.2, 4)), lattice(160, 40, rng)
    raw = rng.poisson(1 + blurred((160, 160), places, 20_000, 5, psf, aspect=0.8).clip(0))
    table = smre_gpu.measure(raw, psf, spacing=(25, 20)).table
    assert set(table["kind"]) == {"round"}
    assert np.median(table["fwhm_nm"]) == pytest.approx(100, rel=0.02)
    assert np.median(table["y_error_nm"] / table["x_error_nm"]) == pytest.approx(1, rel=0.05)


def test_an_estimated_psf_widens_the_intervals(rng):
    raw = rng.poisson(1 + blurred((160, 160), lattice(160, 32, rng), 3000, 0, PSF).clip(0))
    blind = smre_gpu.measure(raw)
    given = smre_gpu.measure(raw, blind.psf[0]).table
    assert np.all(blind.table["fwhm_high"] > given["fwhm_high"])
    assert np.mean(blind.table["kind"] == "point") >= 0.9
    assert np.mean(blind.table["photons_low"] < 3000) >= 0.9
    assert np.mean(blind.table["photons_high"] > 3000) >= 0.9


def test_each_region_has_a_row_also_when_it_is_empty(rng):
    labels = np.zeros((96, 96), int)
    labels[:40, :50], labels[50:, :50], labels[:, 80:] = 3, 7, 9
    raw = spots([(10, 10), (30, 35), (70, 20), (48, 64)], rng)
    found = smre_gpu.measure(raw, PSF, regions=labels, pixel_size="20nm")
    assert found.table["region"].tolist() == [3, 3, 0, 7]
    assert [found.regions[k].tolist() for k in ("region", "count")] == [[3, 7, 9], [2, 1, 0]]
    assert found.regions["density_per_um2"][0] == pytest.approx(2 / (40 * 50 * 0.02**2))
    cropped = smre_gpu.measure(raw, PSF, regions=labels, crop="y=56:96")
    assert (cropped.table["region"].tolist(), cropped.regions["area"][0]) == ([7], 40 * 50)


@pytest.mark.parametrize(
    ("labels", "cause"),
    [(np.ones((9, 9)), "does not fit"), (np.full((96, 96), 0.5), "whole number")],
)
def test_regions_that_cannot_be_right_are_refused(labels, cause, rng):
    with pytest.raises(smre_gpu.InputError, match=cause):
        smre_gpu.measure(spots([(9, 9)], rng), PSF, regions=labels)


def test_label_images_go_with_the_inputs_by_name_and_subfolder(smre, rng):
    for number, folder in enumerate(("in/ctl", "in/trt"), 1):
        Path(folder).mkdir(parents=True)
        tifffile.imwrite(f"{folder}/a.tif", spots([(30, 30)], rng).astype("u2"))
        tifffile.imwrite(f"{folder}/a_cp_masks.tif", np.full((96, 96), number, "u2"))
    tifffile.imwrite("in/b.tif", spots([(30, 30)], rng).astype("u2"))
    said = smre("measure", "in", "--regions", "in", "--fwhm", "4px", "-o", "o.csv", status=1)
    assert "no label image" in said
    rows = [(row["file"], row["region"], row["count"]) for row in rows_of("o_regions.csv")]
    assert [(Path(file).parent.name, *rest) for file, *rest in rows] == [
        ("ctl", "1", "1"),
        ("trt", "2", "1"),
    ]


def test_a_shift_from_beads_is_undone_in_distances_and_in_the_picture(rng, tmp_path):
    shift = np.array([1.3, -2.6])
    microscope = colours.shifted_microscope(shift, rng)
    assert smre_gpu.Microscope.load(microscope.save(tmp_path / "m.json")) == microscope
    assert [microscope.channels[1].shift[a] for a in "YX"] == pytest.approx(shift, abs=0.1)
    found = colours.planted_pairs(shift, microscope, rng)
    assert np.median(found.table["neighbour_nm"]) == pytest.approx(100, abs=3)
    assert np.std(found.table["neighbour_nm"]) < 6
    assert found.association["associated"].tolist() == [1, 1]
    place = np.array([[30.0, 33.0]])
    both = colours.recorded((place, place), shift, rng, 64, 5000)
    result = smre_gpu.deconvolve(both, microscope=microscope)
    assert result.consistent
    for channel in result.image:
        centre = ndimage.center_of_mass(np.maximum(channel - 3, 0))
        assert centre == pytest.approx(place[0], abs=0.2)
    again = smre_gpu.deconvolve(both, microscope=result.microscope)
    assert np.array_equal(again.image, result.image)


def test_two_colours_give_a_table_of_their_association(smre, rng):
    places = lattice(96, 32, rng)
    both = colours.recorded((places, places + 2), 0, rng, 96).image.astype("u2")
    tifffile.imwrite("a.tif", both, imagej=True, metadata={"axes": "CYX"})
    said = smre("measure", "a.tif", "--fwhm", "4px", "--within", "4px", "-o", "o.csv")
    assert "100% of channel 0's objects" in said
    assert [row["share"] for row in rows_of("o_association.csv")] == ["1", "1"]
    assert record("o.json")["output"]["tables"] == ["o_association.csv"]


def test_objects_in_the_overlap_of_tiles_are_marked(smre, rng):
    whole = spots([(30, 20), (60, 70), (20, 85), (70, 130)], rng, 160)[:96].astype("u2")
    with tifffile.TiffWriter("a.ome.tif", ome=True) as file:
        for left in (0, 60):
            place = {"PositionX": [0.02 * left], "PositionY": [5.0]}
            place |= {"PositionXUnit": ["µm"], "PositionYUnit": ["µm"]}
            sizes = {"PhysicalSizeX": 0.02, "PhysicalSizeY": 0.02, "Plane": place}
            file.write(whole[:, left : left + 100], metadata=sizes)
    assert "repeat" in smre("measure", "a.ome.tif", "--fwhm", "4px", "-o", "o.csv")
    once = [float(row["stage_x_um"]) for row in rows_of("o.csv") if row["repeat"] == "0"]
    assert sorted(once) == pytest.approx([0.4, 1.4, 1.7, 2.6], abs=0.01)
