"""The plugin in a real ImageJ."""

import re
from pathlib import Path

import numpy as np
import pytest
import tifffile

from benchmarks.imperfect import blurred, points
from smre_gpu.fiji.install import install
from smre_gpu.io.writing import Header, save_image
from smre_gpu.psf import from_fwhm
from tests.analysis.support import box, rows_of, write_rois
from tests.support import ROOT, record

slow = pytest.mark.slow
NAME = "l'été [1] $(x); `a`.tif"
FIRST = 'names = getFileList(here + "in"); open(here + "in/" + names[0]);'
OPEN = 'setBatchMode(false); run("ROI Manager..."); setBatchMode(true);' + FIRST
SPOTS = (
    [(2, 15, 15), (3, 35, 20), (4, 25, 35), (3, 20, 70), (3, 60, 60)],
    [(3, 30, 28), (2, 15, 80), (4, 35, 75), (3, 30, 62)],
)


@pytest.fixture
def stack(smre, rng):
    psf = from_fwhm((2, 3.2, 3.2), profile="gaussian")
    means = [blurred(points((7, 72, 96), np.array(own), 3000), psf) + 0.3 for own in SPOTS]
    counts = rng.poisson(means).swapaxes(0, 1).astype("u2")
    spacing, colours = {"Z": 0.15, "Y": 0.02, "X": 0.02}, (0x00FFFF, 0xFF00FF)
    header = Header("ZCYX", counts.shape, spacing, None, ("actin", "Homer"), colours)
    Path("in").mkdir()
    save_image(Path("in", NAME), counts, header)
    return counts


@slow
@pytest.mark.parametrize("windows", [True, False])
def test_a_macro_restores_a_stack_and_counts_in_two_cells(imagej, smre, stack, windows):
    said = imagej(
        (FIRST if windows else OPEN)
        + """
        raw = getImageID(); title = getTitle();
        run("SMRE Deconvolve", "fwhm=64nm,300nm more=[--profile gaussian]");
        result = getImageID();
        makeOval(4, 4, 44, 44); Roi.setName("left, " + fromCharCode(233)); roiManager("add");
        makeRectangle(55, 5, 38, 40); roiManager("add");
        for (k = 0; k < 2; k++) run("SMRE Measure objects", "fwhm=64nm,300nm");
        print("ROIs " + roiManager("count") + " and selection " + selectionType());
        Table.save(here + "cells.csv", "SMRE cells");
        Table.save(here + "objects.csv", "SMRE objects");
        roiManager("select", 2);
        Stack.getPosition(c, z, t); Roi.getBounds(x, y, w, h);
        print("first at " + c + " " + z + " " + floor(x + w / 2) + " " + floor(y + h / 2));
        selectImage(raw);
        print("kept " + (getTitle() == title) + " " + is("changes") + " " + nImages);
        saveAs("Tiff", here + "raw.tif");
        selectImage(result);
        saveAs("Tiff", here + "result.tif");
        """,
        windows,
    )
    assert "consistent with the photon counts" in said
    assert "Methods: " in said
    assert "kept 1 0 2" in said
    assert "ROIs 11 and selection 0" in said
    np.testing.assert_array_equal(tifffile.imread("raw.tif"), stack)
    smre("deconvolve", "raw.tif", "--fwhm", "64nm,300nm", "--profile", "gaussian", "-o", "out.tif")
    np.testing.assert_array_equal(tifffile.imread("result.tif"), tifffile.imread("out.tif"))
    with tifffile.TiffFile("result.tif") as file:
        shown = file.imagej_metadata
        assert file.pages[0].resolution == pytest.approx((50, 50))
    assert (shown["channels"], shown["slices"], shown["spacing"]) == (2, 7, 0.15)
    assert [lut[:, -1].tolist() for lut in shown["LUTs"]] == [[0, 255, 255], [255, 0, 255]]
    cells, objects = rows_of("cells.csv"), rows_of("objects.csv")
    assert [int(row["count"]) for row in cells] == [3, 1, 1, 3]
    assert (cells[0]["name"], cells[0]["file"]) == ("left, é", NAME)
    z, x, y = (round(float(objects[0][axis])) for axis in "zxy")
    assert f"first at 1 {z + 1} {x} {y}" in said


@slow
def test_a_macro_calibrates_crops_and_measures_a_line(imagej, stack):
    said = imagej(
        OPEN
        + """
        raw = getImageID();
        path = here + "m " + fromCharCode(233) + "'s.json";
        run("SMRE Calibrate", "sample=specimen save=[" + path + "]");
        Stack.setSlice(3);
        makeLine(55, 20, 85, 20, 3);
        run("SMRE Measure lines", "microscope=[" + path + "]");
        Table.save(here + "lines.csv", "SMRE lines");
        makeRectangle(10, 5, 40, 30);
        run("SMRE Deconvolve", "microscope=[" + path + "]");
        print("size " + getWidth() + " " + getHeight());
        run("SMRE Measure objects", " ");
        """
    )
    assert len(record("m é's.json")["channels"]) == 2
    first = rows_of("lines.csv")[0]
    assert (first["plane"], first["length_nm"]) == ("2", "600")
    assert float(first["fwhm_nm"]) == pytest.approx(64, rel=0.15)
    assert "size 40 30" in said
    assert "this is a restored image" in said


@slow
@pytest.mark.parametrize(
    ("call", "message"),
    [
        ('run("SMRE Deconvolve", "fwhm=wide");', "cannot read"),
        ('run("SMRE Deconvolve", "more=--sharper");', "No such option"),
        ('run("SMRE Measure lines", " ");', "draw a line first"),
        (
            'setMetadata("Info", "Restored by smre-gpu"); run("SMRE Measure objects", " ");',
            "result of smre-gpu",
        ),
        ('close(); run("SMRE Deconvolve", " ");', "open an image first"),
    ],
)
def test_a_failure_gives_one_message(imagej, stack, call, message):
    said = imagej(OPEN + call + 'print("because " + getInfo("smre.error"));')
    assert said.count("SMRE: ") == 1
    assert all(message in part for part in said.split("because "))


@slow
def test_a_missing_installation_is_named(imagej, stack):
    install(Path("Fiji é"), '/gone/"é"\\python')
    said = imagej(OPEN + 'run("SMRE Deconvolve", " ");')
    assert 'no longer installed with\n/gone/"é"\\python' in said


def test_only_a_folder_of_imagej_gets_the_plugin(smre):
    Path("Fiji.app/plugins").mkdir(parents=True)
    assert "no folder" in smre("fiji", "--install", "absent", status=2)
    assert "holds no Fiji" in smre("fiji", "--install", ".", status=2)
    for folder in ("Fiji.app", "Fiji.app/plugins", "Fiji.app"):
        smre("fiji", "--install", folder)
        assert len(list(Path("Fiji.app").rglob("plugins/SMRE/*.ijm"))) == 4


@slow
def test_a_hidden_roi_manager_is_not_passed_over(imagej, stack):
    drawn = 'makeOval(4, 4, 44, 44); roiManager("add"); run("SMRE Measure objects", " ");'
    assert "Begin the macro with" in imagej(FIRST + drawn)


@slow
def test_the_manuals_macro_runs(imagej, stack):
    (macro,) = re.findall(r"(?s)```ijm\n(.*?)```", (ROOT / "docs/fiji.md").read_text("utf-8"))
    Path("in", NAME).rename("cell1.tif")
    write_rois("cell1.zip", box(0, 0, 50, 50))
    imagej(f"folder = here; {macro}", windows=True)
    assert [row["count"] for row in rows_of("cell1.csv")] == ["3", "1"]
    assert tifffile.imread("cell1_restored.tif").dtype == np.float32
