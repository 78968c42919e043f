"""Each public name has a docstring in NumPy's style that matches its signature.

Its example runs as a doctest.
"""

import inspect
import re
import runpy

import pytest

import smre_gpu
from smre_gpu.report.view import View
from tests.support import ROOT

REFERENCE = runpy.run_path(str(ROOT / "docs/references.py"))
PUBLIC = {k: own for m in REFERENCE["MODULES"] for k, own in REFERENCE["public_in"](m).items()}
FOR_READERS = {"positions", "auxiliary", "appended", "detector", "origin", "late_notes"}
"""Fields of a `Recording` that only the file readers use."""


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_gives_the_parameters_the_result_and_an_example(name):
    public = PUBLIC[name]
    _, *parts = re.split(r"\n([A-Z][\w ]+)\n-+\n", inspect.cleandoc(public.__doc__))
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    assert ">>> " in sections["Examples"]
    assert ("Returns" in sections) == inspect.isfunction(public)
    entries = "\n".join(
        sections.get(k, "") for k in ("Parameters", "Other Parameters", "Attributes")
    )
    named = set(", ".join(re.findall(r"^(\w[\w, ]*?) : ", entries, re.M)).split(", ")) - {""}
    is_error = inspect.isclass(public) and issubclass(public, Exception)
    taken = set() if is_error else set(inspect.signature(public).parameters)
    assert taken - named <= (FOR_READERS if name == "Recording" else set())
    if "Attributes" in sections:
        taken |= {*dir(public), *inspect.get_annotations(public)}
    assert named <= taken


def test_a_figure_names_all_its_options():
    named = set(re.findall(r"`(\w+)`", smre_gpu.Result.figure.__doc__))
    assert set(inspect.signature(View.of).parameters) <= named


def test_one_version_stands_everywhere():
    version = smre_gpu.__version__
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert re.search("^## (.*)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.M)[1] == version
