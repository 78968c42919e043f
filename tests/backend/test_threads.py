"""Results do not depend on threads, forks or the cache."""

import multiprocessing
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import smre_gpu
from smre_gpu.backend import threads
from smre_gpu.backend.devices import select_backend
from smre_gpu.simulate import simulate
from tests.backend.support import mismatches
from tests.support import ROOT


def test_every_loop_runs_from_the_cache_in_a_process_that_never_compiles():
    code = """
from smre_gpu.core.progress import announcing_compilation
from tests.backend.support import mismatches
from tests.backend.support import mismatches
with announcing_compilation(lambda: print("compiling")):
    print([mismatches((2, 3, 5, 9), dtype) for dtype in ("float32", "float64")])
"""
    command = [sys.executable, "-c", code]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)  # fills the cache
    assert subprocess.check_output(command, cwd=ROOT, text=True) == "[[], []]\n"


def test_threads_from_several_callers_agree(three_threads):
    shapes = [(2, 3, 7, 19), (1, 1, 23, 5), (1, 5, 1, 9), (3, 1, 1, 1)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(mismatches, shapes, ["float32"] * 4)) == [[]] * 4


@pytest.mark.parametrize("shape", [(1, 1, 50), (1, 7, 9), (2, 3, 8, 5), (1, 1)])
def test_a_threaded_copy_reaches_every_pixel(three_threads, shape):
    source, out = np.random.default_rng(0).normal(size=shape), np.ones(shape)
    select_backend("cpu").assign(out, source)
    np.testing.assert_array_equal(out, source)
    select_backend("cpu").assign(out, None)
    assert not out.any()


@pytest.mark.parametrize("shape", [(60, 60), (600, 520), (7, 150, 200)])
def test_the_result_does_not_depend_on_the_threads(monkeypatch, shape):
    psf = smre_gpu.psf.from_fwhm((2, 3, 3)[-len(shape) :])
    raw, results = simulate("mixed", shape, psf, seed=4).raw, []
    for count in ("1", "3"):
        monkeypatch.setenv("SMRE_THREADS", count)
        results.append(smre_gpu.deconvolve(raw, psf, device="cpu"))
    assert results[0].strength == pytest.approx(results[1].strength, rel=1e-4)
    np.testing.assert_allclose(results[0].image, results[1].image, atol=1e-4 * raw.max())
    with threads.beside_other_runs():
        beside_another = smre_gpu.deconvolve(raw, psf, device="cpu")
    np.testing.assert_array_equal(beside_another.image, results[1].image)


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded.*:DeprecationWarning")
def test_threads_survive_a_fork(three_threads):
    assert mismatches((1, 2, 9, 9), "float32") == []
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(mismatches, ((1, 2, 9, 9), "float32")).get(120) == []


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache is set by an XDG variable")
def test_an_install_that_cannot_be_written_still_caches(tmp_path):
    shutil.copytree(
        ROOT / "smre_gpu", tmp_path / "smre_gpu", ignore=shutil.ignore_patterns("__py*")
    )
    (tmp_path / "smre_gpu/backend/cpu/__pycache__").write_text("blocks even the superuser")
    code = (
        "import numpy as np; from smre_gpu.backend.cpu.pointwise import interval_step as f;"
        "f(np.ones(1), np.ones((4, 1)), np.ones(1), 1.0, 1.0); print(len(f.stats.cache_hits))"
    )
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    environment["XDG_CACHE_HOME"] = str(tmp_path / "cache")
    command = [sys.executable, "-c", code]
    hits = [subprocess.check_output(command, cwd=tmp_path, env=environment) for _ in range(2)]
    assert [int(count) for count in hits] == [0, 1]
    assert list((tmp_path / "cache").rglob("*.nbc"))
