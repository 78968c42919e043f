"""Outputs get published, so they name no home folder, and what they list is whole and true."""

import csv
import json
import os
import re
import shutil
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile

from smre_gpu.batch.inputs import Names
from smre_gpu.io.privacy import without_home
from tests.batch.support import write_folder
from tests.support import PSF, record, scene

USER = "account7"


@pytest.fixture
def home(tmp_path, monkeypatch):
    """With a study of two conditions, a damaged file and a PSF."""
    home = tmp_path / "home" / USER
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(home))
    for seed, condition in enumerate(("control", "treated")):
        (home / "study" / condition).mkdir(parents=True)
        path = home / "study" / condition / "cell1.tif"
        names = {"Name": str(path), "Channel": {"Name": str(home / "dye")}}
        tifffile.imwrite(path, scene("spots", seed=seed).raw.astype("u2"), ome=True, metadata=names)
    (home / "study/broken.tif").write_text("litter")
    (home / "study/photo.jpg").write_text("litter")
    tifffile.imwrite(home / "psf.tif", PSF.astype("f4"))
    return home


def rows(path):
    return list(csv.DictReader(Path(path).read_text("utf-8-sig").splitlines()))


def naming_the_user(folder):
    """A PDF keeps its text in deflated streams."""
    for path in filter(Path.is_file, Path(folder).rglob("*")):
        content = path.read_bytes()
        streams = re.findall(rb"stream\n(x.*?)endstream", content, re.DOTALL)
        if any(USER.encode() in own for own in (content, *map(zlib.decompress, streams))):
            yield path


@pytest.mark.parametrize("typed", ["in full", "from elsewhere"])
def test_no_command_writes_the_home_folder(smre, home, typed):
    base = home if typed == "in full" else Path(os.path.relpath(home))
    study, cell, psf = base / "study", base / "study/control/cell1.tif", ("--psf", base / "psf.tif")
    (home / "masks").mkdir()
    (home / "masks/control").mkdir()
    tifffile.imwrite(home / "masks/control/cell1_masks.tif", np.ones((48, 56), "u1"))
    smre("deconvolve", study, *psf, "--report", "-o", "out/all", status=1)
    smre("deconvolve", cell, *psf, "-o", "out/one.ome.zarr")
    smre("denoise", cell, "-o", "out/one.ome.tif")
    regions = "--regions", base / "masks"
    smre("measure", study, *psf, *regions, "--report", "-o", "out/objects.csv", status=1)
    smre("calibrate", cell, *psf, "-o", "out/microscope.json")
    smre("line", cell, *psf, "--line", "20,2,20,50", "-o", "out/line.csv")
    smre("evidence", cell, "-o", "out/evidence.tif")
    # These find the raw image and the PSF again by the record alone.
    smre("check", cell, "out/all/control/cell1.tif", "-o", "out/map.tif")
    for kind in ("svg", "pdf", "png"):
        smre("figure", "out/all/control/cell1.tif", "-o", f"out/figure.{kind}")
    assert list(naming_the_user("out")) == []
    described = record("out/all/control/cell1.json")
    assert (described["source"], described["uses"]) == (
        ["~/study/control/cell1.tif"],
        ["~/psf.tif"],
    )
    listed = [(row["input"], row["output"]) for row in rows("out/all/smre-summary.csv")]
    cells = [(name, name) for name in ("control/cell1.tif", "treated/cell1.tif")]
    assert listed == [("broken.tif", ""), *cells, ("photo.jpg", "")]


def test_outputs_within_the_home_folder_name_it_nowhere_and_can_move_with_their_inputs(smre, home):
    command = "denoise", home / "study", "-o", home
    smre(*command, status=1)
    assert "exists and is not" in smre(*command, "--smoothing", 2, status=1)
    assert [p for p in naming_the_user(home) if "study" not in p.parts] == []
    assert record(home / "control/cell1.json")["source"] == ["../study/control/cell1.tif"]


@pytest.mark.parametrize(
    "inputs",
    [["study"], ["~/study"], ["study/control", "~/study/treated"], ["study/*/*.tif"], None],
)
def test_a_table_names_files_alike_however_they_were_given(smre, home, monkeypatch, inputs):
    monkeypatch.chdir(home)
    Path("study/broken.tif").unlink()
    smre("measure", *(inputs or home.glob("study/*/*.tif")), "--psf", "psf.tif", "-o", "a.csv")
    assert {row["file"] for row in rows("a.csv")} == {"control/cell1.tif", "treated/cell1.tif"}


@pytest.mark.parametrize(
    ("inputs", "names"),
    [
        (["a/b/x.tif"], ["x.tif"]),
        (["a/b/x.tif", "c/b/x.tif"], ["a/b/x.tif", "c/b/x.tif"]),
        (["a/x.tif", "a/b/x.tif"], ["x.tif", "b/x.tif"]),
        ([f"home/{USER}/x.tif", "a/x.tif"], ["~/x.tif", "a/x.tif"]),
        ([f"home/{USER}/study/x.tif", "x.tif"], ["~/study/x.tif", "x.tif"]),
    ],
)
def test_names_keep_what_tells_their_folders_apart(tmp_path, home, inputs, names):
    paths = [tmp_path / name for name in inputs]
    for path in paths:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    assert list(map(Names(list(map(str, paths))), paths)) == names


def test_only_the_home_folder_itself_becomes_a_tilde(home):
    assert without_home(f"cannot open '{home}'; see {home}.") == "cannot open '~'; see ~."
    for other in (f"{home}8/a.tif", f"{home}.old/a.tif", f"/backup{home}/a.tif"):
        assert without_home(other) == other


def test_a_folder_that_is_only_named_like_the_home_folder_is_found_again(smre, monkeypatch):
    monkeypatch.setenv("HOME", "/in")
    write_folder(1)
    smre("denoise", "in", "-o", "out")
    assert record("out/0.json")["source"] == ["../in/0.tif"]


def statuses():
    listed = [(row["input"], row["status"]) for row in rows("out/smre-summary.csv")]
    page = Path("out/smre-overview.html").read_text("utf-8")
    assert all(f"<td>{name}</td>" in page for name, _ in listed)
    return listed


def test_the_summary_lists_the_results_of_all_runs(smre):
    write_folder(3)
    Path("in/day").mkdir()
    Path("in/1.tif").rename("in/day/1.tif")
    Path("in/2.tif").rename("late.tif")
    smre("denoise", "in", "-o", "out")
    smre("denoise", "late.tif", "-o", "out")
    restored = [(name, "restored") for name in ("0.tif", "day/1.tif", "late.tif")]
    assert statuses() == restored
    smre("denoise", "in", "--smoothing", 2, "-o", "out", status=1)
    assert set(statuses()) == {*restored, ("0.tif", "failed"), ("day/1.tif", "failed")}
    Path("out/0.tif").unlink()
    shutil.copy("late.tif", "out/day/1.tif")
    smre("denoise", "late.tif", "-o", "out")
    assert statuses() == [("day/1.tif", "edited"), ("late.tif", "skipped")]
    assert rows("out/smre-summary.csv")[0]["consistent"] == ""


def test_another_versions_results_count_in_any_subfolder(smre):
    write_folder(2)
    Path("in/control").mkdir()
    Path("in/0.tif").rename("in/control/0.tif")
    Path("in/1.tif").rename("late.tif")
    smre("denoise", "in", "-o", "out")
    earlier = record("out/control/0.json") | {"version": "1.1.0"}
    Path("out/control/0.json").write_text(json.dumps(earlier))
    assert "--redo" in smre("denoise", "late.tif", "-o", "out", status=2)


def test_places_under_a_crop_are_those_of_the_raw_file(smre, rng):
    expected = scene("cells", (160, 160), 30).expected.copy()
    expected[100, 107:114] += 300 * np.exp(
        -(np.arange(-3, 4) ** 2) / 3.2
    )  # It is lit for one line.
    tifffile.imwrite("a.tif", rng.poisson(expected).astype("u2"))
    options = "--fwhm", "3px", "--profile", "gaussian", "--crop", "y=40:150,x=30:160"
    said = smre("deconvolve", "a.tif", *options, "-o", "b.tif")
    said += smre("check", "a.tif", "b.tif", status=1)
    for pattern in (r"near \(y, x\) = \((\d+), (\d+)\)", r"near y (\d+), x (\d+)"):
        place = np.array(re.search(pattern, said).groups(), int)
        np.testing.assert_allclose(place, (100, 110), atol=3)
