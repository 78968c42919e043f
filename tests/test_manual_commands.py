"""The manual's commands other than `smre`, which `test_manual.py` runs."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tomllib
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import tifffile

from tests.manual import BLOCKS, LINES, MANUAL, SLURM_SCRIPT, commands
from tests.support import ROOT, record, require

TOOLS = Path(sys.executable).parent
RUN_BY = {
    "smre": "tests/test_manual.py",
    "make": "this file, or .ci/run",
    "pip": "tests/installed.py",
    "python -m training": "tests/priors/test_training.py",
    "python -m benchmarks.gpu": "tests/cuda/test_host_driver.py",
}
PICTURES = {
    "demo": "demo/comparison.png",
    "data": "docs/comparison.png",
    "gallery": "docs/gallery/movie.png",
}


def test_every_command_is_of_a_kind_that_is_run():
    """ImageJ runs the macro, in `tests/fiji`."""
    assert {language for language, _ in BLOCKS} == {"sh", "python", "ijm", "text"}
    run = [line for start in RUN_BY for line in commands(start)]
    assert [line for line in LINES if line not in run] == []
    targets = {target for line in commands("make") for target in line[1:]}
    assert targets - set(re.findall(r"(?m)^make (\S+)", (ROOT / ".ci/run").read_text())) == set(
        PICTURES
    )


def test_extras_and_scripts_exist():
    text = "".join(MANUAL.values())
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert (
        {"cuda12"} < set(re.findall(r'"\.\[(\w+)]"', text)) <= set(extras["optional-dependencies"])
    )
    modules = set(re.findall(r"(?:`|-m )((?:benchmarks|tests)\.[\w.]*\w)", text))
    assert len(modules) > 15
    assert [name for name in modules if find_spec(name) is None] == []


@pytest.mark.slow
@pytest.mark.parametrize(("target", "picture"), PICTURES.items())
def test_make_draws_the_pictures(target, picture, tmp_path):
    require(shutil.which("make"), "make")
    for folder in ("data", "docs/gallery"):
        (tmp_path / folder).mkdir(parents=True)
    for name in ("Makefile", "docs/gallery.py", "docs/gallery.md"):
        shutil.copy(ROOT / name, tmp_path / name)
    installed = f"BIN={TOOLS}", "--old-file=.venv/has-package"
    subprocess.run(["make", target, *installed], cwd=tmp_path, check=True)
    assert (tmp_path / picture).read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="it is a bash script")
def test_the_slurm_script_runs_on_one_machine(raw, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        script = SLURM_SCRIPT.replace("8786", str(free.getsockname()[1]))
    stand_ins = 'srun() { "$@"; }; hostname() { echo 127.0.0.1; }; SLURM_CPUS_PER_TASK=1\n'
    (tmp_path / "experiment").mkdir()
    (tmp_path / "raw.tif").rename(tmp_path / "experiment/raw.tif")
    environment = os.environ | {"PATH": f"{TOOLS}:{os.environ['PATH']}"}
    job = subprocess.Popen(
        ["bash", "-c", stand_ins + script], cwd=tmp_path, env=environment, start_new_session=True
    )
    try:
        assert job.wait(300) == 0
    finally:
        os.killpg(job.pid, signal.SIGKILL)  # SLURM too ends what the script left running.
    assert record(tmp_path / "restored/raw.json")["results"][0]["consistent"]
    assert np.sum(tifffile.imread(tmp_path / "restored/raw.tif")) == pytest.approx(raw.sum(), 0.05)
