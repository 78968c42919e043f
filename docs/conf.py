"""Sphinx's settings. The site's root is the README, so that the pages' links hold in both."""

import sys
from pathlib import Path

import smre_gpu

sys.path.insert(0, str(Path(__file__).parent))
from references import write_reference

project, release = "smre-gpu", smre_gpu.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc, default_role = "README", "code"
include_patterns = ["README.md", "CHANGELOG.md", "docs/**", "tests/hostgpu/README.md"]
myst_heading_anchors = 3
autodoc_typehints, napoleon_use_ivar = "none", True
html_theme, html_title, html_show_copyright = "furo", f"{project} {release}", False

SECTIONS = {
    "Getting started": "tutorial fiji glossary gallery coming-from",
    "Restoring": "usage psf microscope bleed-through arrival-times movies faults confidence prior",
    "Measuring": "measuring lines colocalization comparing",
    "Running it": "napari gpu clusters",
    "Reference": "api reference/commands reference/smre_gpu reference/psf reference/simulate "
    "reference/problems reference/solvers /CHANGELOG",
    "Background": "method solvers benchmarks architecture contributing /tests/hostgpu/README",
}


def with_contents(app, name, source):
    for caption, pages in SECTIONS.items() if name == root_doc else ():
        paths = "\n".join(page if page[0] == "/" else f"docs/{page}" for page in pages.split())
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{paths}\n```\n"


def with_index(app, _):
    Path(app.outdir, "index.html").write_bytes(Path(app.outdir, "README.html").read_bytes())


def setup(app):
    from pygments.lexers import JavascriptLexer

    write_reference(Path(__file__).with_name("reference"))
    app.add_lexer("ijm", JavascriptLexer)
    app.connect("source-read", with_contents)
    app.connect("build-finished", with_index)
