"""Compiles CUDA text with the host's C++ compiler and runs it, in the manner of a `RawModule`."""

import ctypes
import hashlib
import os
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

HEADER = Path(__file__).with_name("host.h")
SANITIZE = "SMRE_TEST_SANITIZE" in os.environ
_FOLDER = tempfile.TemporaryDirectory(prefix="smre-host-kernels-", ignore_cleanup_errors=True)


@cache
def library(code, names):
    entries = (
        f'extern "C" int run{k}(const Dim* g, int n, int r, void** a) '
        f"{{ return launch({name}, g, n, r, a); }}"
        for k, name in enumerate(names)
    )
    # AddressSanitizer guards static "shared memory" only in an anonymous namespace.
    text = "\n".join([HEADER.read_text(), "namespace {", code, "}", *entries])
    target = Path(_FOLDER.name, hashlib.sha256(text.encode()).hexdigest() + ".so")
    flags = ["-std=c++17", "-shared", "-fPIC", "-U_FORTIFY_SOURCE", "-fno-strict-aliasing"]
    flags += ["-O0", "-fsanitize=address"] if SANITIZE else ["-O1"]
    command = ["g++", *flags, "-x", "c++", "-", "-o", str(target)]
    clean = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
    done = subprocess.run(command, input=text, capture_output=True, text=True, env=clean)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return ctypes.CDLL(str(target))


def run(code, names, name, grid, threads, reverse, arguments):
    """`arguments` are NumPy arrays, passed by address, and NumPy scalars, passed by value."""
    cells = [
        np.array(a.ctypes.data, np.uintp) if isinstance(a, np.ndarray) else np.array(a)
        for a in arguments
    ]
    addresses = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
    blocks = (ctypes.c_uint * 3)(*(*grid, 1, 1)[:3])
    entry = getattr(library(code, names), f"run{names.index(name)}")
    if entry(blocks, threads, int(reverse), addresses):
        raise RuntimeError(f"threads of {name} diverge at a barrier or a shuffle")
