"""Finding out whether a GPU can be used, and what to do where it cannot."""

import ctypes
import importlib
import sys
from importlib.util import find_spec
from typing import Any

import numpy as np

from smre_gpu.core.errors import DeviceError, DeviceFullError

_NO_DRIVER = "there is no NVIDIA driver; if this machine has an NVIDIA GPU, install its driver"
_OUT_OF_MEMORY = (
    "CUFFT_ALLOC_FAILED",
    "CUFFT_INTERNAL_ERROR",
    "CUBLAS_STATUS_ALLOC_FAILED",
    "CUDA_ERROR_OUT_OF_MEMORY",
    "cudaErrorMemoryAllocation",
)


def is_out_of_memory(error: BaseException) -> bool:
    """The driver and its libraries report it with errors of their own."""
    return isinstance(error, MemoryError) or any(code in str(error) for code in _OUT_OF_MEMORY)


def install_line(major: int) -> str:
    return f'pip install "cupy-cuda{major}x[ctk]"'


def gpu_expected() -> bool:
    """Whether somebody installed CuPy, and so wants to hear why no GPU is used."""
    return sys.modules.get("cupy") is not None or (
        "cupy" not in sys.modules and bool(find_spec("cupy"))
    )


def import_cupy() -> Any:
    if "cupy" not in sys.modules and find_spec("cupy") and not _has_driver():
        raise DeviceError(_NO_DRIVER)  # This spares a machine with no GPU a slow import.
    try:
        return importlib.import_module("cupy")
    except Exception as error:  # A broken installation raises all sorts of errors.
        absent = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        cause = "CuPy is not installed" if absent else f"CuPy does not load ({first_line(error)})"
        raise DeviceError(
            f"{cause}; for an NVIDIA GPU, run {install_line(13)}, or {install_line(12)} "
            "for a driver older than 580 or a Pascal or Volta card"
        ) from error


def driver_version(cupy: Any) -> int:
    """As 1000 * major + 10 * minor of the newest CUDA that the driver can run."""
    try:
        version = int(cupy.cuda.runtime.driverGetVersion())
    except Exception as error:
        raise DeviceError(
            f"the CUDA runtime does not load ({first_line(error)}); run {install_line(13)}"
        ) from error
    if version == 0:
        raise DeviceError(_NO_DRIVER)
    return version


def device_count(cupy: Any) -> int:
    driver = driver_version(cupy) // 1000
    try:
        count = int(cupy.cuda.runtime.getDeviceCount())
    except Exception as error:
        mend = "check that nvidia-smi lists the GPU and that CUDA_VISIBLE_DEVICES does not hide it"
        if "InsufficientDriver" in str(error):
            mend = "update the driver"
            if driver == 12:
                mend += f", or uninstall cupy-cuda13x and run {install_line(12)}"
        raise DeviceError(f"the driver offers no GPU ({first_line(error)}); {mend}") from error
    if count == 0:
        raise DeviceError("the driver offers no GPU; check nvidia-smi and CUDA_VISIBLE_DEVICES")
    return count


def probe(cupy: Any, number: int) -> None:
    """Run one of CuPy's own kernels and an FFT: importing it proves nothing."""
    count = device_count(cupy)
    if number >= count:
        names = ", ".join(f"cuda:{k}" for k in range(count))
        raise DeviceError(f"there is no GPU cuda:{number}; choose from {names}")
    values = np.arange(12, dtype=np.float32).reshape(3, 4) ** 2
    try:
        with cupy.cuda.Device(number):
            spectrum = cupy.fft.rfftn(cupy.asarray(values) + 1).get()
    except Exception as error:
        if is_out_of_memory(error):
            raise DeviceFullError(first_line(error)) from error
        major = min(driver_version(cupy) // 1000, 13)
        mend = f"run {install_line(major)}; a Pascal or Volta card needs {install_line(12)}"
        raise DeviceError(f"cuda:{number} cannot compute ({first_line(error)}); {mend}") from error
    if not np.allclose(spectrum, np.fft.rfftn(values + 1), atol=1e-2):
        raise DeviceError(f"cuda:{number} computes a wrong FFT; reinstall its driver")


def _has_driver() -> bool:
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


def first_line(error: BaseException) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip("= \t")]
    return lines[0] if lines else type(error).__name__
