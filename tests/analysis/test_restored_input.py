"""A result has too little noise to show that it is one, so its file must say so."""

import shutil
from pathlib import Path

import pytest

import smre_gpu
from tests.support import ROOT


@pytest.mark.usefixtures("raw")
@pytest.mark.parametrize("suffix", [".tif", ".ome.tif"])
def test_a_result_is_not_measured_even_without_its_record(smre, suffix):
    smre("deconvolve", "raw.tif", "--psf", "psf.tif", "-o", f"out{suffix}")
    copy = shutil.copy(f"out{suffix}", f"copy{suffix}")
    assert "result of smre-gpu" in smre("measure", copy, "-o", "objects.csv", status=1)
    assert "result of smre-gpu" in smre("info", copy)
    assert "result of smre-gpu" not in smre("info", "raw.tif")
    with pytest.raises(smre_gpu.InputError, match="result of smre-gpu"):
        smre_gpu.resolution(copy)


def test_a_result_of_an_earlier_release_is_known_by_its_record():
    with pytest.raises(smre_gpu.InputError, match="result of smre-gpu"):
        smre_gpu.measure(ROOT / "tests/stored/format_1/out.tif")


@pytest.mark.usefixtures("raw")
def test_a_folder_of_results_is_called_one(smre):
    smre("deconvolve", "raw.tif", "--psf", "psf.tif", "-o", "results/")
    assert "only results" in smre("measure", Path("results"), "-o", "objects.csv", status=1)
