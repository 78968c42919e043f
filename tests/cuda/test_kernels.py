import os
import subprocess
import sys

import numpy as np
import pytest

from smre_gpu.backend.cuda.kernels import CudaKernels
from smre_gpu.backend.cuda.launcher import Launcher
from smre_gpu.backend.cuda.sources import signatures
from smre_gpu.backend.kernels import ArrayKernels
from tests.cuda.sweep import SHAPES, first_mismatch

pytestmark = pytest.mark.cuda


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("shape", SHAPES)
def test_kernels_match_array_code(gpu, shape, dtype):
    assert first_mismatch(gpu.xp, shape, dtype, 65_535) is None


@pytest.mark.parametrize("reverse", [False, True])
def test_both_thread_orders_with_blocks_that_loop(machine, reverse):
    machine.reverse = reverse
    for shape in SHAPES:
        assert first_mismatch(sys.modules["cupy"], shape, "float64", 2) is None
    assert set(machine.launches) == set(signatures())


def test_no_kernel_falls_back_to_array_code():
    public = {name for name in vars(ArrayKernels) if not name.startswith("_")}
    assert public <= set(vars(CudaKernels))


@pytest.mark.skipif(sys.platform != "linux", reason="preloading the sanitizer is set up for Linux")
@pytest.mark.slow
def test_under_address_sanitizer(machine):
    names = ("libasan.so", "libstdc++.so")
    paths = [subprocess.check_output(["g++", f"-print-file-name={n}"], text=True) for n in names]
    sanitized = {
        "SMRE_TEST_SANITIZE": "1",
        "LD_PRELOAD": " ".join(path.strip() for path in paths),
        "ASAN_OPTIONS": "detect_leaks=0",
    }
    command = [sys.executable, "-m", "tests.cuda.sweep"]
    done = subprocess.run(command, env=os.environ | sanitized, capture_output=True, text=True)
    assert (done.returncode, done.stdout.strip()) == (0, "all kernels ran"), done.stderr


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda xp, a: a[:-1], "takes 7 arguments"),
        (lambda xp, a: [xp.zeros(8, np.float64), *a[1:]], "point .* float32"),
        (lambda xp, a: [np.zeros(8, np.float32), *a[1:]], "device array"),
        (lambda xp, a: [xp.zeros(16, np.float32)[::2], *a[1:]], "contiguous"),
        (lambda xp, a: [*a[:3], 8.0, *a[4:]], "count .* int64"),
        (lambda xp, a: [*a[:4], a[0], *a[5:]], "step .* number"),
        (lambda xp, a: [*a[:6], 2**31], "range of int32"),
    ],
)
def test_launcher_refuses_wrong_arguments(gpu, change, message):
    arguments = [*(gpu.xp.zeros(8, np.float32) for _ in range(3)), 8, 1.0, 1.0, 1]
    with pytest.raises(TypeError, match=message):
        Launcher(gpu.xp, 0)(
            "likelihood_step", np.dtype("float32"), (1,), *change(gpu.xp, arguments)
        )


@pytest.mark.parametrize("grid", [(0,), (1, 65_536), (1, 1, 1, 1)])
def test_launcher_refuses_impossible_grids(gpu, grid):
    arguments = [*(gpu.xp.zeros(8, np.float32) for _ in range(3)), 8, 1.0, 1.0, 1]
    with pytest.raises(ValueError, match="grid"):
        Launcher(gpu.xp, 0)("likelihood_step", np.dtype("float32"), grid, *arguments)


def test_short_array_is_refused(gpu):
    point, short = (gpu.xp.zeros((1, 1, 1, n), np.float32) for n in (8, 7))
    with pytest.raises(ValueError, match="shape"):
        gpu.kernels.likelihood_step(point, point, short, 1, 1, True)
