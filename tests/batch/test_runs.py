"""Whole runs from the command line."""

import csv
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile

import smre_gpu
from smre_gpu.batch import opening
from tests.support import PSF, PSF_3D, distance, files_in, record, scene

GAUSSIAN = ("--profile", "gaussian")


def test_one_file_with_its_record(smre, raw):
    assert "consistent with the photon counts" in smre(
        "deconvolve", "raw.tif", "--fwhm", "60nm", *GAUSSIAN, "-o", "out.tif"
    )
    expected = smre_gpu.deconvolve(raw, PSF)
    with tifffile.TiffFile("out.tif") as file:
        assert (file.imagej_metadata["unit"], file.pages[0].resolution) == ("um", (50, 50))
        assert file.asarray().dtype == np.float32
        assert distance(file.asarray(), expected.image) < 1e-4
    (entry,) = record("out.json")["results"]
    assert (entry["strength"], entry["iterations"]) == (
        pytest.approx(expected.strength),
        expected.iterations,
    )
    assert files_in() == ["out.json", "out.tif", "psf.tif", "raw.tif"]


@pytest.mark.parametrize("axes", ["TZCYX", "CTZYX", "ZTCYX"])
def test_channels_and_time_points_in_any_order(smre, axes):
    volumes = [
        [scene("cells", (3, 24, 28), peak, seed).raw for peak in (20, 200)] for seed in (1, 2)
    ]
    order = ["TCZYX".index(axis) for axis in axes]
    metadata = {
        "axes": axes,
        "PhysicalSizeX": 0.02,
        "PhysicalSizeY": 0.02,
        "PhysicalSizeZ": 0.2,
        "TimeIncrement": 2.5,
    }
    tifffile.imwrite(
        "in.ome.tif",
        np.transpose(volumes, order).astype("u2"),
        photometric="minisblack",
        metadata=metadata,
    )
    smre("deconvolve", "in.ome.tif", "--fwhm", "60nm,300nm", *GAUSSIAN, "-o", "out.tif")
    with tifffile.TiffFile("out.tif") as file:
        assert (file.series[0].axes, file.is_imagej) == (axes, axes == "TZCYX")
        restored = file.asarray().transpose(np.argsort(order))
    assert "z 200 nm, y 20 nm" in (said := smre("info", "out.tif")) and "2.5 s" in said  # noqa: PT018
    entries = {(e["channel"], e["time"]): e for e in record("out.json")["results"]}
    assert entries[1, 0]["strength"] == entries[1, 1]["strength"] != entries[0, 1]["strength"]
    entry = entries[1, 0]
    options = {
        "strength": entry["strength"],
        "regularizer": smre_gpu.Learned(*(entry["regularizer"][k] for k in ("level", "neutral"))),
    }
    alone = smre_gpu.deconvolve(volumes[0][1], PSF_3D, spacing=(10, 1, 1), **options)
    assert distance(restored[0, 1], alone.image) < 0.1 < distance(restored[1, 1], alone.image)


def test_one_psf_per_channel(smre, raw):
    tifffile.imwrite("two.tif", np.stack([raw, raw]), imagej=True, metadata={"axes": "CYX"})
    smre("deconvolve", "two.tif", "--fwhm", "2px", "--fwhm", "3px", "-o", "both.tif")
    smre("deconvolve", "two.tif", "--fwhm", "3px", "--channel", 0, "-o", "one.tif")
    np.testing.assert_array_equal(tifffile.imread("both.tif")[1], tifffile.imread("one.tif"))
    assert "3 PSFs were given for 2" in smre(
        "deconvolve", "two.tif", *["--fwhm", "3px"] * 3, "-o", "x.tif", status=1
    )


def test_lateral_width_alone_goes_plane_by_plane(smre, raw):
    tifffile.imwrite("stack.tif", np.stack([raw, raw[::-1]]), imagej=True, metadata={"axes": "ZYX"})
    assert "plane by plane" in smre(
        "deconvolve", "stack.tif", "--fwhm", "3px", *GAUSSIAN, "-o", "out.tif"
    )
    for found, plane in zip(tifffile.imread("out.tif"), (raw, raw[::-1]), strict=True):
        assert distance(found, smre_gpu.deconvolve(plane, PSF).image) < 0.02
    assert len(record("out.json")["results"]) == 1


def test_folder_with_odd_names_litter_and_a_bad_file(smre, raw):
    names = ["a b/cellule é [1].TIF", "a b/deep/x.tiff", "=sum.tif"]
    for name in names:
        Path("in", name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy("raw.tif", Path("in", name))
    for name in ("._x.tif", "Thumbs.db", "notes.txt", "broken.tif"):
        Path("in", name).write_text("litter")
    for state in ("3 restored", "3 skipped"):
        assert state in smre("denoise", "in", "-o", "in/out", status=1)
    assert [n for n in files_in("in/out") if "tif" in n.lower()] == sorted(names)
    rows = list(csv.DictReader(Path("in/out/smre-summary.csv").read_text("utf-8-sig").splitlines()))
    assert [Path(row["input"]).name for row in rows if row["status"] == "failed"] == ["broken.tif"]
    smre("denoise", "in/a b/*.TIF", "in/a b/cellule é [1].TIF", "-o", "matched")
    assert "cellule é [1].TIF" in files_in("matched")
    assert "out" not in smre("denoise", "in", "-o", "again", "--max-iter", 1, status=1).replace(
        "output", ""
    )


@pytest.mark.skipif(os.name == "nt", reason="Windows forbids such names")
def test_names_stay_text_in_the_page_and_the_summary(smre, raw):
    metadata = {"axes": "CYX", "Channel": {"Name": ["<script>a</script>", "b"]}}
    tifffile.imwrite("=<script>.ome.tif", np.stack([raw, raw]), metadata=metadata)
    smre("deconvolve", "=<script>.ome.tif", "--fwhm", "3px", "--report", "-o", "out")
    page = Path("out/=<script>.ome.html").read_text("utf-8")
    assert "<script>a" not in page
    assert "<script>.ome" not in page
    assert "&lt;script&gt;a" in page
    assert page.count('src="data:image/') == page.count("src=")
    assert "\n'=<script>" in Path("out/smre-summary.csv").read_text("utf-8-sig")


def test_memory_limit_streams_tiles(smre, monkeypatch):
    tifffile.imwrite("big.tif", scene(shape=(200, 320)).raw.astype("u2"), compression="zlib")
    smre("deconvolve", "big.tif", "--fwhm", "3px", *GAUSSIAN, "-o", "whole.tif")
    monkeypatch.setattr(opening, "PROGRAM_BYTES", 0)
    monkeypatch.setattr(opening, "_CALIBRATION_BYTES", 0)
    options = "--fwhm", "3px", *GAUSSIAN, "--memory", "6MB", "--report", "-v"
    assert "overlapping tiles" in smre("deconvolve", "big.tif", *options, "-o", "tiled.tif")
    assert distance(tifffile.imread("tiled.tif"), tifffile.imread("whole.tif")) < 0.01
