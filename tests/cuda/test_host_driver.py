"""The GPU's tests through the real CuPy, over a pretended driver and with few packages."""

import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.cuda.machines import bare_python, on_the_host_driver
from tests.manual import commands
from tests.support import ROOT, require

pytestmark = [pytest.mark.cuda, pytest.mark.slow]

FILES = sorted(
    path.name
    for path in Path(__file__).parent.glob("test_*.py")
    if re.search(r"^pytestmark = .*mark\.gpu", path.read_text(), re.MULTILINE)
)


@pytest.fixture(scope="module")
def bare(tmp_path_factory):
    on_the_host_driver()
    return bare_python(tmp_path_factory.mktemp("bare"))


def output_of(*command, **variables):
    environment = on_the_host_driver(**variables)
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("file", FILES)
def test_gpu_tests_pass(bare, file):
    python = bare
    if file == "test_network.py":
        require(find_spec("torch"), "PyTorch, which comes with the extra `training`")
        python = sys.executable
    options = "-q", "-rs", "-m", "gpu", "-p", "no:cacheprovider", f"tests/cuda/{file}"
    printed = output_of(python, "-m", "pytest", *options, HOSTGPU_DEVICES="2")
    assert " passed" in printed
    assert all("cuSOLVER" in line for line in printed.splitlines() if "SKIPPED" in line), printed


def test_kernels_stay_in_their_arrays_with_the_threads_in_reverse():
    printed = output_of(sys.executable, "-m", "tests.cuda.sweep", HOSTGPU_REVERSE="1")
    assert printed == "all kernels ran\n"


def test_the_pretended_driver_agrees_with_numpy():
    assert output_of(sys.executable, "tests/hostgpu/check.py") == "all agree\n"


def test_a_first_run_compiles_little(tmp_path):
    code = """
import hostgpu, smre_gpu
from benchmarks.host import ACROSS_TIME, exposed, movie
for options, (image, _) in (({}, exposed((6, 24, 32))), (ACROSS_TIME, movie(4, 48))):
    smre_gpu.deconvolve(image, device="cuda", **options)
    print(hostgpu.totals()["compilations"])
"""
    printed = output_of(sys.executable, "-c", code, CUPY_CACHE_DIR=str(tmp_path))
    default, with_a_movie = map(int, printed.split())
    assert 0 < default <= 12
    assert 0 < with_a_movie - default <= 6


def test_the_trial_runs_to_its_end_and_says_that_it_is_no_gpus(bare, tmp_path):
    hidden = subprocess.run([bare, "-c", "import imagecodecs"], capture_output=True)
    assert b"ModuleNotFoundError" in hidden.stderr
    ((_, *arguments),) = commands("python -m benchmarks.gpu")
    printed = output_of(bare, *arguments, "-o", tmp_path, "--small", "--seconds", "4000")
    assert "# HOST-EXECUTED" in printed
    assert printed.count(": done after") == 8
    assert 0 < len(list(tmp_path.iterdir())) <= 8
