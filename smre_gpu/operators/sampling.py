"""Operators that measure part of an image or of its transform."""

from typing import Any

import numpy as np

from smre_gpu.arrays import Array, Shape, namespace, to_host
from smre_gpu.backend.devices import like_input
from smre_gpu.errors import InputError
from smre_gpu.operators.base import Operator


class FourierSamples(Operator):
    """The orthonormal Fourier transform of a real image where `mask` is true, and zero elsewhere.

    The mask is in the order of `numpy.fft.fftn`, with the zero frequency first.
    """

    def __init__(self, mask: Array) -> None:
        self.mask = mask != 0
        self.shape = mask.shape

    def apply(self, x: Array) -> Array:
        return self.mask * namespace(x).fft.fftn(x, norm="ortho")

    def adjoint(self, y: Array) -> Array:
        return namespace(y).fft.ifftn(self.mask * y, norm="ortho").real.copy()

    def fourier_gram(self, like: Array) -> Array:
        # A real image's sample at one frequency is also a sample at the opposite one.
        xp, weights = namespace(like), self.mask.astype(like.dtype)
        opposite = xp.roll(xp.flip(weights), 1, axis=tuple(range(weights.ndim)))
        return ((weights + opposite) / 2)[..., : self.shape[-1] // 2 + 1]


class Masked(Operator):
    """Another operator's output where `mask` is true, and zero elsewhere."""

    def __init__(self, operator: Operator, mask: Array) -> None:
        self.operator, self.mask = operator, mask != 0
        self.shape = operator.shape

    def apply(self, x: Array) -> Array:
        return self.mask * self.operator.apply(x)

    def adjoint(self, y: Array) -> Array:
        return self.operator.adjoint(self.mask * y)


class Curvelets(Operator):
    """From a vector of complex curvelet coefficients to a real image: a tight frame, `K K' = I`.

    The transform is the `curvelets` package's, and runs on the host.
    """

    def __init__(self, image_shape: Shape, scales: int = 4) -> None:
        try:
            from curvelets.numpy import UDCT
        except ImportError as error:
            raise InputError("curvelets need: pip install curvelets typing_extensions") from error
        if any(length % 2**scales for length in image_shape):
            raise InputError(f"with {scales} scales, sides must be multiples of {2**scales}")
        self._transform: Any = UDCT(tuple(image_shape), num_scales=scales, window_threshold=0)
        self.shape = self.adjoint(np.zeros(image_shape)).shape

    def apply(self, x: Array) -> Array:
        return like_input(self._transform.backward(self._transform.struct(to_host(x))), x)

    def adjoint(self, y: Array) -> Array:
        return like_input(self._transform.vect(self._transform.forward(to_host(y))), y)
