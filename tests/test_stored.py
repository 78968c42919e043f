"""What earlier releases stored opens, whole."""

import json
import shutil
from pathlib import Path

import pytest

from smre_gpu.io.record import read_record
from tests.support import ROOT, record

STORED = ROOT / "tests" / "stored"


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
