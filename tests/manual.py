"""The manual's pages, and the commands in them."""

import re
import shlex

from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = {page.stem: page.read_text("utf-8") for page in PAGES}
BLOCKS = [
    block for text in MANUAL.values() for block in re.findall(r"(?ms)^```(\w*)\n(.*?)^```", text)
]
"""Each with its language."""
(SLURM_SCRIPT,) = (code for _, code in BLOCKS if code.startswith("#!"))
LINES = [
    shlex.split(line, comments=True)
    for language, code in BLOCKS
    if language == "sh" and code != SLURM_SCRIPT
    for line in code.splitlines()
]


def commands(start):
    """The words of each line that starts so."""
    words = start.split()
    found = [line for line in LINES if line[: len(words)] == words]
    assert found, start
    return found
