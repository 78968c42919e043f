"""Other machines for a test's subprocess: one with a pretended GPU, and one with few packages."""

import os
import platform
import shutil
import sys
import sysconfig
import venv
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from tests.support import ROOT, require

BARE = (
    "cupy-cuda13x cuda-toolkit[nvrtc,cudart] numpy scipy numba tifffile matplotlib pillow typer "
    "rich psutil threadpoolctl jinja2 lazy-loader msgspec pytest hypothesis"
)
"""What a machine with a GPU and no network must have."""


def on_the_host_driver(**variables):
    """The environment in which the real CuPy finds a pretended GPU."""
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        pytest.skip("the pretended driver is written for Linux on x86-64")
    require(shutil.which("g++"), "g++, to run CUDA kernels on the host")
    return os.environ | {"PYTHONPATH": str(ROOT / "tests" / "hostgpu"), **variables}


def bare_python(folder):
    """A Python that has links to the `BARE` packages and to what they need, and nothing else."""
    venv.create(folder, symlinks=True)
    site = Path(sysconfig.get_path("purelib", vars={"base": folder}))
    wanted = [Requirement(name) for name in BARE.split()]
    while wanted:
        own = wanted.pop()
        package = metadata.distribution(own.name)
        for top in {file.parts[0] for file in package.files} - {"..", "__pycache__"}:
            if not (site / top).exists():
                (site / top).symlink_to(package.locate_file(top))
        wanted += [
            need
            for need in map(Requirement, package.requires or ())
            if not need.marker or any(need.marker.evaluate({"extra": e}) for e in ("", *own.extras))
        ]
    return Path(folder, "bin", "python")


if __name__ == "__main__":
    print(bare_python(sys.argv[1]))
