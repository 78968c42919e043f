"""The command keeps freed memory for its next arrays."""

import platform
import subprocess
import sys

import pytest

SCRIPT = """
import numpy, psutil
from smre_gpu.backend import allowance
from smre_gpu.backend.heap import keep_freed_memory
keep_freed_memory()
before = psutil.Process().memory_info().rss
numpy.ones(200_000_000, "uint8")
print(psutil.Process().memory_info().rss - before)
allowance.memory_rooms = lambda: [10**9]
allowance.free_memory()
print(psutil.Process().memory_info().rss - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other C libraries are left alone")
def test_kept_memory_is_given_back_before_scarce_memory_is_counted():
    kept, left = map(int, subprocess.check_output([sys.executable, "-c", SCRIPT]).split())
    assert kept > 150e6
    assert left < 50e6
