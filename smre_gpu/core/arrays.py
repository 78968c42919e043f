"""What NumPy and CuPy arrays have in common."""

import importlib
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Protocol, TypeAlias

import numpy as np

Array: TypeAlias = Any
"""A NumPy or a CuPy array. The two share no base class."""

Shape: TypeAlias = tuple[int, ...]
Box: TypeAlias = tuple[slice, ...]


class Image(Protocol):
    """A host array, or something that reads parts of one from disk."""

    @property
    def shape(self) -> Shape: ...

    def __getitem__(self, box: Box, /) -> Array:
        """Takes one slice per axis, each with a start and a stop."""


def is_on_gpu(array: object) -> bool:
    # An array cannot be CuPy's until CuPy is imported, which another thread may be halfway through.
    return isinstance(array, getattr(sys.modules.get("cupy"), "ndarray", ()))


def namespace(array: Array) -> Any:
    """The module, `numpy` or `cupy`, whose functions take this array."""
    return sys.modules["cupy"] if is_on_gpu(array) else np


def filters_for(array: Array) -> Any:
    """SciPy's `ndimage`, or CuPy's."""
    return importlib.import_module(f"{'cupyx.' * is_on_gpu(array)}scipy.ndimage")


def to_host(array: Array) -> Array:
    return array.get() if is_on_gpu(array) else np.asarray(array)


def relative(inner: Box, outer: Box) -> Box:
    """A box, as an index into the array of another that holds it."""
    pairs = zip(inner, outer, strict=True)
    return tuple(slice(own.start - at.start, own.stop - at.start) for own, at in pairs)


def stacked(arrays: Sequence[Array]) -> Array:
    """As `stack`, for which CuPy would compile a kernel. One array is not copied."""
    if len(arrays) == 1:
        return arrays[0][None]
    out = namespace(arrays[0]).empty((len(arrays), *arrays[0].shape), arrays[0].dtype)
    for k, array in enumerate(arrays):
        out[k] = array
    return out


def as_volumes(array: Array, ndim: int, components: bool = False) -> Array:
    """View images of `ndim` axes in the kernels' layout, `([component,] batch, z, y, x)`."""
    if not array.flags.c_contiguous:
        raise ValueError("kernels work in place and need C-contiguous arrays")
    leading = array.shape[:1] if components else ()
    return array.reshape(*leading, -1, *three_axes(array.shape[-ndim:], 1))


def three_axes(values: tuple[Any, ...], fill: object) -> tuple[Any, ...]:
    """Per-axis values of a 1D or 2D image, as those of a volume."""
    return (fill,) * (3 - len(values)) + tuple(values)


def total(array: Array, axis: tuple[int, ...] | None = None, keepdims: bool = False) -> Array:
    """A sum in double precision.

    A GPU adds in a tree, which keeps the digits in the array's own precision. Asked for another,
    CuPy would compile for many seconds.
    """
    if is_on_gpu(array):
        return array.sum(axis=axis, keepdims=keepdims).astype(np.float64)
    return array.sum(axis=axis, keepdims=keepdims, dtype=np.float64)


def any_of(mask: Array) -> bool:
    """CuPy would compile `any` for many seconds. The search for its largest byte comes compiled."""
    return bool(mask.view(np.uint8).max() if is_on_gpu(mask) else mask.any())


def inner(a: Array, b: Array) -> float:
    """The real inner product."""
    return float(total((a.conj() * b).real if a.dtype.kind == "c" else a * b))


def norm(array: Array) -> float:
    return float(inner(array, array) ** 0.5)


def block_sums(values: Array, side: int) -> Array:
    """Sums over squares of the last two axes. Those at the far edges may be smaller."""
    for axis in range(values.ndim)[-2:]:
        before = (slice(None),) * axis
        total = values[(*before, slice(0, None, side))].astype(np.float32)
        for k in range(1, side):
            part = values[(*before, slice(k, None, side))]
            total[(*before, slice(0, part.shape[axis]))] += part
        values = total
    return values


def display_range(plane: Array) -> tuple[float, float]:
    """From zero or below, to where all but the brightest twentieth of a percent of the pixels end.

    A sparse image has its objects in that part, so the range reaches a fifth of the peak at least.
    """
    low, top = min(float(plane.min()), 0.0), float(plane.max())
    sample = plane.ravel()[:: 1 + 2 * (plane.size // 400_000)]
    return low, max(float(np.percentile(sample, 99.95)), low + (top - low) / 5)


class Store(Protocol):
    """An array over time, channel and space, or a file that is indexed like one."""

    def __getitem__(self, index: tuple[Any, ...], /) -> Array: ...

    def __setitem__(self, index: tuple[Any, ...], values: Array, /) -> None: ...


@dataclass(frozen=True)
class FromDevice:
    """An array on any device, of which the parts that are read come to the host."""

    array: Array

    @property
    def shape(self) -> Shape:
        return tuple(self.array.shape)

    @property
    def dtype(self) -> Any:
        return self.array.dtype

    def whole(self) -> Array:
        """Where it lies."""
        return self.array

    def __getitem__(self, index: tuple[Any, ...]) -> Array:
        return to_host(self.array[index])

    def __setitem__(self, index: tuple[Any, ...], values: Array) -> None:
        self.array[index] = namespace(self.array).asarray(values)


@dataclass(frozen=True)
class Deferred:
    """An array that is not made until it is asked for, and the views that are then taken of it."""

    make: Callable[[], Array]
    views: tuple[Callable[[Array], Array], ...] = ()

    def then(self, view: Callable[[Array], Array]) -> "Deferred":
        return Deferred(self.make, (*self.views, view))

    def made(self) -> Array:
        return reduce(lambda array, view: view(array), self.views, self.make())
