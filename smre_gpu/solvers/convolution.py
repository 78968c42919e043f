"""Blur by FFT."""

import math

import numpy as np
import scipy.fft

from smre_gpu.backend.devices import backend_of
from smre_gpu.core.arrays import Array, Box, Shape, namespace, to_host
from smre_gpu.core.errors import InputError
from smre_gpu.core.options import Boundary
from smre_gpu.core.recording import box_shape, whole_box
from smre_gpu.solvers.operators import Operator


class Convolution(Operator):
    """Periodic convolution with a kernel whose centre is index `n // 2` on each axis.

    Parameters
    ----------
    kernel : ndarray
        Its centre is index `n // 2` on each axis.
    shape : tuple of int
        That of the arrays that it acts on.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu.solvers import Convolution
    >>> Convolution(np.array([0.25, 0.75]), (4,)).apply(np.array([0.0, 0, 4, 0])).round(6) + 0
    array([0., 1., 3., 0.])
    """

    def __init__(self, kernel: Array, shape: Shape) -> None:
        self.kernel = to_host(kernel)
        self.shape = self.image_shape = tuple(shape)
        _require_axes(self.kernel, self.shape)
        self._transfers: dict[tuple[str, str], Array] = {}

    def transfer(self, like: Array) -> Array:
        """The kernel's half spectrum, on the device and in the precision of `like`."""
        backend = backend_of(like)
        key = (backend.name, like.dtype.name)
        if key not in self._transfers:
            wrapped = backend.pixels.wrapped(self.kernel, self.shape, like.dtype)
            self._transfers[key] = backend.rfft(wrapped, len(self.shape))
        return self._transfers[key]

    def apply(self, x: Array) -> Array:
        return self._filter(x, adjoint=False)

    def adjoint(self, y: Array) -> Array:
        return self._filter(y, adjoint=True)

    def for_tile(self, box: Box) -> tuple[Operator, Box]:
        return (self, box) if box == whole_box(self.shape) else super().for_tile(box)

    def fourier_gram(self, like: Array) -> Array:
        transfer = self.transfer(like)
        return transfer.real**2 + transfer.imag**2

    def _filter(self, image: Array, adjoint: bool) -> Array:
        backend = backend_of(image)
        spectrum, scale = backend.rfft(image, len(self.shape)), 1 / math.prod(self.shape)
        backend.kernels.filter_spectrum(spectrum, self.transfer(spectrum.real), scale, adjoint)
        return backend.irfft(spectrum, self.shape)


def _require_axes(kernel: Array, shape: Shape) -> None:
    if kernel.ndim != len(shape):
        raise InputError(f"a {kernel.ndim}D kernel cannot blur {len(shape)}D images")


class Grid:
    """Where an image sits in the larger, periodic array on which it is restored.

    With open edges the specimen reaches as far past the `frame` as the kernel can see, which is the
    first `extent` voxels of `shape`. The rest, at least `gaps` long, does not affect the solution.
    """

    def __init__(
        self, image: Shape, kernel: Shape | None, boundary: Boundary, gaps: Shape | None = None
    ) -> None:
        self.extent: Shape | None = None
        self.shape = tuple(image)
        before = [0] * len(image)
        if boundary == "open":
            kernel = kernel or (1,) * len(image)
            self.extent = tuple(n + k - 1 for n, k in zip(image, kernel, strict=True))
            least = np.add(self.extent, gaps or 0).tolist()
            self.shape = tuple(scipy.fft.next_fast_len(n, real=True) or n for n in least)
            before = [(k - 1) // 2 for k in kernel]
        self.frame: Box = tuple(slice(a, a + n) for a, n in zip(before, image, strict=True))

    @classmethod
    def framing(cls, shape: Shape, frame: Box) -> "Grid":
        """A periodic grid of a given shape, on which the image takes `frame`."""
        grid = cls(shape, None, "periodic")
        grid.frame = frame
        return grid

    def crop(self, array: Array) -> Array:
        return array[(..., *self.frame)]

    def embed(self, image: Array, fill: float) -> Array:
        return backend_of(image).pixels.on_grid(image, self.shape, self.frame, fill)

    def extend(self, image: Array) -> Array:
        """Fill the grid by repeating the image's outermost pixels."""
        return backend_of(image).pixels.on_grid(image, self.shape, self.frame, None)


class OpenConvolution(Operator):
    """Blur with open edges: from a specimen `kernel.shape - 1` larger than the image, to the image.

    `shape` is the specimen's. This is SciPy's `convolve(..., mode="valid")`.

    Parameters
    ----------
    kernel : ndarray
        Its centre is index `n // 2` on each axis.
    image_shape : tuple of int
        That of the blurred image.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import solvers as s
    >>> s.OpenConvolution(np.ones(3), (4,)).shape
    (6,)
    """

    def __init__(self, kernel: Array, image_shape: Shape) -> None:
        _require_axes(kernel, image_shape)
        self._grid = Grid(image_shape, kernel.shape, "open")
        self._periodic = Convolution(kernel, self._grid.shape)
        self.shape, self.kernel = self._grid.extent or (), self._periodic.kernel
        self.image_shape = tuple(image_shape)

    def apply(self, x: Array) -> Array:
        batch = x.shape[: x.ndim - len(self.shape)]
        padded = namespace(x).zeros((*batch, *self._grid.shape), x.dtype)
        self._specimen(padded)[...] = x
        return self._grid.crop(self._periodic.apply(padded)).copy()

    def adjoint(self, y: Array) -> Array:
        return self._specimen(self._periodic.adjoint(self._grid.embed(y, 0))).copy()

    def for_tile(self, box: Box) -> tuple[Operator, Box]:
        pairs = zip(box, self.kernel.shape, strict=True)
        source = tuple(slice(span.start, span.stop + k - 1) for span, k in pairs)
        return OpenConvolution(self.kernel, box_shape(box)), source

    def _specimen(self, padded: Array) -> Array:
        return padded[(..., *(slice(n) for n in self.shape))]


def filter_image(image: Array, factors: Array, shape: Shape) -> Array:
    """Multiply an image's half spectrum by `factors`."""
    backend = backend_of(image)
    spectrum = backend.rfft(image, len(shape))
    spectrum *= factors
    filtered = backend.irfft(spectrum, shape)
    filtered *= 1 / math.prod(shape)
    return filtered
