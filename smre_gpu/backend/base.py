"""What the rest of the package needs from a device."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, TypeVar

from numpy.typing import DTypeLike

from smre_gpu.backend.kernels import ArrayKernels
from smre_gpu.backend.movies import MovieKernels
from smre_gpu.backend.network import NetworkKernels
from smre_gpu.backend.pixels import PixelKernels
from smre_gpu.core.arrays import Array, Shape

Outcome = TypeVar("Outcome")


class Backend(ABC):
    """An array namespace `xp`, the sets of kernels, and a real FFT on one device."""

    name: str
    xp: Any
    kernels: ArrayKernels
    network: NetworkKernels
    pixels: PixelKernels
    note: str | None = None
    """Why this is not the device or the kernel set that one would hope for."""

    @cached_property
    def movies(self) -> MovieKernels:
        return MovieKernels(self.xp)

    @abstractmethod
    def asarray(self, array: Array, dtype: DTypeLike | None = None) -> Array:
        """A contiguous array on the device; the argument itself where it is one already."""

    @abstractmethod
    def rfft(self, image: Array, ndim: int) -> Array:
        """The half spectrum over the last `ndim` axes."""

    @abstractmethod
    def irfft(self, spectrum: Array, shape: Shape) -> Array:
        """The inverse of `rfft` times the number of pixels. It may destroy `spectrum`.

        Callers fold the division into a factor that they apply anyway, which saves a pass.
        """

    @abstractmethod
    def dct(self, image: Array, ndim: int, inverse: bool = False) -> Array:
        """The orthonormal type II cosine transform over the last `ndim` axes."""

    @abstractmethod
    def model(self) -> str:
        """What the hardware is."""

    @abstractmethod
    def free_memory(self) -> int:
        """Bytes that arrays may still take."""

    @abstractmethod
    def synchronize(self) -> None:
        """Wait until the device has done all the work asked of it."""

    @contextmanager
    def within(self, budget: int) -> Iterator[None]:
        """Activated, for work that may take so many bytes. All are given back when it ends."""
        yield

    def lasting(self, array: Array, optional: bool = False) -> Array:
        """An array from `within` that may outlast it, or a host array where there is no room.

        Those that are `optional` may together take only a small part of the device.
        """
        return array

    def assign(self, out: Array, source: Array | None) -> None:
        """Copy between arrays of one shape; `None` stands for zeros."""
        out[...] = 0 if source is None else source

    def side_by_side(self, jobs: Sequence[Callable[[], Outcome]]) -> list[Outcome]:
        """The outcomes of small independent jobs, run at once where that is faster."""
        return [job() for job in jobs]

    @contextmanager
    def activated(self) -> Iterator[None]:
        """Make this the device on which the calling thread creates arrays."""
        yield


def transform_axes(shape: Shape) -> tuple[int, ...]:
    """The axes of an image, counted from the end, without leading ones of length 1."""
    first = next((axis for axis, length in enumerate(shape) if length > 1), len(shape) - 1)
    return tuple(range(first - len(shape), 0))
