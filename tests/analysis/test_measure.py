"""Objects in the raw counts: their number, their light and their size."""

import csv
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage, signal

import smre_gpu
from benchmarks import shapes
from benchmarks.common import expose, flickering
from benchmarks.invention import lattice, spots_at
from benchmarks.objects import PSF, PSF_3D, blurred, bound, covered, rows_per_object
from smre_gpu.analysis.objects import detection
from smre_gpu.analysis.objects.shapes import COLUMNS, PsfModel, render
from tests.support import record, warns


def field(rng, width=3, photons=1500, side=160):
    places = lattice(side, 40, rng)
    return places, np.maximum(1 + blurred((side, side), places, photons, width, PSF), 0)


@pytest.mark.parametrize("more", [(0, 0, 1.5, -2, 0, 0), (5, 0, 0, 0, 4, 0.3)])
def test_the_model_is_a_convolution_and_its_derivatives_are_differences(more):
    lopsided = signal.convolve(PSF_3D, [[[0, 0, 1, 0.4, 0]]], "same")
    lopsided /= lopsided.sum()
    blur, shape, one = (
        PsfModel(lopsided),
        (9, 25, 25),
        np.array([[50, 4, 12, 11, 2.0, 1.0, 0, 0, 0, 0]]),
    )
    point = np.zeros(shape)
    point[4, 12, 11] = 50
    wanted = signal.fftconvolve(
        ndimage.gaussian_filter(point, (1, 2**0.5, 2**0.5)), lopsided, "same"
    )
    np.testing.assert_allclose(blur.intensity(one, shape), wanted, atol=0.02 * wanted.max())
    one[0, 2:] += 0.03, 0.4, *more
    box, slopes = np.array([[[0, 0, 1], [9, 12, 8], [1, 2, 3]]]), np.empty((COLUMNS, 864), "f4")
    render(blur.tables, one[0], box[0], slopes, blur.room(box))
    for column in np.flatnonzero(one[0]):
        slope, step = slopes[column], 0.02 * np.eye(COLUMNS)[column]
        difference = (blur.intensity(one + step, shape) - blur.intensity(one - step, shape)) / 0.04
        binned = difference[:, :24, 1:].reshape(9, 12, 2, 8, 3).sum(axis=(2, 4)).ravel()
        np.testing.assert_allclose(slope * (50 if column else 1), binned, atol=0.04 * binned.max())


@pytest.mark.parametrize("kind", ["counts", "flicker", "gaussian"])
def test_intervals_hold_and_are_near_the_bound(kind, rng):
    places, mean = field(rng, side=520)
    mean = mean + np.linspace(0, 2, 520)
    raw = flickering(mean, 4, 0, rng) if kind == "flicker" else rng.poisson(mean)
    table = smre_gpu.measure(rng.normal(mean, 1) if kind == "gaussian" else raw, PSF).table
    assert len(table["x"]) == pytest.approx(len(places), abs=2)
    bounds = 1.645 * bound(3, 1500, 2, PSF, kind == "gaussian")
    for name, truth, least in zip(("photons", "fwhm"), (1500, 3), bounds, strict=True):
        low, high = table[f"{name}_low"], table[f"{name}_high"]
        assert 0.83 <= np.mean((low <= truth) & (truth <= high)) <= 0.97
        assert kind == "flicker" or np.nanmedian(high - low) / 2 < 1.3 * least


def test_widths_that_a_halo_makes_uncertain_scatter_as_their_intervals_say(rng):
    places = lattice(640, 40, rng)
    core, halo = (blurred((640, 640), places, n, w, PSF) for n, w in ((120, 0), (280, 8)))
    table = smre_gpu.measure(rng.poisson(np.maximum(3 + core + halo, 0)), PSF).table
    plain = table["kind"] == "round"
    usual = np.median(table["fwhm"][plain])
    holds = (table["fwhm_low"] <= usual) & (usual <= table["fwhm_high"])
    assert plain.sum() > 200
    assert 0.83 <= holds[plain].mean() <= 0.97


def test_the_places_of_faint_objects_scatter_as_their_intervals_say(rng):
    places = lattice(1280, 32, rng)
    mean = 6 + blurred((1280, 1280), places, 300, 3, PSF)
    holds, _ = covered(smre_gpu.measure(rng.poisson(mean), PSF).table, places, 300, 3)
    assert holds.shape[1] > 1500
    assert 0.875 <= holds[2].mean() <= 0.925


def test_a_stack_gives_places_in_three_axes(rng):
    places = np.array([[4.3, 15.2, 16.6], [9.5, 44.0, 40.4]])
    raw = rng.poisson(np.maximum(1 + blurred((14, 60, 60), places, 4000, 0, PSF_3D), 0))
    table = smre_gpu.measure(raw, PSF_3D, spacing=(200, 20, 20)).table
    np.testing.assert_allclose(np.c_[table["z"], table["y"], table["x"]], places, atol=0.25)
    np.testing.assert_allclose(table["z_nm"], 200 * table["z"])
    np.testing.assert_allclose(table["photons"], 4000, rtol=0.1)


@pytest.mark.parametrize(("offsets", "rows"), [(shapes.rod(9), 1), (shapes.pair(5), 2)])
def test_a_rod_is_one_row_and_a_pair_is_two(offsets, rows, rng):
    assert np.mean(rows_per_object(offsets, rng) == rows) >= 0.88


def test_a_rod_has_its_length_and_angle(rng):
    points = 30 + np.outer(np.linspace(-4.5, 4.5, 40), [np.sin(0.5), np.cos(0.5)])
    raw = expose(1 + spots_at((60, 60), points, np.full(40, 200), 0.6), PSF, rng)
    table = smre_gpu.measure(raw, PSF).table
    assert table["kind"].tolist() == ["elongated"]
    assert (table["length"][0], table["angle"][0]) == pytest.approx((9.2, 28.6), rel=0.12)


@pytest.mark.parametrize("gap", ["saturated", "masked"])
def test_an_object_with_an_unmeasured_centre_keeps_its_row_and_its_light(gap, rng):
    places, mean = field(rng, width=0, photons=12_000)
    raw = rng.poisson(mean).astype(float)
    if gap == "saturated":
        raw = np.minimum(raw, 255).astype("u1")
    else:
        raw[tuple(np.rint(places).astype(int).T)] = np.nan
    table = smre_gpu.measure(raw, PSF).table
    np.testing.assert_allclose(table["photons"], np.full(len(places), 12_000), rtol=0.06)


def test_gaps_in_an_empty_field_get_no_rows(rng):
    raw = rng.poisson(5, (128, 128)).astype(float)
    raw[rng.random(raw.shape) < 0.05] = raw[:, 90:] = raw[40:48, 40:48] = np.nan
    assert len(smre_gpu.measure(raw, PSF).table["kind"]) == 0


def test_a_filament_is_rough_and_its_light_is_said_to_be_uncounted(rng):
    along = np.linspace(10, 110, 400)
    points = np.c_[60 + 10 * np.sin(along / 20), along]
    raw = expose(1 + spots_at((120, 120), points, np.full(400, 30)), PSF, rng)
    found = smre_gpu.measure(raw, PSF)
    assert (set(found.table["kind"]), set(found.table["rough"])) == ({"other"}, {1})
    assert np.isnan(found.table["fwhm_low"]).all()
    assert found.table["photons"].sum() == pytest.approx(12_000, rel=0.25)
    assert warns(found, "cannot be counted")


def test_filaments_are_not_fitted_and_spots_beside_and_on_them_are_counted(rng, monkeypatch):
    along = np.linspace(0, 160, 500)
    curves = np.vstack([np.c_[80 + way * 40 * np.sin(along / 50 - 1), along] for way in (1, -1)])
    places = np.array([[20.0, 60], [80, 130], curves[330]])
    mean = 1 + blurred((160, 160), np.vstack([curves, places]), [25] * 1000 + [3000] * 3, 0, PSF)
    fitted, fit = [], detection.fit
    monkeypatch.setattr(detection, "fit", lambda p, *a: fitted.append(len(p.start)) or fit(p, *a))
    table = smre_gpu.measure(rng.poisson(mean.clip(0)), PSF).table
    counted = table["kind"] != "other"
    np.testing.assert_allclose(np.c_[table["y"], table["x"]][counted], places, atol=0.4)
    errors = (table["photons_high"] - table["photons"])[counted]
    assert np.all(np.abs(table["photons"][counted] - 3000) < np.minimum(2 * errors, 600))
    assert max(fitted) < 8


def test_a_row_of_spots_is_no_filament(rng):
    places = np.c_[np.full(16, 40.0), 12 + 6.4 * np.arange(16)]
    table = smre_gpu.measure(rng.poisson(1 + blurred((80, 128), places, 1500, 0, PSF)), PSF).table
    np.testing.assert_allclose(np.sort(table["x"]), places[:, 1], atol=0.6)


@pytest.mark.parametrize("glow", [0, 3, 10])
def test_a_glow_that_changes_with_depth_neither_joins_beads_nor_adds_rows(glow, rng):
    shape, places = (28, 80, 80), [(12, 22, 20), (12, 26, 42), (12, 48, 52), (12, 58, 28)]
    beads = np.zeros(shape)
    beads[tuple(np.transpose(places))] = 60_000
    depth = np.arange(shape[0])[:, None, None]
    mean = (
        signal.fftconvolve(beads, PSF_3D, "same") + 0.2 + glow * np.exp(-((depth - 16) ** 2) / 30)
    )
    table = smre_gpu.measure(rng.poisson(mean), PSF_3D).table
    order = np.argsort(table["y"])
    np.testing.assert_allclose(np.transpose([table[k][order] for k in "zyx"]), places, atol=0.2)
    np.testing.assert_allclose(table["photons"], 60_000, rtol=0.05)


def test_a_bright_bead_under_a_tilted_focus_is_one_row(rng):
    psf = smre_gpu.psf.from_fwhm((5, 9, 9), profile="gaussian")
    bead = np.pad(psf, [(4, 4), (16, 16), (16, 16)])
    tilted = [ndimage.shift(plane, 0.6 * (z - len(bead) // 2)) for z, plane in enumerate(bead)]
    raw = rng.poisson(1 + 200_000 * np.maximum(tilted, 0))
    assert len(smre_gpu.measure(raw, psf)) == 1


def test_empty_fields_have_no_rows(rng):
    found = [
        smre_gpu.measure(rng.poisson(level, (96, 96)), PSF) for level in np.geomspace(0.05, 99, 20)
    ]
    assert sum(len(one) > 0 for one in found) <= 2
    assert {"y", "x", "photons_low", "fwhm_high", "kind"} <= set(found[0].table)


def test_a_psf_from_the_image_is_named_and_void_data_are_refused(rng):
    raw = rng.poisson(field(rng)[1])
    assert "psf estimated" in [note.code for note in smre_gpu.measure(raw).notes]
    with pytest.raises(smre_gpu.InputError, match="correlated noise"):
        smre_gpu.measure(ndimage.gaussian_filter(raw.astype(float), 1.2), PSF)


def test_channels_and_time_points_have_columns(rng):
    movie = rng.poisson(field(rng, side=80)[1], (2, 2, 80, 80))
    table = smre_gpu.measure(movie, PSF, axes="TCYX", channel=1, crop="x=40:80").table
    assert (table["time"].tolist(), set(table["channel"])) == ([0, 0, 1, 1], {1})
    assert table["x"].min() > 50


def test_a_folder_gives_one_table_a_record_and_a_report(smre, rng):
    Path("in").mkdir()
    for name in ("=a.tif", "b.tif"):
        tifffile.imwrite(Path("in", name), rng.poisson(field(rng, side=80)[1]).astype("u2"))
    Path("in/broken.tif").write_text("no image")
    Path("=c.tif").write_bytes(Path("in/b.tif").read_bytes())
    command = "measure", "in", "=c.tif", "--fwhm", "80nm", "--pixel-size", "20nm", "-o", "o.csv"
    assert "broken.tif" in smre(*command, "--report", status=1)
    rows = list(csv.DictReader(Path("o.csv").read_text("utf-8-sig").splitlines()))
    assert [Path(row["file"]).name for row in rows[::4]] == ["=a.tif", "b.tif", "'=c.tif"]
    assert all(float(row["x_nm"]) == pytest.approx(20 * float(row["x"])) for row in rows)
    assert [image.get("objects") for image in record("o.json")["images"]] == [4, 4, 4, None]
    assert Path("o.html").read_text().count("<img") == 4
    assert "--overwrite" in smre(*command, status=2)


def test_bright_spots_are_one_island_of_evidence_each(rng):
    for _ in range(3):
        truth = 0.1 + spots_at((160, 160), lattice(160, 80, rng), np.geomspace(2000, 30_000, 4))
        marked = smre_gpu.evidence(expose(truth, PSF, rng)).map
        assert ndimage.label(marked, np.ones((3, 3)))[1] == 4
