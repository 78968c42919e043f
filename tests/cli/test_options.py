"""Every option is used, or the user is told."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from typer.testing import CliRunner

from smre_gpu.backend.threads import core_count
from smre_gpu.batch.cluster import worker_environments
from smre_gpu.cli.app import app
from tests.support import PSF, distance, files_in, scene


@pytest.mark.parametrize(
    ("arguments", "status", "said"),
    [
        (["bare.tif", "--fwhm", "60nm"], 1, "--pixel-size"),
        (["missing.tif", "--fwhm", "3px"], 1, "no such file"),
        (["raw.tif", "--psf", "zero.tif"], 1, "zero.tif: the PSF has no positive"),
        (["raw.tif", "--psf", "nan.tif"], 1, "nan.tif: the PSF holds NaN"),
        (["raw.tif", "--fwhm", "60um"], 1, "check the units"),
        (["raw.tif", "--fwhm", "3px", "--channel", 2], 1, "no channel 2"),
        (["raw.tif", "--fwhm", "3px", "--memory", "50MB"], 1, "at least --memory"),
        (["raw.tif", "--fwhm", "3px", "--psf", "psf.tif"], 2, "--psf FILE or"),
        (["raw.tif", "--fwhm", "3px", "--estimate", "best"], 2, "sharp, conservative"),
        (["raw.tif", "--fwhm", "3px", "--gain", 2, "--sigma", 1], 2, "--sigma with Gaussian"),
        (["raw.tif", "--fwhm", "3px", "--device", "cuda:99"], 2, "GPU"),
        (["raw.tif", "bare.tif", "--fwhm", "3px"], 2, "would both be written"),
    ],
)
def test_refusals_are_one_line_and_write_nothing(smre, raw, arguments, status, said):
    for name, pixels in (("bare", raw), ("zero", 0 * PSF), ("nan", np.nan * PSF)):
        tifffile.imwrite(f"{name}.tif", pixels)
    before = files_in()
    printed = smre("deconvolve", *arguments, "-o", "out.tif", status=status)
    assert said in printed
    assert printed.count("\n") == 1
    assert files_in() == before


@pytest.mark.parametrize(
    ("arguments", "status", "said"),
    [
        (["--fwhm", "50nm,70nm"], 0, "warning: .*its own --fwhm"),
        (["--fwhm", "50nm", "--pixel-size", "15nm,30nm"], 0, "warning: .*second --pixel-size"),
        (["--fwhm", "0.05nm"], 2, "error: .*unit"),
        (["--fwhm", "0.004px"], 2, "error: .*unit"),
        (["--fwhm", "3px", "--tol", 0], 0, "warning: .*tol of 0"),
        (["--fwhm", "3px", "--strength", 1e30], 0, "warning: .*strength of 1e.30"),
        (["--fwhm", "3px", "--strength", 1e-30], 0, "warning: .*strength of 1e-30"),
        (
            ["--fwhm", "3px", "--strength", 1e30, "--regularizer", "tv", "--max-iter", 9],
            0,
            "strength",
        ),
        (["--fwhm", "3px", "--gain", 1, "--gain", 1], 0, "warning: --gain takes one value"),
        (["--fwhm", "3px", "--threshold", 5, "--confidence", 0.5], 0, "confidence was not used"),
        (["--psf", "psf.tif", "--profile", "gaussian"], 0, "--profile was not used"),
    ],
    ids=str,
)
def test_an_option_that_cannot_do_its_job_is_named(smre, raw, arguments, status, said):
    assert re.search(said, smre("deconvolve", "raw.tif", *arguments, "-o", "a.tif", status=status))
    assert (
        np.isfinite(tifffile.imread("a.tif")).all() if status == 0 else not Path("a.tif").exists()
    )


def test_a_png_is_no_folder(smre, raw):
    assert ".png cannot be written" in smre("denoise", "raw.tif", "-o", "x.png", status=2)
    assert not Path("x.png").exists()


def test_widths_in_the_wrong_order(smre):
    tifffile.imwrite("a.tif", scene(shape=(6, 24, 24)).raw.astype("u2"), photometric="minisblack")
    options = "--fwhm", "200nm,60nm", "--pixel-size", "20nm,60nm", "--max-iter", 5
    assert "wrong order" in smre("deconvolve", "a.tif", *options, "-o", "out.tif")


def test_a_psf_file_with_its_peak_in_the_corner_and_no_voxel_size(smre, raw):
    tifffile.imwrite("corner.tif", np.fft.ifftshift(np.pad(PSF, (3, 2))).astype("f4"))
    said = smre("deconvolve", "raw.tif", "--psf", "corner.tif", "-o", "a.tif")
    assert "peak at index 0" in said
    assert "taken to have the image's" in said
    assert "PSF" not in smre("deconvolve", "raw.tif", "--psf", "psf.tif", "-o", "b.tif")
    assert distance(tifffile.imread("a.tif"), tifffile.imread("b.tif")) < 1e-3


def test_one_background_per_channel(smre, raw, rng):
    pixels = np.array([raw + rng.poisson(level, raw.shape) for level in (3, 30)], "u2")
    tifffile.imwrite("two.tif", pixels, imagej=True, metadata={"axes": "CYX"})
    restore = "deconvolve", "two.tif", "--psf", "psf.tif"
    smre(*restore, "--background", 3, "--background", 30, "-o", "both.tif")
    for channel, level in enumerate((3, 30)):
        smre(*restore, "--background", level, "--channel", channel, "-o", f"{level}.tif")
        alone = tifffile.imread(f"{level}.tif")
        np.testing.assert_array_equal(tifffile.imread("both.tif")[channel], alone)


def test_a_thousand_workers_become_one_a_core():
    told = []
    assert len(worker_environments(1000, "cpu", told.append)) == core_count()
    assert "`workers` 1000" in told[0]


def test_no_word_of_a_gpu_to_someone_who_has_none(smre, raw, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert "GPU" not in smre("denoise", "raw.tif", "-o", "out.tif")


TEXTS = ["0", "1", "-1", "0.5", "3", "1e30", "1e-30", "nan", "inf", "1,2", "", "x", "auto", "2px"]
CHOICES = {
    "--estimate": ["sharp", "conservative"],
    "--regularizer": ["learned", "steered", "tv"],
    "--noise": ["poisson", "gaussian"],
    "--correct": ["lines", "drift,bleaching"],
    "--boundary": ["periodic"],
    "--solver": ["papc"],
    "--profile": ["lorentzian"],
    "--axes": ["YX", "ZX", "TYX"],
    "--pixel-size": ["20nm", "1um,2um"],
    "--memory": ["2GB", "1kB"],
    "--output-type": ["uint16"],
    "--dtype": ["float64"],
    "--strength": ["2"],
    "--gain": ["1.5"],
    "--offset": ["0.5"],
    "--sigma": ["2"],
    "--background": ["0.2", "auto"],
    "--confidence": ["0.8"],
    "--windows": ["1,2,4"],
    "--threshold": ["4"],
    "--spacing": ["1,1.2"],
    "--tol": ["0.05"],
    "--series": ["0"],
    "--channel": ["0"],
    "--device": ["cpu"],
    "--fwhm": ["3px"],
}


@pytest.mark.parametrize("seed", range(4))
def test_any_options_end_in_a_finite_result_or_a_refusal_that_names_one(smre, seed):
    rng = np.random.default_rng(seed)
    tifffile.imwrite("a.tif", scene(shape=(16, 20)).raw.astype("u2"))
    for number in range(25):
        names = rng.choice(list(CHOICES), rng.integers(1, 4), replace=False)
        drawn = [f"{n}={rng.choice(CHOICES[n] if rng.random() < 0.7 else TEXTS)}" for n in names]
        arguments = ["deconvolve", "a.tif", "--max-iter=10", *drawn, "-o", f"{number}.tif"]
        result = CliRunner().invoke(app, arguments, catch_exceptions=False)
        if result.exit_code == 0:
            assert np.isfinite(tifffile.imread(f"{number}.tif")).all(), drawn
        else:
            refusal = result.output.lower().splitlines()[-1]
            assert any(name[2:] in refusal for name in names), (drawn, refusal)
            assert "unexpected" not in refusal, (drawn, refusal)
    assert 5 <= len(list(Path().glob("[0-9]*.tif"))) <= 20, "both outcomes are tried"
