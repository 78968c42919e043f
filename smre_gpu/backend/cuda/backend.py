"""A GPU as a device."""

import importlib
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from smre_gpu.backend.base import Backend, transform_axes
from smre_gpu.backend.cuda.kernels import CudaKernels
from smre_gpu.backend.cuda.launcher import Launcher
from smre_gpu.backend.cuda.memory import Memory
from smre_gpu.backend.cuda.movies import CudaMovieKernels
from smre_gpu.backend.cuda.network import CudaNetworkKernels
from smre_gpu.backend.cuda.pixels import CudaPixelKernels
from smre_gpu.backend.cuda.probe import import_cupy, is_out_of_memory, probe
from smre_gpu.backend.cuda.self_check import KERNELS, SHAPE, CheckedKernels, sound
from smre_gpu.backend.examples import movie_examples, network_examples, pixel_examples
from smre_gpu.backend.movies import MovieKernels
from smre_gpu.backend.network import NetworkKernels
from smre_gpu.backend.pixels import PixelKernels
from smre_gpu.core.arrays import Array, Shape
from smre_gpu.core.errors import DeviceError, DeviceFullError

_OPENING = threading.Lock()
_NETWORK_SHAPE = 2, 3, 2, 3
_NEAREST_TYPES = {"e": "f4", "g": "f8"}
"""For half and for extended precision, which no kernel reads."""
_opened: set[int] = set()


class CudaBackend(Backend):
    """CuPy's plan cache and memory pool reuse the cuFFT plans and buffers between iterations."""

    def __init__(self, cupy: Any, number: int) -> None:
        self.xp = cupy
        self.number = number
        self.name = f"cuda:{number}"
        self._fft = importlib.import_module("cupyx.scipy.fft")
        launcher = self._launcher = Launcher(cupy, number)
        self.kernels = self._checked = CheckedKernels(CudaKernels(cupy, launcher), self._complain)
        self.network = CudaNetworkKernels(cupy, launcher)
        self._memory = Memory(cupy, number, lambda: self.network.kept.clear())
        with self.within(self.free_memory()):
            self.network = sound(
                network_examples(_NETWORK_SHAPE, "float32"),
                "float32",
                self.network,
                NetworkKernels(cupy),
                self._complain,
            )
            self.pixels = sound(
                pixel_examples(SHAPE[1:], "float32"),
                "float32",
                CudaPixelKernels(cupy, launcher),
                PixelKernels(cupy),
                self._complain,
            )

    @cached_property
    def movies(self) -> MovieKernels:
        sets = CudaMovieKernels(self.xp, self._launcher), MovieKernels(self.xp)
        return sound(movie_examples(SHAPE), "float32", *sets, self._complain)

    def check_everything(self) -> None:
        with self.activated():
            _ = self.movies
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

    def asarray(self, array: Array, dtype: DTypeLike | None = None) -> Array:
        if not isinstance(array, np.ndarray):
            return self.xp.ascontiguousarray(self.xp.asarray(array, dtype))
        kind = np.dtype(array.dtype if dtype is None else dtype).newbyteorder("=")
        array = np.ascontiguousarray(array, _NEAREST_TYPES.get(kind.char, kind))
        # CuPy's own `asarray` would copy it to pinned memory first, and keep that for ever.
        uploaded = self.xp.empty(array.shape, array.dtype)
        uploaded.set(array)
        return uploaded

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
        with self.activated():
            return self._memory.free()

    @contextmanager
    def within(self, budget: int) -> Iterator[None]:
        with self.activated(), self._memory.within(budget):
            yield

    def lasting(self, array: Array, optional: bool = False) -> Array:
        return self._memory.lasting(array, optional)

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
    _opened.add(number)
    return found


def forget_devices() -> None:
    """Probe again at the next use."""
    _open.cache_clear()
    _opened.clear()


def has_open_gpu() -> bool:
    return bool(_opened)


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
