"""The manual's examples run, and it names everything public."""

import dataclasses
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import tifffile
import typer

import smre_gpu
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
def test_pages_run_and_their_links_lead_somewhere(page, smre):
    text = page.read_text("utf-8")
    links = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []
    Path("data").mkdir()
    for name, box in (("raw.tif", (slice(2, 6), slice(40), slice(40))), ("psf.tif", ...)):
        pixels = tifffile.imread(ROOT / "data" / name)[box]  # a corner is enough, and quick
        calibration = {"axes": "ZYX", "unit": "um", "spacing": 0.2}
        tifffile.imwrite(
            f"data/{name}", pixels, imagej=True, resolution=(50, 50), metadata=calibration
        )
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, {})
    for line in re.findall(r"^smre .*", text, re.MULTILINE):
        name, *arguments = shlex.split(line, comments=True)[1:]
        if "data/raw.tif" in arguments:
            smre(name, *arguments)
        else:
            assert "Usage" in smre(name, *arguments, "--help")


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
