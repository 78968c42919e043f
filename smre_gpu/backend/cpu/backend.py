"""The CPU as a device."""

import platform
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache

import numpy as np
import scipy.fft
from numpy.typing import DTypeLike

from smre_gpu.backend.allowance import free_memory
from smre_gpu.backend.base import Backend, Outcome, transform_axes
from smre_gpu.backend.cpu import fourier
from smre_gpu.backend.cpu.kernels import NumbaKernels
from smre_gpu.backend.cpu.network import CpuNetworkKernels
from smre_gpu.backend.pixels import PixelKernels
from smre_gpu.backend.threads import (
    one_blas_thread,
    run_at_once,
    run_split,
    thread_count,
    threads_for,
)
from smre_gpu.core.arrays import Array, Shape, to_host

_NETWORK = CpuNetworkKernels()
_COPY_DISCOUNT = 8
"""A copy is this much quicker than a kernel, so it needs a larger array to gain from threads."""


class CpuBackend(Backend):
    name = "cpu"
    xp = np

    def __init__(self, note: str | None = None) -> None:
        self.kernels = NumbaKernels(np)
        self.network = _NETWORK
        self.pixels = PixelKernels(np)
        self.note = note

    def asarray(self, array: Array, dtype: DTypeLike | None = None) -> Array:
        return np.ascontiguousarray(to_host(array), dtype)

    def rfft(self, image: Array, ndim: int) -> Array:
        axes = transform_axes(image.shape[-ndim:])
        if image.dtype == np.float32 and fourier.can_transform(image.shape[axes[0] :]):
            return fourier.rfft(image, image.shape[axes[0] :])
        spectrum = scipy.fft.rfftn(image, axes=axes, workers=threads_for(image.size))
        return np.ascontiguousarray(spectrum)

    def irfft(self, spectrum: Array, shape: Shape) -> Array:
        workers, axes = threads_for(2 * spectrum.size), transform_axes(shape)
        if spectrum.dtype == np.complex64 and fourier.can_transform(shape[axes[0] :]):
            return fourier.irfft(spectrum, shape[axes[0] :])
        # irfftn would copy the spectrum before it does these leading axes.
        if leading := axes[:-1]:
            spectrum = scipy.fft.ifftn(
                spectrum, axes=leading, norm="forward", overwrite_x=True, workers=workers
            )
        return scipy.fft.irfft(spectrum, shape[-1], norm="forward", workers=workers)

    def dct(self, image: Array, ndim: int, inverse: bool = False) -> Array:
        transform = scipy.fft.idctn if inverse else scipy.fft.dctn
        axes = tuple(range(-ndim, 0))
        return transform(image, axes=axes, norm="ortho", workers=threads_for(image.size))

    def assign(self, out: Array, source: Array | None) -> None:
        axis = next((axis for axis, length in enumerate(out.shape) if length > 1), 0)

        def copy(first: int, stop: int) -> None:
            part = (*[0] * axis, slice(first, stop))
            out[part] = 0 if source is None else source[part]

        run_split(copy, out.shape[axis], out.size // _COPY_DISCOUNT)

    def side_by_side(self, jobs: Sequence[Callable[[], Outcome]]) -> list[Outcome]:
        return run_at_once(jobs)

    @contextmanager
    def activated(self) -> Iterator[None]:
        with one_blas_thread():
            yield

    def model(self) -> str:
        return f"{platform.processor() or platform.machine()}, {thread_count()} threads"

    def free_memory(self) -> int:
        return free_memory()

    def synchronize(self) -> None:
        """CPU work is done when its call returns."""


@cache
def cpu_backend(note: str | None = None) -> CpuBackend:
    return CpuBackend(note)
