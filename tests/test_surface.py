"""What must keep working: public signatures, command-line options, the record, and the examples."""

import dataclasses
import inspect
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import tifffile
import typer

import smre_gpu
from smre_gpu.batch.record import read_record
from smre_gpu.cli.app import app
from tests.support import ROOT, files_in, record

STORED = ROOT / "tests" / "stored"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COMMANDS = typer.main.get_command(app).commands


def parameters(function):
    signature = inspect.signature(function)
    plain = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    return str(inspect.Signature(plain))


def public_surface():
    for module in (smre_gpu, smre_gpu.problems, smre_gpu.psf, smre_gpu.simulate, smre_gpu.solvers):
        for name in module.__all__:
            value, label = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(value) and issubclass(value, Exception):
                yield label + "".join(f" < {base.__name__}" for base in value.__bases__)
            elif callable(value):
                yield label + parameters(value)
            else:
                yield label
    for name, command in COMMANDS.items():
        for option in command.params:
            default = (
                option.default.as_posix() if isinstance(option.default, Path) else option.default
            )
            yield f"smre {name} {' '.join(option.opts + option.secondary_opts)} = {default}"


def test_public_surface_is_pinned():
    """To add to it, add the new lines to the stored file. Never change or remove one."""
    assert sorted(public_surface()) == (STORED / "surface.txt").read_text().splitlines()


def test_record_of_format_1_is_still_understood(smre):
    """The stored result must count as done, and a new record must have all of its fields."""
    for path in (STORED / "format_1").iterdir():
        shutil.copy(path, path.name)
    stored = read_record(Path("out.json"))
    assert stored["format_version"] == 1
    assert "skipped" in smre("deconvolve", "raw.tif", "--fwhm", "60nm", "-o", "out.tif")
    smre("deconvolve", "raw.tif", "--fwhm", "60nm", "-o", "new.tif")
    new = record("new.json")
    for part in ("input", "settings", "output"):
        assert set(stored[part]) <= set(new[part])
    assert set(stored["results"][0]) <= set(new["results"][0])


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
