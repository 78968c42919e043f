"""Input past a limit is refused before any work, and so within little memory."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile

from smre_gpu import InputError, deconvolve
from smre_gpu.core import limits
from tests.io.writers import write_obf
from tests.support import PSF

CAPPED = """
import resource
resource.setrlimit(resource.RLIMIT_DATA, (10**9, 10**9))
from smre_gpu.cli.app import main
main()
"""


def sparse_ics(**sizes):
    """A whole image, whose pixels take no room on the disk."""
    fields = "\t".join(sizes), "\t".join(map(str, sizes.values()))
    header = "\t\nics_version\t2.0\nlayout\torder\tbits\t{}\nlayout\tsizes\t8\t{}\nend\t\n"
    with open("a.ics", "w") as file:
        file.truncate(file.write(header.format(*fields)) + np.prod(list(sizes.values())))
    return ["a.ics"]


def many_series():
    write_obf("a.obf", {f"s{k}": np.ones((2, 2)) for k in range(limits.SERIES + 1)})
    return ["a.obf"]


def many_files():
    Path("in").mkdir()
    for k in range(limits.FILES + 1):
        os.close(os.open(f"in/{k}.tif", os.O_CREAT))
    return ["in"]


def windows(sides):
    tifffile.imwrite("a.tif", np.ones((9, 9), "u1"))
    return ["a.tif", "--windows", ",".join(map(str, sides))]


CASES = {
    "SIDE": lambda: sparse_ics(x=limits.SIDE + 1, y=2),
    "PLANE": lambda: sparse_ics(x=2**16, y=limits.PLANE // 2**16 + 1),
    "PLANES": lambda: sparse_ics(x=2, y=2, z=2**11, t=limits.PLANES // 2**11 + 1),
    "VOXELS": lambda: sparse_ics(x=2**14, y=2**14, z=limits.VOXELS // 2**28 + 1),
    "CHANNELS": lambda: sparse_ics(x=9, y=9, ch=limits.CHANNELS + 1),
    "SERIES": many_series,
    "FILES": many_files,
    "WINDOW_SIZE": lambda: windows([limits.WINDOW_SIZE + 1]),
    "WINDOW_SIZES": lambda: windows(range(1, limits.WINDOW_SIZES + 2)),
}


def test_every_limit_has_a_case():
    assert set(CASES) == {name for name in vars(limits) if name.isupper()}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap and sparse files are set up for Linux")
@pytest.mark.parametrize("name", CASES)
def test_refused_under_a_cap_of_one_gigabyte(smre, name):
    command = [sys.executable, "-c", CAPPED, "denoise", *CASES[name](), "-o", "out"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode in (1, 2)
    assert done.stderr.count("\n") == 1
    assert f"over the limit of {getattr(limits, name):,}" in done.stderr


def test_an_array_is_refused_before_it_is_copied():
    with pytest.raises(InputError, match="over the limit"):
        deconvolve(np.broadcast_to(np.uint8(1), (2**16, 2**16)), PSF)
