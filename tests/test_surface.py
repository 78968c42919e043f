"""What must keep working: public signatures, command-line options, the record, and the examples."""

import ast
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


def signature_in(line):
    def value(text):
        return re.sub(r"<[^>]*>", lambda found: repr(found[0]), text)

    arguments = ast.parse(f"def f{value(line[line.index('(') :])}: ...").body[0].args
    padding = [None] * (len(arguments.args) - len(arguments.defaults))
    names = (argument.arg for argument in (*arguments.args, *arguments.kwonlyargs))
    defaults = (
        d and ast.unparse(d) for d in (*padding, *arguments.defaults, *arguments.kw_defaults)
    )
    return [a.arg for a in arguments.args], dict(zip(names, defaults, strict=True))


def serves(line, released):
    """Whether every use of `released` means the same under `line`."""
    if released.startswith("smre "):
        option, default = released.split(" = ")
        return line in (released, f"{option} = ['{default}']")  # it may have become repeatable
    if line == released or "(" not in released or not line.startswith(released.split("(")[0] + "("):
        return line == released
    (order, defaults), (old_order, old_defaults) = signature_in(line), signature_in(released)
    return (
        order[: len(old_order)] == old_order
        and all(
            name in defaults and old in (None, defaults[name]) for name, old in old_defaults.items()
        )
        and all(
            default is not None for name, default in defaults.items() if name not in old_defaults
        )
    )


def test_every_released_name_and_option_still_serves():
    surface = list(public_surface())
    for path in STORED.glob("surface*.txt"):
        lines = path.read_text().splitlines()
        assert [old for old in lines if not any(serves(line, old) for line in surface)] == []


@pytest.mark.parametrize(
    "line", ["f(b, a=1, *, c=2)", "f(a, b=0, *, c=2)", "f(a, b=1)", "f(a, b=1, *, c=2, d)"]
)
def test_a_break_would_be_noticed(line):
    assert not serves(line, "f(a, b=1, *, c=2)")


def test_public_surface_is_pinned():
    """To add to it, add the new lines to the newest stored file. Never change or remove one."""
    pinned = {
        line for path in STORED.glob("surface*.txt") for line in path.read_text().splitlines()
    }
    assert sorted(set(public_surface()) - pinned) == []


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
