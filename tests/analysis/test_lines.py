"""Profiles along a line."""

import csv
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage, optimize, stats

import smre_gpu
from benchmarks import lines
from benchmarks.spots import PSF
from smre_gpu.analysis.lines.band import Band
from smre_gpu.psf import from_fwhm
from tests.analysis.support import box, polyline, rows_of, write_rois


def test_a_band_along_an_axis_is_the_mean_of_its_rows(rng):
    raw = rng.poisson(6, (40, 60))
    table = smre_gpu.line_profile(raw, (20, 5), (20, 50), width=7, psf=PSF).table
    np.testing.assert_allclose(table["raw"], raw[17:24, 5:51].mean(axis=0))
    np.testing.assert_allclose(table["raw_high"], stats.gamma.ppf(0.95, 7 * table["raw"] + 0.5) / 7)
    np.testing.assert_allclose(table["restored"], 6, rtol=0.05)


@pytest.mark.parametrize("aspect", [1, 0.5])
def test_an_oblique_band_has_its_area(aspect):
    band = Band(np.array([(20, 15), (60, 85)]), 9, aspect)
    pixels = band.sums(np.ones((90, 100))).pixels.sum()
    assert pixels / aspect == pytest.approx(9 * (np.hypot(40 / aspect, 70) + 1), rel=0.02)


def test_a_period_is_covered_and_an_even_axon_has_none(rng):
    periods = [lines.axon(0.5, rng) for _ in range(20)]
    assert sum(own is not None and own.low <= 9.5 <= own.high for own in periods) >= 16
    assert sum(lines.axon(0, rng, grainy) is not None for grainy in (False, True) * 10) <= 3


@pytest.mark.parametrize("fwhm", [None, 3, 4])
def test_thin_rings_give_their_period_and_not_its_overtone(rng, fwhm):
    rings = np.exp(-0.5 * ((np.arange(200) % 9.5 - 4.75) / 1.35) ** 2)
    counts = rng.poisson(1 + 30 * np.outer(np.abs(np.arange(40) - 20) < 6, rings))
    period = smre_gpu.line_profile(counts, (20, 5), (20, 195), width=10, fwhm=fwhm).period
    assert period.value == pytest.approx(9.5, rel=0.01)


def test_a_halo_that_files_share_keeps_its_error(smre, rng):
    Path("in").mkdir()
    ridge = 1 + 45 * 2 ** -((2 * (np.arange(80)[:, None] - 40) / 5) ** 2) * np.ones(80)
    for k in range(6):
        tifffile.imwrite(f"in/{k}.tif", rng.poisson(ridge).astype("u2"))
    smre("line", "in", "--line", "15,40,65,40", "--width", 20, "--fwhm", "3px", "-o", "a.csv")
    ends = [(row["own_fwhm_px_low"], row["own_fwhm_px_high"]) for row in rows_of("a_lines.csv")]
    assert sum(float(low) < 4 < float(high) for low, high in ends) >= 5


def test_peaks_have_their_own_width(rng):
    found = [lines.ridges(5, rng) for _ in range(4)]
    assert [len(peaks["fwhm"]) for peaks in found] == [5] * 4
    assert np.mean([peaks["fwhm"] for peaks in found]) == pytest.approx(5, rel=0.06)


@pytest.mark.parametrize(
    ("ends", "options", "cause"),
    [
        (((0, 0), (0, 99)), {}, "inside"),
        (((3, 3), (3, 3)), {}, "apart"),
        (((3, 3), "ab"), {}, "one position"),
        (((3, 3), (9, 9)), {"width": 0}, "at least 1"),
        (((3, 3), (9, 9)), {"plane": 2}, "no plane"),
    ],
)
def test_a_line_that_cannot_be_drawn_is_refused(ends, options, cause, rng):
    with pytest.raises(smre_gpu.InputError, match=cause):
        smre_gpu.line_profile(rng.poisson(5, (32, 32)), *ends, psf=PSF, **options)


def test_the_command_writes_a_table_and_a_plot_and_the_figure_draws_the_same(smre, raw):
    line = "--line", "10,5,30,50", "--width", "5"
    said = smre("line", "raw.tif", "--psf", "psf.tif", *line, "-o", "p.csv")
    assert "period" in said
    assert Path("p.png").exists()
    rows = list(csv.DictReader(Path("p.csv").read_text("utf-8-sig").splitlines()))
    result = smre_gpu.deconvolve(smre_gpu.read("raw.tif")[0], smre_gpu.read("psf.tif")[0].image)
    panel = result.figure(line="10,5,30,50", width=5).axes[-1]
    for curve, name in zip(panel.lines, ("raw", "restored"), strict=True):
        np.testing.assert_allclose(curve.get_ydata(), [float(row[name]) for row in rows], rtol=1e-3)
    assert len(panel.collections) == 1


def test_a_curved_band_has_its_length_and_its_area():
    angles = np.linspace(0, np.pi, 200)
    band = Band(np.rint(np.c_[10 + 60 * np.sin(angles), 80 + 60 * np.cos(angles)]), 8)
    assert band.length == pytest.approx(60 * np.pi, rel=0.006)
    assert band.sums(np.ones((90, 160))).pixels.sum() == pytest.approx(8 * 60 * np.pi, rel=0.02)


def test_every_line_of_a_study_gets_a_row(smre, rng):
    for name, period, modulation in (("a/1", 9, 0.5), ("b/1", 11, 0.5), ("b/2", 9, 0)):
        image, points = lines.curved_axon(period, modulation, rng)
        Path("in", name).parent.mkdir(parents=True, exist_ok=True)
        size = {"resolution": (50, 50), "metadata": {"unit": "um"}}
        tifffile.imwrite(f"in/{name}.tif", image.astype("u2"), imagej=True, **size)
        drawn = polyline(*points, name="=axon", stroke_width=10), polyline((300, 0), (300, 90))
        write_rois(f"rois/{name}_RoiSet.zip", box(0, 0, 9, 9), *drawn)
    said = smre("line", "in", "--line", "rois", "--fwhm", "80nm", "-o", "p.csv", "--report")
    assert "the line roi2 has no row" in said
    rows = rows_of("p_lines.csv")
    assert [(row["name"], row["width_px"]) for row in rows] == [("'=axon", "10")] * 3
    assert [float(row["period_nm"]) for row in rows[:2]] == pytest.approx([180, 220], rel=0.03)
    assert (rows[2]["file"], rows[2]["period_nm"]) == ("b/2.tif", "")
    assert Path("p.html").read_text().count("<img") == 3
    assert "exists" in smre("line", "in", "--line", "rois", "-o", "p.csv", status=2)
    assert "output of smre line" in smre(
        "measure", "in", "-o", "p_lines.csv", "--overwrite", status=2
    )


def test_the_plain_width_is_that_of_a_gaussian_fit(rng):
    def bell(x, floor, height, centre, fwhm, slope):
        return floor + slope * x + height * np.exp(-4 * np.log(2) * ((x - centre) / fwhm) ** 2)

    x, psf = np.arange(61.0), from_fwhm(4, profile="gaussian")
    raw = rng.poisson(bell(x, 2, 40, 27, np.hypot(4, 6), 0) * np.ones((30, 1)))
    found = smre_gpu.line_profile(raw, path=[(15, 0), (15, 30), (15, 60)], width=11, psf=psf)
    fitted = optimize.curve_fit(bell, x, raw[10:21].mean(axis=0), (2, 40, 27, 7, 0))[0]
    assert found.fwhm.value == pytest.approx(fitted[3], rel=1e-3)
    assert found.fwhm.low < np.hypot(4, 6) < found.fwhm.high < 1.06 * found.fwhm.value
    assert found.own_fwhm.value == pytest.approx(6, rel=0.05)


def test_a_ring_that_the_line_cuts_leaves_the_others_their_width(rng):
    x, psf = np.arange(220.0), from_fwhm(3, profile="gaussian")
    bells = np.exp(-4 * np.log(2) * ((x[:, None] - np.arange(10, 220, 9.5)) / 3.6) ** 2)
    raw = rng.poisson(0.3 + 30 * bells @ rng.uniform(0.5, 1.5, 23) * np.ones((20, 1)))
    found = lines.raw_profile(raw, [(10, 10), (10, 205)], 9, psf)
    assert found.peaks["fwhm"] == pytest.approx([2] * 20, abs=0.7)
    assert found.fwhm.value == pytest.approx(3.6, rel=0.08)


def test_a_label_that_wanders_has_no_period(rng):
    found = []
    for sigma in (2, 4, 8) * 8:
        wander = ndimage.gaussian_filter1d(rng.normal(size=400), sigma)[90:310]
        raw = rng.poisson(10 * np.exp(0.3 * wander / wander.std()) * np.ones((20, 1)))
        found.append(lines.raw_profile(raw, [(10, 5), (10, 215)], 9).period)
    assert sum(own is not None for own in found) <= 3
