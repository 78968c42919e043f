"""What happens to the blurred specimen on its way to the pixels. Each also takes a batch."""

import math

import numpy as np
from scipy import ndimage

from smre_gpu.backend.devices import like_input
from smre_gpu.core.arrays import Array, Box, Shape, namespace, to_host
from smre_gpu.core.errors import InputError
from smre_gpu.core.recording import box_shape
from smre_gpu.psf.arrays import Psf
from smre_gpu.solvers.operators import Crop, Operator


def floats_of(values: Array, shape: Shape | None, name: str = "an array") -> Array:
    """An array of `shape`, or a batch of them. Whole numbers would wrap and round."""
    values = namespace(values).asarray(values)
    if shape is not None and values.shape[-len(shape) :] != shape:
        raise InputError(f"{name} of shape {shape} is needed here, not one of {values.shape}")
    return values if values.dtype.kind in "fc" else values.astype(np.float64)


def spread_over(values: Array, shape: Shape | None, name: str) -> Array:
    """A number, or an array that broadcasts to `shape` or to a batch of that."""
    array = namespace(values).asarray(values)
    pairs = zip(reversed(array.shape), reversed(shape or ()), strict=False)
    if array.dtype.kind not in "iuf" or any(length not in (1, wanted) for length, wanted in pairs):
        raise InputError(f"{name} must be numbers that broadcast to the shape {shape}")
    return array if array.ndim else float(array)


def like(values: Array, image: Array) -> Array:
    """A number as it is, and an array on the image's device and in its precision."""
    return like_input(values, image).astype(image.dtype, copy=False) if np.ndim(values) else values


def part_of(values: Array, box: Box) -> Array:
    """Of a number or an array that broadcasts to an image, or to a batch of them."""
    spans = zip(reversed(box), reversed(np.shape(values)), strict=False)
    index = [span if length > 1 else slice(None) for span, length in spans]
    return values[(..., *reversed(index))] if index else values


class Bleaching(Operator):
    """Multiplies each voxel by the share of its dye that is left.

    Parameters
    ----------
    shape : tuple of int
        That of the arrays that it acts on.
    factors : ndarray
        They have all axes and broadcast to `shape`, such as `(planes, 1, 1)`.

    Examples
    --------
    >>> import numpy as np
    >>> import smre_gpu
    >>> smre_gpu.Bleaching((2,), np.array([1, 0.5])).apply(np.array([4.0, 4]))
    array([4., 2.])
    """

    def __init__(self, shape: Shape, factors: Array) -> None:
        self.shape = self.image_shape = tuple(shape)
        if 0 < np.ndim(factors) < len(shape):
            raise InputError(f"the factors need {len(shape)} axes, of which some may be 1 long")
        self.factors = spread_over(factors, self.shape, "the factors")

    def apply(self, x: Array) -> Array:
        x = floats_of(x, self.shape)
        return like(self.factors, x) * x

    def adjoint(self, y: Array) -> Array:
        return self.apply(y)

    def for_tile(self, box: Box) -> tuple[Operator, Box]:
        return Bleaching(box_shape(box), part_of(self.factors, box)), box


class Crosstalk(Operator):
    """Mixes the channels, which lie along the first axis.

    Parameters
    ----------
    shape : tuple of int
        That of the arrays that it acts on.
    matrix : ndarray
        Channel `i` records `matrix[i, j]` times channel `j`.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import Crosstalk
    >>> Crosstalk((2, 1), [[1, 0], [0.25, 1]]).apply(np.array([[8.0], [1]]))
    array([[8.],
           [3.]])
    """

    def __init__(self, shape: Shape, matrix: Array) -> None:
        self.shape = self.image_shape = tuple(shape)
        self.matrix = spread_over(to_host(matrix), None, "the matrix")
        if np.shape(self.matrix) != (shape[0], shape[0]):
            raise InputError(
                f"the crosstalk of {self.shape} takes a matrix of {shape[0]} x {shape[0]}"
            )

    def apply(self, x: Array) -> Array:
        return self._mixed(self.matrix, x)

    def adjoint(self, y: Array) -> Array:
        return self._mixed(self.matrix.T, y)

    def for_tile(self, box: Box) -> tuple[Operator, Box]:
        source = slice(0, self.shape[0]), *box[1:]
        return Crop.within(source, box) @ Crosstalk(box_shape(source), self.matrix), source

    def leak_into(self, channel: int) -> Array:
        """The weights of the recorded channels whose sum is what the others put into this one."""
        own = self.matrix[channel, channel] * np.linalg.inv(self.matrix)[channel]
        return (np.eye(len(own))[channel] - own).round(12)

    def _mixed(self, matrix: Array, image: Array) -> Array:
        image = floats_of(image, self.shape)
        channels = image.reshape(-1, self.shape[0], 1, math.prod(self.shape[1:]))
        return (like(matrix.T[..., None], image) * channels).sum(axis=1).reshape(image.shape)


class Drift(Operator):
    """Moves each plane sideways by whole pixels.

    Parameters
    ----------
    shape : tuple of int
        That of the arrays that it acts on.
    offsets : ndarray
        A row for each plane, along y and x.
    fill : float
        The value of what a move uncovers.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import Drift
    >>> Drift((1, 3), [(0, 1)]).apply(np.array([[1.0, 2, 3]]))
    array([[0., 1., 2.]])
    """

    def __init__(self, shape: Shape, offsets: Array, fill: float = 0) -> None:
        self.shape = self.image_shape = tuple(shape)
        self.offsets, self.fill = to_host(offsets), fill
        if self.offsets.shape != (math.prod(shape[:-2]), 2) or self.offsets.dtype.kind != "i":
            raise InputError(f"a drift of {self.shape} takes two whole numbers for each plane")

    def apply(self, x: Array) -> Array:
        return self._moved(x, self.offsets)

    def adjoint(self, y: Array) -> Array:
        return self._moved(y, -self.offsets)

    def for_tile(self, box: Box) -> tuple[Operator, Box]:
        offsets = self.offsets.reshape(*self.shape[:-2], 2)[box[:-2]].reshape(-1, 2)
        sides = zip(box[-2:], self.shape[-2:], offsets.T.tolist(), strict=True)
        lateral = (
            slice(max(span.start - max(0, *moves), 0), min(span.stop - min(0, *moves), length))
            for span, length, moves in sides
        )
        source = *box[:-2], *lateral
        drift = Drift(box_shape(source), offsets, self.fill)
        return Crop.within(source, box) @ drift, source

    def _moved(self, image: Array, offsets: Array) -> Array:
        image = floats_of(image, self.shape)
        planes = image.reshape(-1, len(offsets), *self.shape[-2:])
        moved = namespace(image).full(planes.shape, self.fill, image.dtype)
        for z, move in enumerate(offsets.tolist()):
            to, of = (
                [
                    slice(max(way * k, 0), max(n + way * k, 0))
                    for k, n in zip(move, self.shape[-2:], strict=True)
                ]
                for way in (1, -1)
            )
            moved[(slice(None), z, *to)] = planes[(slice(None), z, *of)]
        return moved.reshape(image.shape)


class Binning(Operator):
    """Sums over boxes of voxels.

    Parameters
    ----------
    shape : tuple of int
        That of the arrays that it acts on.
    bins : tuple of int
        The sides of a box, which must divide `shape`.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import Binning
    >>> Binning((4,), (2,)).apply(np.array([1.0, 2, 3, 4]))
    array([3., 7.])
    """

    def __init__(self, shape: Shape, bins: Shape) -> None:
        whole = np.shape(bins) == np.shape(shape) and np.asarray(bins).dtype.kind == "i"
        if not whole or min(bins) < 1 or np.any(np.mod(shape, bins)):
            raise InputError(f"bins of {bins} do not divide each axis of the shape {shape}")
        self.shape, self.bins = tuple(shape), tuple(bins)
        self.image_shape = tuple(n // k for n, k in zip(shape, bins, strict=True))

    def apply(self, x: Array) -> Array:
        x = floats_of(x, self.shape)
        pairs = zip(self.shape, self.bins, strict=True)
        sizes = [n for length, k in pairs for n in (length // k, k)]
        cells = x.reshape(*x.shape[: -len(self.shape)], *sizes)
        return cells.sum(axis=tuple(range(1 - len(sizes), 0, 2)))

    def adjoint(self, y: Array) -> Array:
        y = floats_of(y, self.image_shape)
        for axis, k in enumerate(self.bins, -len(self.bins)):
            y = y.repeat(k, axis=axis)
        return y

    def for_tile(self, box: Box) -> tuple[Operator, Box]:
        source = tuple(slice(k * a.start, k * a.stop) for a, k in zip(box, self.bins, strict=True))
        return Binning(box_shape(source), self.bins), source

    def of_counts(self, counts: Array) -> Array:
        """NaN counts as the mean of the rest of its bin, unless it fills over half of the bin."""
        xp, size = namespace(counts), math.prod(self.bins)
        gaps = xp.isnan(counts)
        measured, total = (
            self.apply((~gaps).astype(counts.dtype)),
            self.apply(xp.where(gaps, 0, counts)),
        )
        return xp.where(2 * measured >= size, total * size / xp.maximum(measured, 1), math.nan)

    def of_psf(self, psf: Psf) -> Psf:
        """The PSF from the specimen at the bins' centres to the sums over bins."""
        for axis, k in enumerate(self.bins):
            box = np.ones(k) if k % 2 else np.convolve(np.ones(k), [0.5, 0.5])
            centre, reach = psf.shape[axis] // 2, psf.shape[axis] // (2 * k) + 1
            if k > 1:
                widths = [(2 * k, 2 * k) if a == axis else (0, 0) for a in range(psf.ndim)]
                summed = ndimage.convolve1d(np.pad(psf, widths), box, axis, mode="constant")
                psf = summed.take(2 * k + centre + k * np.arange(-reach, reach + 1), axis)
        return np.asarray(psf / psf.sum())
