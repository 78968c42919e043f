"""A good run says little, and `--help` shows what a microscopist needs."""

import re
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import tifffile
import typer
from msgspec.structs import replace

import smre_gpu
from benchmarks.common import flickering
from smre_gpu.backend.cuda.backend import forget_devices
from smre_gpu.cli.app import app
from smre_gpu.io.record import Input, Record, StoredDiagnosis, read_record
from smre_gpu.pipeline.outcome import Outcome
from tests.support import ROOT, SHARED, record, scene

COMMANDS = typer.main.get_command(app).commands


def options_in(text):
    return set(re.findall(r"--[a-z][a-z-]*", text))


def test_help_is_short_and_in_groups(smre):
    text = smre("deconvolve", "--help")
    assert {"--psf", "--watch", "--help-all"} <= options_in(text)
    assert len(options_in(text)) <= 24
    assert "The microscope:" in text


@pytest.mark.parametrize("name", COMMANDS)
def test_help_all_shows_every_option(smre, name):
    for_users = (own for own in COMMANDS[name].params if not own.hidden)
    every = {flag for own in for_users for flag in own.opts if flag.startswith("--")}
    assert every <= options_in(smre(name, "--help-all"))
    assert every <= (brief := options_in(smre(name, "--help"))) or "--help-all" in brief


@pytest.fixture
def _without_cupy(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    # A process that has had little work does not look for a GPU at all.
    monkeypatch.setattr("smre_gpu.backend.devices._REPAYS_A_GPU", 0)
    forget_devices()
    yield
    forget_devices()


@pytest.mark.usefixtures("_without_cupy")
def test_a_good_run_prints_the_psf_and_the_verdict(smre, rng):
    expected = scene(shape=(128, 128)).expected
    tifffile.imwrite("a.tif", flickering(expected, 3, 1, rng).astype(np.uint16))
    psf, verdict = smre("deconvolve", "a.tif", "-o", "out.tif", "--report").splitlines()
    assert "the PSF is" in psf
    assert verdict.endswith(": consistent with the photon counts")
    with open("out.html", encoding="utf-8") as page:
        places = smre("deconvolve", "a.tif", "-o", "more.tif", "-v"), page.read()
    for text in (*places, str(record("out.json")["results"])):
        assert ("flickers" in text, "on the CPU" in text) == (True, True)
    assert "does not confirm the PSF" in places[1]


def test_a_hot_pixel_gets_one_verdict(smre, raw):
    raw[20, 20] = 3000
    tifffile.imwrite("hot.tif", raw)
    said = smre("deconvolve", "hot.tif", "--psf", "psf.tif", "-o", "a.tif")
    assert "consistent with the photon counts, except at hot pixels" in said
    assert "not consistent" not in said


@pytest.mark.parametrize(
    ("counts", "words"), [([1], "1 area"), ([1, 1], "2 areas"), ([100], "100 or more areas")]
)
def test_a_local_misfit_is_counted_and_not_called_a_rejection(counts, words):
    (stored,) = read_record(ROOT / "tests/stored/format_1/out.json").results
    rejected = partial(replace, stored, consistent=False, stop_reason="empty region")
    results = [
        rejected(channel=k, diagnosis=StoredDiagnosis("local", "", ((k, 0),) * count))
        for k, count in enumerate(counts)
    ]
    judgement = Outcome("a", "restored", record=Record(input=Input(), results=results)).judgement
    assert judgement.brief == f"consistent with the photon counts, except in {words}"


@pytest.mark.slow
@pytest.mark.skipif(not SHARED.is_dir(), reason="needs ../shared/data")
@pytest.mark.parametrize("name", ["actin_dendrite", "qdots_a", "tubulin_cos7_leica"])
def test_a_real_image_prints_at_most_four_lines(smre, name):
    said = smre("deconvolve", SHARED / f"sted/{name}.tif", "-o", "out.tif")
    assert len(said.splitlines()) <= 4, said


def test_each_front_end_names_an_option_in_its_own_way(smre, rng):
    fading = rng.poisson(40 * np.exp(-0.25 * np.arange(8))[:, None, None] * np.ones((8, 32, 32)))
    tifffile.imwrite("a.tif", fading.astype("u2"), imagej=True, metadata={"axes": "ZYX"})
    result = smre_gpu.denoise(fading)
    assert any('`correct="bleaching"` undoes' in note for note in result.warnings)
    assert "`" not in result._repr_html_()
    assert "--correct bleaching undoes" in smre("denoise", "a.tif", "-o", "out/", "--report")
    for name in ("a.html", "smre-summary.csv"):
        assert "--correct bleaching undoes" in Path("out", name).read_text("utf-8")
    assert "--correct bleaching of smre deconvolve" in smre("calibrate", "a.tif", "-o", "m.json")
