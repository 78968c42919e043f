"""Solving the linear step of a splitting method."""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from smre_gpu.backend.devices import backend_of
from smre_gpu.core.arrays import Array, inner, namespace
from smre_gpu.core.errors import InputError
from smre_gpu.solvers.convolution import filter_image
from smre_gpu.solvers.operators import Operator

Method = Literal["auto", "fft", "dct", "cg"]


def conjugate_gradients(
    apply: Callable[[Array], Array],
    right_side: Array,
    start: Array | None = None,
    tol: float | None = None,
) -> Array:
    """Solve a consistent, positive semidefinite system to a relative residual of `tol`."""
    x = namespace(right_side).zeros_like(right_side) if start is None else start.copy()
    residual = right_side.copy() if start is None else right_side - apply(x)
    tol = tol or 1000 * float(np.finfo(x.dtype).eps)
    goal = tol**2 * inner(right_side, right_side)
    direction, size = residual.copy(), inner(residual, residual)
    for _ in range(10 * x.size + 100):
        if size <= goal:
            break
        image = apply(direction)
        curvature = inner(direction, image)
        if curvature <= 0:
            break
        x += size / curvature * direction
        residual -= size / curvature * image
        size, earlier = inner(residual, residual), size
        direction = residual + size / earlier * direction
    return x


class NormalEquations:
    """Solves `sum(weight * K' K) x = b`: by FFT or DCT where one diagonalises every `K' K`.

    Otherwise conjugate gradients start from the last answer and stop at `tol`. Of the solutions of
    a singular system, the transforms return the shortest.
    """

    def __init__(
        self,
        parts: Sequence[tuple[float, Operator]],
        like: Array,
        method: Method = "auto",
        tol: float | None = None,
    ) -> None:
        self._parts = parts
        self._shape = parts[0][1].shape
        self._tol = tol
        self._last: Array | None = None
        self.method: Method = "cg"
        for name in ("fft", "dct"):
            if method not in ("auto", name):
                continue
            grams: list[Array] = [
                k.fourier_gram(like) if name == "fft" else k.cosine_gram(like) for _, k in parts
            ]
            if all(gram is not None for gram in grams):
                total: Array = sum(w * gram for (w, _), gram in zip(parts, grams, strict=True))
                self._inverse = 1 / namespace(like).where(total > 0, total, np.inf)
                self.method = name
                break
        if method not in ("auto", self.method):
            raise InputError(f"the method {method!r} cannot solve this system; use 'auto' or 'cg'")

    def solve(self, right_side: Array) -> Array:
        if self.method == "fft":
            return filter_image(right_side, self._inverse, self._shape)
        if self.method == "dct":
            dct, ndim = backend_of(right_side).dct, len(self._shape)
            return dct(dct(right_side, ndim) * self._inverse, ndim, inverse=True)
        self._last = conjugate_gradients(self._apply, right_side, self._last, self._tol)
        return self._last

    def _apply(self, x: Array) -> Array:
        return sum(weight * k.adjoint(k.apply(x)) for weight, k in self._parts)
