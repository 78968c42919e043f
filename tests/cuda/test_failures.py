"""What happens where the GPU is missing, broken or full."""

import sys

import numpy as np
import pytest
from typer.testing import CliRunner

import smre_gpu
from smre_gpu.backend.cuda.backend import cuda_backend
from smre_gpu.backend.cuda.kernels import CudaKernels
from smre_gpu.backend.kernels import ArrayKernels
from smre_gpu.cli.app import app
from smre_gpu.simulate import simulate
from tests.support import distance

pytestmark = pytest.mark.cuda

PSF = smre_gpu.psf.from_fwhm(2, profile="gaussian")
IMAGE = simulate("mixed", (20, 24), PSF).raw


def restore(image=IMAGE, **options):
    return smre_gpu.deconvolve(image, PSF, strength=0.2, **options)


def assert_falls_back(reason, noted=True):
    result = restore()
    assert result.device == "cpu"
    assert any(reason in note for note in result.notes) == noted
    with pytest.raises(smre_gpu.DeviceError, match=reason):
        restore(device="cuda")
    assert reason in " ".join(CliRunner().invoke(app, ["doctor"]).output.split())


def test_no_cupy(machine):
    sys.modules["cupy"] = None
    assert_falls_back('pip install "cupy-cuda13x', noted=False)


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


def test_sound_device_passes_self_check_and_doctor_says_so(machine):
    assert isinstance(cuda_backend(0).kernels, CudaKernels)
    report = CliRunner().invoke(app, ["doctor"]).output
    assert "Stand-in" in report
    assert "self-check passed" in report


@pytest.mark.parametrize("replacement", ["old - step * point[i]", "not C++"])
def test_failed_self_check_runs_array_code_on_the_gpu(machine, replacement):
    machine.edit_source = lambda code: code.replace("old + step * point[i]", replacement)
    with pytest.warns(RuntimeWarning, match="failed their self-check"):
        result = restore()
    assert result.device == "cuda:0"
    assert type(cuda_backend(0).kernels) is ArrayKernels
    assert distance(result.image, restore(device="cpu").image) < 1e-4


def test_out_of_memory_gives_smaller_tiles(trusted):
    cuda_backend(0).kernels = ArrayKernels(sys.modules["cupy"])  # only for speed
    image = simulate("mixed", (40, 420), PSF).raw
    trusted.free, trusted.largest_array = 6 * 10**6, 380_000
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


def test_cufft_running_out_of_memory_counts_too(trusted, monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("CUFFT_ALLOC_FAILED")

    monkeypatch.setattr(sys.modules["cupyx.scipy.fft"], "rfftn", fail, raising=False)
    assert restore().device == "cpu"
