"""First and second finite differences.

They stop at the specimen's edge, so the padding that makes the FFT fast does not change a solution.
"""

from collections.abc import Sequence

import numpy as np

from smre_gpu.backend.devices import backend_of
from smre_gpu.backend.kernels import HUGE
from smre_gpu.backend.stencil import Stencil
from smre_gpu.core.arrays import Array, Shape, as_volumes, namespace, three_axes
from smre_gpu.core.errors import InputError
from smre_gpu.core.options import Boundary
from smre_gpu.solvers.operators import Operator


class Differences(Operator):
    """The gradient (`order=1`) or Hessian (`order=2`) of a 1D to 3D image, on a new first axis.

    First differences are forward ones. The Hessian has centred second differences, and mixed ones
    times root two, so that each pixel's Euclidean norm is its Frobenius norm. The mixed ones are
    forward unless `centred`. Lengths are in units of the smallest `spacing`. With open edges, a
    difference that would leave the first `extent` voxels (by default the whole array) is zero.

    Parameters
    ----------
    shape : tuple of int
        That of the arrays that it acts on.
    order : int
        1 for the gradient, and 2 for the Hessian.
    spacing : sequence of float or None
        The voxel size along each axis.
    boundary : str
        `"open"` or `"periodic"`.
    extent : tuple of int or None
        The part of the array that open edges bound.
    centred : bool
        Whether the mixed differences are centred.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu.solvers import Differences
    >>> Differences((4,)).apply(np.array([1.0, 2, 4, 8]))
    array([[1., 2., 4., 0.]])
    """

    def __init__(
        self,
        shape: Shape,
        order: int = 1,
        *,
        spacing: Sequence[float] | None = None,
        boundary: Boundary = "open",
        extent: Shape | None = None,
        centred: bool = False,
    ) -> None:
        if order not in (1, 2) or not 1 <= len(shape) <= 3:
            raise InputError("differences are of order 1 or 2, on images of 1 to 3 axes")
        self.shape = tuple(shape)
        spacing = (1.0,) * len(shape) if spacing is None else spacing
        self.axis_weights = tuple(float(min(spacing) / length) for length in spacing)
        box = None if boundary == "periodic" else three_axes(extent or self.shape, 1)
        self.stencil = Stencil(order, len(shape), three_axes(self.axis_weights, 1.0), box, centred)

    def apply(self, x: Array) -> Array:
        xp, ndim = namespace(x), len(self.shape)
        out = xp.zeros((self.stencil.components, *x.shape), x.dtype)
        point, differences = as_volumes(xp.ascontiguousarray(x), ndim), as_volumes(out, ndim, True)
        # A full dual step from zero, with nothing to shrink or clip, is the operator itself.
        backend_of(x).kernels.norm_step(point, differences, self.stencil, 1, 1, 1, HUGE)
        return out

    def adjoint(self, y: Array) -> Array:
        xp, ndim = namespace(y), len(self.shape)
        counted = xp.zeros(y.shape, y.dtype)
        source, target = (as_volumes(xp.ascontiguousarray(a), ndim, True) for a in (y, counted))
        for component in range(self.stencil.components):
            box = self.stencil.box(component)
            target[component][box] = source[component][box]
        return self.add_adjoint(counted, None, xp.empty(y.shape[1:], y.dtype))

    def add_adjoint(self, y: Array, base: Array | None, out: Array) -> Array:
        """As in `Operator`, for a `y` that is zero where `apply` gives zero, as duals are."""
        ndim = len(self.shape)
        start = None if base is None else as_volumes(base, ndim)
        backend_of(y).kernels.difference_adjoint(
            as_volumes(y, ndim, True), self.stencil, start, as_volumes(out, ndim)
        )
        return out

    def fourier_bound(self, like: Array) -> Array:
        # Leaving differences out can only lower K' K, so the periodic spectrum bounds both.
        angles = [2 * np.pi * np.fft.fftfreq(n) for n in self.shape[:-1]]
        return self._symbol([*angles, 2 * np.pi * np.fft.rfftfreq(self.shape[-1])], like)

    def fourier_gram(self, like: Array) -> Array | None:
        exact = self.stencil.extent is None and not self.stencil.centred
        return self.fourier_bound(like) if exact else None

    def cosine_gram(self, like: Array) -> Array | None:
        if self.stencil.order != 1 or self.stencil.extent != three_axes(self.shape, 1):
            return None
        return self._symbol([np.pi * np.arange(n) / n for n in self.shape], like)

    def _symbol(self, angles: list[Array], like: Array) -> Array:
        """The negative Laplacian's eigenvalues; the Hessian's Gram matrix is its square."""
        backend = backend_of(like)
        laplacian: Array = sum(
            backend.asarray(weight**2 * (2 - 2 * np.cos(angle)), like.dtype)
            for weight, angle in zip(self.axis_weights, np.ix_(*angles), strict=True)
        )
        return laplacian if self.stencil.order == 1 else laplacian * laplacian
