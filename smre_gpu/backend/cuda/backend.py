"""A GPU as a device."""

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from smre_gpu.backend.arrays import Array, Shape
from smre_gpu.backend.base import Backend, transform_axes
from smre_gpu.backend.cuda.kernels import CudaKernels
from smre_gpu.backend.cuda.launcher import Launcher
from smre_gpu.backend.cuda.network import CudaNetworkKernels
from smre_gpu.backend.cuda.probe import first_line, import_cupy, probe
from smre_gpu.backend.examples import Examples
from smre_gpu.backend.kernels import ArrayKernels
from smre_gpu.errors import DeviceError

_SELF_CHECK_SHAPE = (2, 3, 11, 37)
_CUFFT_OUT_OF_MEMORY = ("CUFFT_ALLOC_FAILED", "CUFFT_INTERNAL_ERROR")


class CudaBackend(Backend):
    """CuPy's plan cache and memory pool reuse the cuFFT plans and buffers between iterations."""

    def __init__(self, cupy: Any, number: int) -> None:
        self.xp = cupy
        self.number = number
        self.name = f"cuda:{number}"
        self._fft = importlib.import_module("cupyx.scipy.fft")
        launcher = Launcher(cupy, number)
        self.kernels = CudaKernels(cupy, launcher)
        self.network = CudaNetworkKernels(cupy, launcher)

    def rfft(self, image: Array, ndim: int) -> Array:
        with _memory_errors():
            spectrum = self._fft.rfftn(image, axes=transform_axes(image.shape[-ndim:]))
        return self.xp.ascontiguousarray(spectrum)

    def irfft(self, spectrum: Array, shape: Shape) -> Array:
        axes = transform_axes(shape)
        with _memory_errors():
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
        with self.activated():  # the driver counts the pool's idle blocks as used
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
        with self.xp.cuda.Device(self.number):
            yield


def self_check(kernels: ArrayKernels) -> str | None:
    """What goes wrong when each kernel runs on a tiny input, if anything does."""
    try:
        for dtype in ("float32", "float64"):
            for example in Examples(_SELF_CHECK_SHAPE, dtype):
                if mismatch := example.mismatch(kernels, dtype):
                    return mismatch
    except Exception as error:  # a compiler's or the driver's
        return f"{type(error).__name__}: {first_line(error)}"
    return None


def cuda_backend(number: int) -> CudaBackend:
    """The checked back end of one GPU, or a `DeviceError` that names the mend."""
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
    except DeviceError as error:
        return str(error)
    backend = CudaBackend(cupy, number)
    with backend.activated():
        if failure := self_check(backend.kernels):
            backend.kernels = ArrayKernels(cupy)
            if second := self_check(backend.kernels):
                return (
                    f"{backend.name} fails its self-check ({second}); reinstall CuPy or the driver"
                )
            backend.note = (
                f"the CUDA kernels failed their self-check on {backend.name} ({failure}), "
                "so slower array code runs on the GPU"
            )
            warnings.warn(backend.note, RuntimeWarning, stacklevel=2)
    return backend


@contextmanager
def _memory_errors() -> Iterator[None]:
    """cuFFT reports a lack of memory with an error of its own."""
    try:
        yield
    except RuntimeError as error:
        if any(code in str(error) for code in _CUFFT_OUT_OF_MEMORY):
            raise MemoryError(f"cuFFT ran out of memory: {error}") from error
        raise
