"""What happens where the GPU is missing, broken or full."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from typer.testing import CliRunner

import smre_gpu
from smre_gpu.backend.cuda.backend import cuda_backend
from smre_gpu.backend.kernels import ArrayKernels
from smre_gpu.cli.app import app
from smre_gpu.simulate import simulate
from tests.cuda.stand_in import CUDADriverError
from tests.support import distance

pytestmark = pytest.mark.cuda

PSF = smre_gpu.psf.from_fwhm(2, profile="gaussian")
IMAGE = simulate("mixed", (20, 24), PSF).raw


def restore(image=IMAGE, **options):
    return smre_gpu.deconvolve(image, PSF, strength=0.2, **options)


def assert_falls_back(reason, severity="note"):
    result = restore()
    assert result.device == "cpu"
    assert [note.severity for note in result.notes if reason in note] == [severity]
    with pytest.raises(smre_gpu.DeviceError, match=reason):
        restore(device="cuda")
    assert reason in " ".join(CliRunner().invoke(app, ["doctor"]).output.split())


def test_no_cupy(machine):
    sys.modules["cupy"] = None
    assert_falls_back('pip install "cupy-cuda13x', severity="detail")


def test_no_driver(machine):
    machine.driver = 0
    assert_falls_back("no NVIDIA driver")


def test_driver_too_old_for_this_cupy(machine):
    machine.driver = 12040
    assert_falls_back('pip install "cupy-cuda12x')


def test_wrong_device_number(trusted):
    trusted.devices = 2
    assert restore(device="cuda:1", max_iter=5).device == "cuda:1"
    with pytest.raises(smre_gpu.DeviceError, match="no GPU cuda:2; choose from cuda:0, cuda:1"):
        restore(device="cuda:2")


@pytest.mark.slow
def test_sound_device_passes_self_check_and_doctor_says_so(machine):
    report = CliRunner().invoke(app, ["doctor"]).output
    assert "Stand-in" in report
    assert "self-check passed" in report


@pytest.mark.parametrize(
    ("right", "wrong", "regularizer"),
    [
        ("old + step * point[i]", "old - step * point[i]", "steered"),
        ("old + step * point[i]", "not C++", "steered"),
        ("value += base[place]", "value -= base[place]", "learned"),
        ("total += source[i + k * width]", "total -= source[i + k * width]", "learned"),
    ],
)
@pytest.mark.slow
def test_failed_self_check_runs_array_code_on_the_gpu(machine, right, wrong, regularizer):
    machine.edit_source = lambda code: code.replace(right, wrong)
    with pytest.warns(RuntimeWarning, match="failed their self-check"):
        result = restore(regularizer=regularizer)
    assert result.device == "cuda:0"
    assert any("failed their self-check" in note for note in result.notes)
    assert distance(result.image, restore(regularizer=regularizer, device="cpu").image) < 1e-4


def test_threads_open_a_device_once_and_each_has_its_own(trusted):
    trusted.devices = 2

    def work(number):
        backend = cuda_backend(number)
        return backend, restore(device=backend.name).device

    with ThreadPoolExecutor(4) as pool:
        opened = list(pool.map(cuda_backend, [1] * 4))
        assert pool.submit(work, 1).result() == (opened[0], "cuda:1")
    assert len(set(opened)) == 1
    assert trusted.current == 0


def test_free_memory_counts_the_pool_and_leaves_it_alone(trusted):
    backend = cuda_backend(0)
    backend.xp.zeros(10**6, np.float32)
    idle = trusted.pool.free_bytes()
    assert backend.free_memory() == trusted.free + idle
    assert trusted.pool.free_bytes() == idle >= 4 * 10**6


def test_a_result_is_kept_where_the_gpu_has_no_room_for_it(trusted):
    image = cuda_backend(0).asarray(IMAGE)
    trusted.largest_array = 1000
    result = restore(image)
    assert isinstance(result.image, np.ndarray)
    assert any("no room for the result" in note for note in result.notes)


def test_out_of_memory_gives_smaller_tiles(trusted):
    cuda_backend(0).kernels = ArrayKernels(sys.modules["cupy"])  # only for speed
    image = simulate("mixed", (40, 420), PSF).raw
    trusted.free, trusted.largest_array = 12 * 10**6, 380_000
    result = restore(image, regularizer="steered")
    assert result.device == "cuda:0"
    assert any("smaller tiles" in note for note in result.notes)
    assert distance(result.image, restore(image, regularizer="steered", device="cpu").image) < 0.02


def test_out_of_memory_at_any_size_gives_the_cpu(trusted):
    cuda_backend(0)
    trusted.largest_array = 1000
    result = smre_gpu.deconvolve(IMAGE, PSF, device="cuda")
    assert result.device == "cpu"
    assert any("ran out of memory" in note for note in result.notes)
    np.testing.assert_array_equal(result.image, smre_gpu.deconvolve(IMAGE, PSF, device="cpu").image)


@pytest.mark.parametrize(
    "error", [RuntimeError("CUFFT_ALLOC_FAILED"), CUDADriverError("CUDA_ERROR_OUT_OF_MEMORY")]
)
def test_the_drivers_own_lack_of_memory_counts_too(trusted, monkeypatch, error):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(sys.modules["cupyx.scipy.fft"], "rfftn", fail, raising=False)
    assert restore().device == "cpu"
