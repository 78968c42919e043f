"""What earlier releases stored opens, whole."""

import base64
import csv
import json
import shutil
import zlib
from pathlib import Path

import numpy as np
import pytest

from smre_gpu import Microscope
from smre_gpu.io.ownership import owner_of
from smre_gpu.io.record import read_record
from tests.support import ROOT, files_in, record

STORED = ROOT / "tests" / "stored"
NEVER_IN_THE_MANUAL = {"/settings/names_regularizer"}


@pytest.mark.parametrize(
    ("folder", "options"),
    [
        ("format_1", ["--fwhm", "60nm", "--regularizer", "steered"]),
        ("release_1.1", ["--output-type", "uint16"]),
    ],
)
def test_stored_records_are_still_understood(smre, folder, options):
    """Under its own settings it counts as done, and a new record has all of its fields."""
    shutil.copytree(STORED / folder, Path(), dirs_exist_ok=True)
    stored, options = record("out.json"), [*options, "--profile", "mixed"]
    assert "skipped" in smre("deconvolve", "raw.tif", *options, "-o", "out.tif")
    assert "consistent" in smre("check", "raw.tif", "out.tif")
    smre("deconvolve", "raw.tif", *options, "-o", "new.tif")
    new = record("new.json")
    for part in ("input", "settings", "output"):
        assert set(stored[part]) <= set(new[part])
    assert set(stored["results"][0]) <= set(new["results"][0])


def test_widths_of_channels_out_of_order_are_read_as_they_were_used(tmp_path):
    stored = record(STORED / "release_1.1/out.json")
    stored["input"] |= {"axes": "CYX", "shape": [3, 8, 8]}
    widths = [{"fwhm": f"{k}px", "profile": "mixed"} for k in (3, 4, 5)]
    stored["settings"] |= {"channels": [2, 0, 1], "psf": widths}
    (tmp_path / "out.json").write_text(json.dumps(stored))
    assert read_record(tmp_path / "out.json").given_psfs == ["4px", "5px", "3px"]


@pytest.fixture
def _study(smre):
    """Six spots in each of two channels and two cells: calibrated, restored and measured."""
    shutil.copytree(STORED / "release_1.2_study", Path(), dirs_exist_ok=True)


def _missing(stored, new, path=""):
    """The fields, at any depth, that only the stored one has."""
    if isinstance(stored, list) and isinstance(new, list):
        stored, new = dict(enumerate(stored[:1])), dict(enumerate(new[:1] or stored[:1]))
    if isinstance(stored, dict):
        for key, value in stored.items():
            if key in (new or {}):
                yield from _missing(value, new[key], f"{path}/{key}")
            else:
                yield f"{path}/{key}"


def _values(channel):
    return np.frombuffer(zlib.decompress(base64.b64decode(channel["psf"]["values"])), "<f8")


def _rows(path):
    with open(path, encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


@pytest.mark.usefixtures("_study")
def test_a_stored_microscope_is_saved_again_without_loss():
    Microscope.load("microscope.json").save("again.json")
    stored, again = record("microscope.json")["channels"], record("again.json")["channels"]
    assert len(stored) == 2
    for old, new in zip(stored, again, strict=True):
        assert {key: new[key] for key in old} == old


@pytest.mark.usefixtures("_study")
@pytest.mark.parametrize("name", ["microscope.json", "out.json", "objects.json"])
def test_each_stored_json_serves_as_the_microscope(smre, name):
    smre("deconvolve", "raw.tif", "--microscope", name, "-o", "new.tif")
    used = record("new.json")["microscope"]["channels"]
    calibrated = record("microscope.json")["channels"]
    assert len(used) == 2
    for one, other in zip(used, calibrated, strict=True):
        np.testing.assert_allclose(_values(one), _values(other), atol=1e-7)
        assert one["noise"] == other["noise"]


@pytest.mark.usefixtures("_study")
def test_a_stored_result_of_two_channels_is_done_checked_and_drawn(smre):
    restore = "deconvolve", "raw.tif", "--microscope", "microscope.json", "-o"
    assert "skipped" in smre(*restore, "out.tif")
    assert "consistent" in smre("check", "raw.tif", "out.tif")
    smre("figure", "out.tif", "-o", "figure.png")
    assert Path("figure.png").read_bytes().startswith(b"\x89PNG")
    smre(*restore, "new.tif")
    assert set(_missing(record("out.json"), record("new.json"))) <= NEVER_IN_THE_MANUAL


@pytest.mark.usefixtures("_study")
def test_new_tables_have_the_stored_columns_rows_and_record(smre):
    options = "--microscope", "microscope.json", "--regions", "cells.tif", "--within", "100nm"
    smre("measure", "raw.tif", *options, "-o", "new.csv")
    for ending, count, column in (
        ("", 12, "region"),
        ("_regions", 4, "count"),
        ("_association", 2, "share"),
    ):
        stored, new = _rows(f"objects{ending}.csv"), _rows(f"new{ending}.csv")
        assert len(stored) == count
        assert set(stored[0]) <= set(new[0])
        assert [row[column] for row in new] == [row[column] for row in stored]
    assert set(_missing(record("objects.json"), record("new.json"))) <= NEVER_IN_THE_MANUAL


@pytest.mark.usefixtures("_study")
def test_stored_files_are_known_as_their_commands_own():
    owners = {name: getattr(owner_of(Path(name)), "command", None) for name in files_in()}
    tables = "objects.csv", "objects_regions.csv", "objects_association.csv"
    assert owners == {
        **dict.fromkeys(["raw.tif", "cells.tif"]),
        "microscope.json": "calibrate",
        **dict.fromkeys(["out.tif", "out.json"], "deconvolve"),
        **dict.fromkeys(["objects.json", *tables], "measure"),
    }


def test_what_a_record_still_holds_can_be_used(smre, raw):
    smre("deconvolve", "raw.tif", "--psf", "psf.tif", "-o", "out.tif")
    whole, edited = Microscope.load("out.json"), record("out.json")
    del edited["results"][0]["device"]
    Path("out.json").write_text(json.dumps(edited))
    assert "consistent" in smre("check", "raw.tif", "out.tif")
    del edited["results"], edited["settings"]
    Path("out.json").write_text(json.dumps(edited))
    assert Microscope.load("out.json") == whole
