"""Arguments for every kernel, and a comparison of a kernel set with its definition.

The self-check of a GPU, `smre bench` and the tests all draw on these.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from smre_gpu.arrays import Array, Shape, to_host
from smre_gpu.backend.kernels import HUGE, ArrayKernels
from smre_gpu.backend.stencil import Stencil

_TOLERANCE = {"float32": 5e-5, "float64": 1e-11}


def agree(found: Array, expected: Array, dtype: DTypeLike) -> bool:
    tolerance = _TOLERANCE[np.dtype(dtype).name]
    least = tolerance * max(np.nanmax(np.abs(expected), initial=0), 1)
    return found.shape == expected.shape and np.allclose(found, expected, tolerance, least, True)


@dataclass(frozen=True)
class Example:
    kernel: str
    variant: str
    arguments: tuple[Any, ...]

    def on(self, xp: Any) -> list[Any]:
        """The arguments, with fresh copies of the arrays in the namespace `xp`."""
        return [xp.array(a) if isinstance(a, np.ndarray) else a for a in self.arguments]

    def run(self, kernels: ArrayKernels) -> list[Array]:
        """The arrays among the arguments, after the kernel has worked on them."""
        arguments = self.on(kernels.xp)
        getattr(kernels, self.kernel)(*arguments)
        return [a for a in arguments if isinstance(a, kernels.xp.ndarray)]

    def expected(self) -> list[Array]:
        return self.run(ArrayKernels(np))

    def fault(self, found: list[Array], dtype: DTypeLike) -> str | None:
        """How the outcome of a run departs from that of the array code on the host, if it does."""
        pairs = zip(found, self.expected(), strict=True)
        same = all(agree(to_host(result), to_host(right), dtype) for result, right in pairs)
        return None if same else f"{self.kernel} ({self.variant}) is wrong"

    def mismatch(self, kernels: Any, dtype: DTypeLike) -> str | None:
        return self.fault(self.run(kernels), dtype)


@dataclass(frozen=True)
class Call(Example):
    """For a kernel that returns what it makes."""

    definition: Any
    """The set whose array code it must match."""

    def run(self, kernels: Any) -> list[Array]:
        made = getattr(kernels, self.kernel)(*self.on(kernels.xp))
        return list(made) if isinstance(made, tuple) else [made]

    def expected(self) -> list[Array]:
        return self.run(self.definition)


class Examples:
    """Seeded examples on a batch of volumes of `shape`."""

    def __init__(self, shape: Shape, dtype: DTypeLike, seed: int = 0) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        self.rng = np.random.default_rng(seed)

    def __iter__(self) -> Iterator[Example]:
        yield from self.pointwise()
        for ndim in (1, 2, 3):
            extent = tuple(max(n - 1, 1) for n in self.shape[1:])
            for stencil in (Stencil(2, ndim, (0.6, 0.8, 0.9), box) for box in (None, extent)):
                yield from self.stencils(stencil)
        yield from self.windows()

    def field(self, *components: int) -> Array:
        return self.rng.normal(size=(*components, *self.shape)).astype(self.dtype)

    def counts(self) -> Array:
        counts = self.rng.poisson(3 * self.rng.random(self.shape) ** 2 * 4).astype(self.dtype)
        return np.where(self.rng.random(self.shape) < 0.1, np.nan, counts)

    def pointwise(self) -> Iterator[Example]:
        field, images = self.field, self.shape[0]
        for poisson in (True, False):
            arguments = 3 + field(), self.counts(), field(), 0.7, 1.6, poisson
            yield Example("likelihood_step", f"poisson={poisson}", arguments)
        for name, parabola in (("shaped", np.abs(field(2))), ("plain", None)):
            yield Example("level_step", name, (field(), parabola, field(), 0.7, 1.6, 0.3, -0.4))
        direct, blurred, transfer, force, estimate = field(5) + 1j * field(5)
        spectra = direct, blurred, transfer[0], np.abs(field()[0]), force, estimate
        yield Example("spectral_step", "", (*spectra, 1.6))
        for flag in (True, False):
            yield Example("filter_spectrum", f"adjoint={flag}", (direct, transfer[0], 0.7, flag))
            parts = field(), field() if flag else None
            yield Example("descend", f"lead={flag}", (*parts, field(), field(), 0.7, flag))
        yield Example("gather_total", "", (field(), self.counts(), np.ones(images)))
        values = self.rng.normal(size=images)
        yield Example("scatter_total", "", (values, self.counts(), field(), field()))
        frame = tuple(slice(n // 3, n - n // 5) for n in self.shape[1:])
        yield Example("movement", "", (field(), field(), frame, np.ones((2, images))))

    def stencils(self, hessian: Stencil) -> Iterator[Example]:
        field, count = self.field, hessian.components
        name = f"{hessian.ndim}D, {'open' if hessian.extent else 'periodic'}"
        centred = replace(hessian, centred=True)
        kinds = {"centred": centred, "forward": hessian, "gradient": replace(hessian, order=1)}
        for kind, stencil in kinds.items():
            variant, parts = f"{kind}, {name}", stencil.components
            yield Example(
                "norm_step", variant, (field(), field(parts), stencil, 0.7, 1.6, 0.8, 1.5)
            )
            if stencil.order == 1:
                unlimited = field(), field(parts), stencil, 0.7, 2.0, 0.5, HUGE
                yield Example("norm_step", f"unlimited, {name}", unlimited)
            base = field() if stencil.extent else None
            yield Example("difference_adjoint", variant, (field(parts), stencil, base, field()))
            if stencil.order == 2:
                arrays = 1 + field(), field(count), 3 * field()
                yield Example("curvature_step", variant, (*arrays, stencil, 0.7, 0.4, 1.6, 0.3))
        if hessian.ndim > 1:
            covariance = np.tanh(field(2 * count))
            covariance[np.arange(2 * count) % 6 < 3] += 3
            yield Example(
                "steered_step", name, (field(), covariance, field(count), centred, 0.7, 1.6)
            )

    def windows(self, count: int = 300) -> Iterator[Example]:
        field, rng, sizes = self.field, self.rng, np.array(self.shape[1:])
        for axis in (2, 3, 1):
            for first, side in ((0, 8), (-2, 3), (-35, 40)):
                variant = f"axis {axis}, side {side}"
                yield Example("running_sum", variant, (field(), axis, first, side, field()))
        for poisson in (True, False):
            corners = tuple(max(n - 1, 1) for n in self.shape[1:])
            outputs = field(), np.full(self.shape[0], 0.01)
            arguments = 9 * field(), np.nan_to_num(self.counts()), corners, 2.5, poisson, *outputs
            yield Example("window_excess", f"poisson={poisson}", arguments)
        sides = rng.integers(1, np.minimum(sizes, 9) + 1, (count, 3)).astype(np.int32)
        starts = rng.integers(0, self.shape[0], count), *rng.integers(0, sizes - sides + 1).T
        listed = np.ravel_multi_index(starts, self.shape).astype(np.int64), sides
        sums, duals, low, share, ceiling = rng.normal(size=(5, count))
        for name, data in (("whole", None), ("with gaps", self.counts())):
            yield Example("gather_windows", name, (field(), data, *listed, sums))
            yield Example("scatter_windows", name, (duals, data, *listed, field()))
        padded = np.pad(field(), [(0, 1), (0, 0), (0, 0), (1, 0)], constant_values=np.nan)
        inside = np.ravel_multi_index((*starts[:3], starts[3] + 1), padded.shape).astype(np.int64)
        yield Example("gather_windows", "beside gaps", (padded, None, inside, sides, sums))
        table = np.array([low, low + 1, np.abs(share), 1 + np.abs(ceiling)])
        yield Example("interval_step", "", (sums, table, duals, 0.7, 1.6))
        firsts = np.cumsum([0, *rng.integers(1, 6, count)], dtype=np.int32)
        rows = firsts, rng.integers(0, count, firsts[-1], np.int32), rng.random(firsts[-1])
        state = duals, *rng.normal(size=(3, count))
        yield Example("coupled_step", "", (sums, table, *rows, *state, 0.7, 0.4))
