"""Sums over windows."""

from collections.abc import Sequence

import numpy as np

from smre_gpu.backend.devices import backend_of
from smre_gpu.core.arrays import Array, Shape, as_volumes, namespace
from smre_gpu.core.errors import InputError
from smre_gpu.solvers.operators import Operator


def box_sums(
    image: Array,
    sides: Sequence[int],
    offsets: Sequence[int] | None = None,
    buffers: tuple[Array, Array] | None = None,
) -> Array:
    """At each pixel, the sum of the box that starts `offsets` from it; zero lies past the edges.

    The cost per pixel does not depend on `sides`. The result is `image` itself for a box of one
    pixel, and otherwise one of the two `buffers`.
    """
    xp, ndim = namespace(image), len(sides)
    kernels = backend_of(image).kernels
    source = xp.ascontiguousarray(image)
    target, spare = buffers or (xp.empty_like(source), xp.empty_like(source))
    for axis, (side, offset) in enumerate(zip(sides, offsets or [0] * ndim, strict=True), 4 - ndim):
        if (side, offset) != (1, 0):
            volumes = as_volumes(source, ndim), as_volumes(target, ndim)
            kernels.running_sum(volumes[0], axis, offset, side, volumes[1])
            source, target, spare = target, spare, target
    return source


def window_shape(side: int, image: Shape) -> Shape:
    """A window is a cube, cut to the image along axes that are shorter than its side."""
    return tuple(min(side, length) for length in image)


def window_positions(side: int, image: Shape) -> Shape:
    return tuple(max(length - side + 1, 1) for length in image)


class WindowSums(Operator):
    """The sums over every window of one side that lies wholly inside the image.

    Parameters
    ----------
    shape : tuple of int
        That of the arrays that it acts on.
    side : int
        The window size.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu.solvers import WindowSums
    >>> WindowSums((4,), 3).apply(np.array([1.0, 2, 4, 8]))
    array([ 7., 14.])
    """

    def __init__(self, shape: Shape, side: int) -> None:
        if side < 1:
            raise InputError(f"a window size must be at least 1, not {side}")
        self.shape = tuple(shape)
        self.sides = window_shape(side, self.shape)
        self._corners = (..., *(slice(n) for n in window_positions(side, self.shape)))

    def apply(self, x: Array) -> Array:
        return box_sums(x, self.sides)[self._corners].copy()

    def adjoint(self, y: Array) -> Array:
        padded = namespace(y).zeros((*y.shape[: y.ndim - len(self.shape)], *self.shape), y.dtype)
        padded[self._corners] = y
        return box_sums(padded, self.sides, [1 - side for side in self.sides])

    def fourier_bound(self, like: Array) -> Array:
        box = np.zeros(self.shape, like.dtype)
        box[tuple(slice(side) for side in self.sides)] = 1
        backend = backend_of(like)
        return backend.xp.abs(backend.rfft(backend.asarray(box), len(self.shape))) ** 2


class WindowList(Operator):
    """The sums, in double precision, over the measured pixels of listed windows.

    `data` is a batch of images with NaN where nothing was measured. `corners` are flat indices
    into it, and `sides` gives each window's length along z, y and x. Where no listed window
    can hold a NaN, `has_gaps=False` spares reading `data`.
    """

    def __init__(self, data: Array, corners: Array, sides: Array, has_gaps: bool = True) -> None:
        self.shape = data.shape[1:]
        self._backend = backend_of(data)
        self._data = data
        self._windows = (
            as_volumes(data, len(self.shape)) if has_gaps else None,
            self._backend.asarray(corners, np.int64),
            self._backend.asarray(sides, np.int32),
        )
        self.count = len(corners)

    def apply(self, x: Array, out: Array | None = None) -> Array:
        out = self._backend.xp.empty(self.count, np.float64) if out is None else out
        if self.count:
            volumes = as_volumes(x, len(self.shape))
            self._backend.kernels.gather_windows(volumes, *self._windows, out)
        return out

    def adjoint(self, y: Array) -> Array:
        return self.add_adjoint(y, None, self._backend.xp.empty_like(self._data))

    def add_adjoint(self, y: Array, base: Array | None, out: Array) -> Array:
        if base is not None and not self.count:
            return base
        if base is not out:
            self._backend.assign(out, base)
        if self.count:
            volumes = as_volumes(out, len(self.shape))
            self._backend.kernels.scatter_windows(y, *self._windows, volumes)
        return out
