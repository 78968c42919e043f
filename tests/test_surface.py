"""What must keep working: public signatures, command-line options and the record."""

import ast
import inspect
import re
import shutil
from pathlib import Path

import pytest
import typer

import smre_gpu
from smre_gpu.cli.app import app
from smre_gpu.io.record import read_record
from tests.support import ROOT, record

STORED = ROOT / "tests" / "stored"
COMMANDS = typer.main.get_command(app).commands


NEW_DEFAULTS = {
    f"smre {name} --profile = mixed": f"smre {name} --profile = auto"
    for name in ("deconvolve", "check")
}
"""The fixed skirt gave wrong results on real microscopes. `--profile mixed` still chooses it."""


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
        lines = [NEW_DEFAULTS.get(line, line) for line in path.read_text().splitlines()]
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


@pytest.mark.parametrize(
    ("folder", "options"),
    [("format_1", ["--fwhm", "60nm"]), ("release_1.1", ["--output-type", "uint16"])],
)
def test_stored_records_are_still_understood(smre, folder, options):
    """The stored result must count as done, and a new record must have all of its fields."""
    for path in (STORED / folder).iterdir():
        shutil.copy(path, path.name)
    stored = read_record(Path("out.json"))
    assert stored["format_version"] == 1
    assert "skipped" in smre("deconvolve", "raw.tif", *options, "-o", "out.tif")
    assert "consistent" in smre("check", "raw.tif", "out.tif")
    smre("deconvolve", "raw.tif", *options, "-o", "new.tif")
    new = record("new.json")
    for part in ("input", "settings", "output"):
        assert set(stored[part]) <= set(new[part])
    assert set(stored["results"][0]) <= set(new["results"][0])
