"""A GPU as a device."""

import gc
import importlib
import threading
import traceback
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
from smre_gpu.backend.cuda.probe import import_cupy, is_out_of_memory, probe
from smre_gpu.backend.cuda.self_check import KERNELS, CheckedKernels
from smre_gpu.errors import DeviceError, DeviceFullError

_OPENING = threading.Lock()


class CudaBackend(Backend):
    """CuPy's plan cache and memory pool reuse the cuFFT plans and buffers between iterations."""

    def __init__(self, cupy: Any, number: int) -> None:
        self.xp = cupy
        self.number = number
        self.name = f"cuda:{number}"
        self._fft = importlib.import_module("cupyx.scipy.fft")
        self._turn = threading.RLock()
        launcher = Launcher(cupy, number)
        self.kernels = self._checked = CheckedKernels(CudaKernels(cupy, launcher), self._complain)
        with self.activated():
            held = cupy.get_default_memory_pool().used_bytes()
            self.network = self._checked.with_network(CudaNetworkKernels(cupy, launcher))
            self._give_back(held)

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
            pool = self.xp.get_default_memory_pool()
            free = self.xp.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
            return int(
                min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free
            )

    @contextmanager
    def within(self, budget: int) -> Iterator[None]:
        """With no limit the pool would fill the card, and some drivers then spill into RAM."""
        with self._turn, self.activated():
            pool = self.xp.get_default_memory_pool()
            limit, held = pool.get_limit(), pool.used_bytes()
            pool.free_all_blocks()
            pool.set_limit(size=max(pool.total_bytes() + budget, 1))
            try:
                yield
            except BaseException as error:
                traceback.clear_frames(error.__traceback__)  # They hold the failed arrays.
                raise
            finally:
                pool.set_limit(size=limit)
                self._give_back(held)

    def _give_back(self, held: int) -> None:
        """All but the bytes that the user's own arrays `held`."""
        pool = self.xp.get_default_memory_pool()
        self.network.kept.clear()
        self.xp.fft.config.get_plan_cache().clear()
        if pool.used_bytes() > held:
            gc.collect()
        pool.free_all_blocks()

    def synchronize(self) -> None:
        self.xp.cuda.Device(self.number).synchronize()

    @contextmanager
    def activated(self) -> Iterator[None]:
        try:
            with self.xp.cuda.Device(self.number):
                yield
        except RuntimeError as error:
            if is_out_of_memory(error):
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
    except (DeviceFullError, MemoryError) as error:
        # What is raised is not kept, so the next run tries again.
        raise DeviceFullError(
            f"cuda:{number} has no free memory; close the programs that hold it"
        ) from error
    except DeviceError as error:
        return str(error)
