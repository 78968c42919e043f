"""What happens where there is no usable GPU, or where none is worth opening."""

import subprocess
import sys
from types import ModuleType, SimpleNamespace

import pytest

import smre_gpu
from smre_gpu.backend import devices
from smre_gpu.backend.cuda.backend import forget_devices
from tests.cuda.machines import on_the_host_driver
from tests.support import PSF, ROOT, scene

pytestmark = pytest.mark.cuda


def cupy_with_driver(version):
    def count():
        raise RuntimeError("cudaErrorInsufficientDriver: CUDA driver version is insufficient")

    runtime = SimpleNamespace(driverGetVersion=lambda: version, getDeviceCount=count)
    return SimpleNamespace(cuda=SimpleNamespace(runtime=runtime), ndarray=(), __version__="14")


@pytest.mark.parametrize(
    ("cupy", "reason", "severity"),
    [
        (None, 'pip install "cupy-cuda13x', "detail"),
        (cupy_with_driver(0), "no NVIDIA driver", "note"),
        (cupy_with_driver(12040), 'pip install "cupy-cuda12x', "note"),
    ],
)
def test_auto_falls_back_and_says_why(monkeypatch, request, smre, cupy, reason, severity):
    monkeypatch.setitem(sys.modules, "cupy", cupy)
    monkeypatch.setattr(devices, "_REPAYS_A_GPU", 0)
    forget_devices()
    request.addfinalizer(forget_devices)
    result = smre_gpu.deconvolve(scene().raw, PSF)
    assert result.device == "cpu"
    assert [note.severity for note in result.notes if reason in note] == [severity]
    with pytest.raises(smre_gpu.DeviceError, match=reason):
        smre_gpu.deconvolve(scene().raw, PSF, device="cuda")
    assert reason in " ".join(smre("doctor").split())


def test_a_run_goes_on_while_another_thread_imports_cupy(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", ModuleType("cupy"))
    assert smre_gpu.deconvolve(scene().raw, PSF, device="cpu").consistent


def test_small_jobs_add_up_until_they_repay_a_gpu(monkeypatch):
    forget_devices()
    monkeypatch.setattr(devices, "_left_to_the_cpu", 0)
    chosen = [devices.worthwhile_device("auto", 0.4 * devices._REPAYS_A_GPU) for _ in range(4)]
    assert chosen == ["cpu", "cpu", "auto", "auto"]
    assert devices.worthwhile_device("cuda:1", 0) == "cuda:1"


@pytest.mark.slow
def test_a_small_job_does_not_import_cupy(tmp_path):
    code = f"""
import sys, smre_gpu
from smre_gpu.cli.app import app
raw = {str(ROOT / "data" / "raw.tif")!r}
app(["deconvolve", raw, "-o", "out.tif"], standalone_mode=False)
assert smre_gpu.deconvolve(smre_gpu.read(raw)[0]).device == "cpu"
assert "cupy" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=on_the_host_driver(), check=True)
    assert (tmp_path / "out.tif").exists()
