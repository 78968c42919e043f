"""The manual's examples run, and it names everything public."""

import dataclasses
import re
import runpy
import shlex
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
import typer
from scipy import signal

import smre_gpu
from smre_gpu.cli import watching
from smre_gpu.cli.app import app
from tests.support import ROOT, files_in

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COMMANDS = typer.main.get_command(app).commands


def test_api_page_names_everything_public():
    manual = "".join((ROOT / "docs" / name).read_text("utf-8") for name in ("api.md", "solvers.md"))
    modules = smre_gpu, smre_gpu.problems, smre_gpu.psf, smre_gpu.solvers
    names = [name for module in modules for name in module.__all__]
    names += [field.name for field in dataclasses.fields(smre_gpu.Result)]
    assert [name for name in names if not re.search(rf"`(\w+\.)*{name}\b", manual)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def _ctrl_c(_):
    raise KeyboardInterrupt


def _two_colour_study():
    points, psf = np.zeros((120, 120)), smre_gpu.psf.from_fwhm(3.5)
    points[20::40, 20::40] = 5000
    means = [1 + signal.fftconvolve(points, psf, "same").clip(0)] * 2
    rng, cells = np.random.default_rng(0), 1 + (np.indices(points.shape, "u2")[1] > 80).astype("u2")
    files = {"two_colour_beads.tif": rng.poisson(means).astype("u2")}
    for condition in ("control", "treated"):
        files[f"study/{condition}/cell1.tif"] = rng.poisson(means).astype("u2")
        files[f"masks/{condition}/cell1_masks.tif"] = cells
    return files


@pytest.fixture
def _files_of_the_examples(smre):
    """A corner of the sample stack is enough, and quick."""
    corner = tifffile.imread(ROOT / "data/raw.tif")[2:6, :40, :40]
    psf = tifffile.imread(ROOT / "data/psf.tif")
    points = np.zeros((9, 120, 120))
    points[4, 20::40, 20::40] = 50_000
    beads = np.random.default_rng(0).poisson(2 + signal.fftconvolve(points, psf, "same").clip(0))
    files = dict.fromkeys(["data/raw.tif", "raw.tif", "stack.tif"], corner)
    files |= dict.fromkeys(["data/psf.tif", "psf.tif"], psf)
    files |= {"beads.tif": beads.astype("u2"), "experiment/a.tif": np.stack([corner] * 2, 1)}
    files["other_tool.tif"] = 3 * smre_gpu.deconvolve(corner, psf).image
    files |= _two_colour_study()
    tifffile.imwrite("movie.tif", corner, imagej=True, metadata={"axes": "TYX"})
    for name, pixels in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        axes = "CYX" if len(pixels) == 2 else {2: "YX", 3: "ZYX", 4: "ZCYX"}[pixels.ndim]
        calibration = {"axes": axes, "unit": "um", "spacing": 0.2}
        tifffile.imwrite(name, pixels, imagej=True, resolution=(50, 50), metadata=calibration)


@pytest.mark.slow
@pytest.mark.usefixtures("_files_of_the_examples")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, smre, monkeypatch):
    # A watch would go on until Ctrl-C, so its first pause brings one.
    monkeypatch.setattr(watching, "time", SimpleNamespace(monotonic=time.monotonic, sleep=_ctrl_c))
    if page.stem == "gallery":
        runpy.run_path(str(page.with_suffix(".py")))["write_specimens"](Path())
    examples = re.findall(r"(?s:```python\n(.*?)```)|^(smre .*)", page.read_text("utf-8"), re.M)
    for code, line in examples:
        exec(code, {})
        arguments = shlex.split(line, comments=True)[1:]
        if "--scheduler" in arguments:  # it needs SLURM's cluster; tests/batch has one of its own
            assert "Usage" in smre(*arguments, "--help")
        elif arguments:
            briefly = ["--seconds", 1] * (arguments == ["bench"])
            smre(*arguments, *briefly, *["--overwrite"] * ("-o" in arguments))


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_an_example_that_parses(smre, name):
    examples = re.findall(rf"^ +smre {name}(.*)", smre(name, "--help"), re.MULTILINE)
    assert examples
    for example in examples:
        COMMANDS[name].make_context(name, shlex.split(example))


def test_help_does_not_load_the_numerical_libraries():
    code = "import sys, smre_gpu.cli.app; assert not {'numpy', 'numba'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_demo_makes_the_shipped_data_and_spares_other_files(smre):
    Path("mine").mkdir()
    Path("mine/raw.tif").write_text("precious")
    assert "--overwrite" in smre("demo", "-o", "mine", status=1)
    smre("demo", "-o", "demo")
    assert {"comparison.png", "restored.html", "restored.tif"} <= set(files_in("demo"))
    made, shipped = (
        tifffile.imread(folder / "raw.tif") for folder in (Path("demo"), ROOT / "data")
    )
    assert made.shape == shipped.shape
    assert made.mean() == pytest.approx(shipped.mean(), rel=0.01)
