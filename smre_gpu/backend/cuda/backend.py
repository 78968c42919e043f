"""A GPU as a device."""

import importlib
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from smre_gpu.arrays import Array, Shape
from smre_gpu.backend.base import Backend, transform_axes
from smre_gpu.backend.cuda.kernels import CudaKernels
from smre_gpu.backend.cuda.launcher import Launcher
from smre_gpu.backend.cuda.network import CudaNetworkKernels
from smre_gpu.backend.cuda.probe import import_cupy, probe
from smre_gpu.backend.cuda.self_check import KERNELS, CheckedKernels
from smre_gpu.errors import DeviceError

_OUT_OF_MEMORY = (
    "CUFFT_ALLOC_FAILED",
    "CUFFT_INTERNAL_ERROR",
    "CUBLAS_STATUS_ALLOC_FAILED",
    "CUDA_ERROR_OUT_OF_MEMORY",
    "cudaErrorMemoryAllocation",
)
_OPENING = threading.Lock()


class CudaBackend(Backend):
    """CuPy's plan cache and memory pool reuse the cuFFT plans and buffers between iterations."""

    def __init__(self, cupy: Any, number: int) -> None:
        self.xp = cupy
        self.number = number
        self.name = f"cuda:{number}"
        self._fft = importlib.import_module("cupyx.scipy.fft")
        launcher = Launcher(cupy, number)
        self.kernels = self._checked = CheckedKernels(CudaKernels(cupy, launcher), self._complain)
        with self.activated():
            self.network = self._checked.with_network(CudaNetworkKernels(cupy, launcher))

    def check_everything(self) -> None:
        with self.activated():
            for name in KERNELS:
                for dtype in ("float32", "float64"):
                    self._checked.checked(name, dtype)

    def _complain(self, failure: str) -> None:
        if self.note is None:
            self.note = (
                f"CUDA kernels failed their self-check on {self.name} ({failure}), "
                "so slower array code runs on the GPU in their place"
            )
            warnings.warn(self.note, RuntimeWarning, stacklevel=2)

    def rfft(self, image: Array, ndim: int) -> Array:
        spectrum = self._fft.rfftn(image, axes=transform_axes(image.shape[-ndim:]))
        return self.xp.ascontiguousarray(spectrum)

    def irfft(self, spectrum: Array, shape: Shape) -> Array:
        axes = transform_axes(shape)
        image = self._fft.irfftn(
            spectrum, s=shape[axes[0] :], axes=axes, norm="forward", overwrite_x=True
        )
        return self.xp.ascontiguousarray(image)

    def dct(self, image: Array, ndim: int, inverse: bool = False) -> Array:
        transform = self._fft.idctn if inverse else self._fft.dctn
        return self.xp.ascontiguousarray(
            transform(image, axes=tuple(range(-ndim, 0)), norm="ortho")
        )

    def model(self) -> str:
        facts = self.xp.cuda.runtime.getDeviceProperties(self.number)
        return f"{facts['name'].decode()} (sm_{facts['major']}{facts['minor']})"

    def free_memory(self) -> int:
        with self.activated():  # The driver counts the pool's idle blocks as used.
            idle = self.xp.get_default_memory_pool().free_bytes()
            return int(self.xp.cuda.runtime.memGetInfo()[0] + idle)

    def release_memory(self) -> None:
        with self.activated():
            self.xp.fft.config.get_plan_cache().clear()
            self.xp.get_default_memory_pool().free_all_blocks()

    def synchronize(self) -> None:
        self.xp.cuda.Device(self.number).synchronize()

    @contextmanager
    def activated(self) -> Iterator[None]:
        """The driver and its libraries report a lack of memory with errors of their own."""
        try:
            with self.xp.cuda.Device(self.number):
                yield
        except RuntimeError as error:
            if any(code in str(error) for code in _OUT_OF_MEMORY):
                raise MemoryError(f"{self.name} ran out of memory: {error}") from error
            raise


def cuda_backend(number: int) -> CudaBackend:
    """The checked back end of one GPU, or a `DeviceError` that names the mend."""
    with _OPENING:
        found = _open(number)
    if isinstance(found, str):
        raise DeviceError(found)
    return found


def forget_devices() -> None:
    """Probe again at the next use."""
    _open.cache_clear()


@cache
def _open(number: int) -> CudaBackend | str:
    try:
        cupy = import_cupy()
        probe(cupy, number)
        return CudaBackend(cupy, number)
    except DeviceError as error:
        return str(error)
    except MemoryError:
        return f"cuda:{number} has no free memory; close the programs that hold it"
