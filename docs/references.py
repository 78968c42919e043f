"""Writes the reference pages, from the commands' own help and the public names."""

import inspect
import textwrap

from typer.main import get_command
from typer.testing import CliRunner

import smre_gpu
from smre_gpu.cli.app import app

MODULES = smre_gpu, smre_gpu.psf, smre_gpu.simulate, smre_gpu.problems, smre_gpu.solvers
METHODS = {
    "Result": "save, figure",
    "Microscope": "save, load",
    "ImagingModel": "of, expected, draw, for_tile",
    "Operator": "apply, adjoint",
    "Function": "value, prox",
    "Solver": "step",
    "Block": "minimize",
    "PAPC": "h_distance",
    "PMM": "ergodic_means",
}
"""Those that users call or define."""


def public_in(module):
    found = {name: getattr(module, name) for name in module.__all__}
    return {name: own for name, own in found.items() if callable(own)}


def heading(text, line):
    return f"{text}\n{line * len(text)}\n\n"


def page_of(module):
    text = heading(module.__name__, "=") + f".. currentmodule:: {module.__name__}\n\n"
    public = public_in(module)
    for name in sorted(public, key=lambda name: (inspect.isclass(public[name]), name)):
        text += f".. auto{'class' if inspect.isclass(public[name]) else 'function'}:: {name}\n"
        text += f"   :members: {METHODS[name]}\n\n" if name in METHODS else "\n"
    return text


def page_of_commands():
    text = heading("Commands", "=")
    for name in get_command(app).commands:
        shown = CliRunner().invoke(app, [name, "--help-all"], prog_name="smre").output
        text += heading(f"smre {name}", "-") + ".. code-block:: text\n\n"
        text += textwrap.indent(shown, "   ") + "\n"
    return text


def write_reference(folder):
    folder.mkdir(exist_ok=True)
    pages = {module.__name__.rpartition(".")[2]: page_of(module) for module in MODULES}
    for name, text in (pages | {"commands": page_of_commands()}).items():
        (folder / f"{name}.rst").write_text(text, "utf-8")
