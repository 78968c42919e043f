"""Arguments for every kernel, and a comparison of a kernel set with its definition.

The self-check of a GPU, `smre bench` and the tests all draw on these.
"""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from smre_gpu.backend.kernels import HUGE, ArrayKernels
from smre_gpu.backend.movie_steps import STEPS
from smre_gpu.backend.movies import MovieKernels
from smre_gpu.backend.network import Layer, NetworkKernels, Pattern
from smre_gpu.backend.pixels import PixelKernels
from smre_gpu.backend.stencil import Stencil
from smre_gpu.backend.steps import OUTPUTS, measured_intensity
from smre_gpu.core.arrays import Array, Shape, to_host

_TOLERANCE = {"float32": 5e-5, "float64": 1e-11}

_LAYERS = (
    *((Pattern.SQUARE, 16, outputs) for outputs in (48, 32, 64)),
    (Pattern.POINT, 4, 32),
    (Pattern.HALVING, 16, 32),
    (Pattern.ACROSS, 16, 16),
    (Pattern.DOUBLING, 16, 32),
    (Pattern.AROUND, 16, 16),
)
_POSITIVE = {"x", "around", "spread", "floor", "shot", "weights", "found", "gain"}
_MAY_BE_EVEN = {"floor", "shot", "second", "offset"}
_DEFINITION = NetworkKernels(np)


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


@dataclass(frozen=True)
class NetworkExample(Call):
    definition: Any = _DEFINITION

    def run(self, kernels: Any) -> list[Array]:
        arguments = self.on(kernels.xp)
        if self.kernel == "layer":
            (arguments[1],) = kernels.arranged(self.arguments[:1], self.arguments[1:2])
        return [getattr(kernels, self.kernel)(*arguments)]


def network_examples(shape: Shape, dtype: DTypeLike, seed: int = 0) -> Iterator[NetworkExample]:
    """Seeded examples, whose coarsest arrays have `shape`."""
    rng = np.random.default_rng(seed)

    def field(factor: int, *channels: int) -> Array:
        return draw(*shape[:2], factor * shape[2], factor * shape[3], *channels)

    def draw(*sizes: int) -> Array:
        return rng.normal(size=sizes).astype(dtype)

    # Between them they have every shape of tile. The network runs in single precision only.
    for pattern, inputs, outputs in _LAYERS if np.dtype(dtype) == np.float32 else ():
        whole = {"rectify": True, "saturate": pattern == Pattern.POINT}
        for options in ({}, whole):
            layer = Layer("", pattern, "", inputs, outputs, None, None, **options)
            source = field(2, inputs)
            arguments = [layer, draw(*layer.matrix_shape) / 8, draw(outputs), source]
            if options and pattern != Pattern.AROUND:
                arguments += field(1, inputs), draw(*layer.output_shape(source.shape))
            yield NetworkExample("layer", f"{pattern.name} {outputs} {options}", tuple(arguments))
    yield NetworkExample("binned", "", (measured_intensity, field(4)))
    yield NetworkExample("enlarged", "", (field(1),))
    yield NetworkExample("smoothed", "", (field(1), (0.1, 0.2, 0.4, 0.2, 0.1), (0.3, 0.4, 0.3)))
    yield NetworkExample("to_cells", "", (np.stack([field(2), field(2)]),))
    yield NetworkExample("from_cells", "", (field(1, 8),))
    spectrum, transfer = (field(1) + 1j * field(1) for _ in range(2))
    yield NetworkExample("wiener", "", (spectrum, transfer[0], 0.7, 0.3))
    for step in OUTPUTS:
        parameters = inspect.signature(step).parameters
        for even in (False, True) if _MAY_BE_EVEN & set(parameters) else (False,):
            values = (_argument(parameter, field, even) for parameter in parameters.values())
            yield NetworkExample("pointwise", f"{step.__name__}, {even=}", (step, *values))


def _argument(parameter: inspect.Parameter, field: Callable[[int], Array], even: bool) -> Any:
    if parameter.annotation is float or (even and parameter.name in _MAY_BE_EVEN):
        return 0.3 + 0.1 * len(parameter.name)
    if parameter.name == "intensity":
        return np.where(field(1) > 1, np.nan, field(1))
    return np.exp(field(1)) if parameter.name in _POSITIVE else 3 * field(1)


def pixel_examples(shape: Shape, dtype: DTypeLike, seed: int = 0) -> Iterator[Call]:
    """Seeded examples on planes of `shape`, and on some that hold each sign of a fill."""
    rng = np.random.default_rng(seed)

    def call(kernel: str, variant: str, *arguments: object) -> Call:
        return Call(kernel, variant, arguments, PixelKernels(np))

    counts = rng.poisson(3, shape)
    analogue = np.where(counts == 7, np.nan, np.where(counts == 8, np.inf, rng.normal(size=shape)))
    for stored in (counts.astype("u2"), (counts - 2).astype("i2"), analogue.astype("f4")):
        for scale, origin, poisson in ((1, 0, True), (0.25, 1, True), (0.7, -1, False)):
            variant = f"{stored.dtype} over {scale}"
            yield call("in_units", variant, stored, scale, origin, poisson, dtype)
        yield call("extremes", str(stored.dtype), stored)
    yield call("in_units", "nearly whole", 5.0 * counts + 0.03, 5, 0, True, dtype)
    yield call("zero_signs", "", _with_fills(rng))
    yield call("square_sums", "", np.nan_to_num(analogue, nan=np.nan, posinf=1).astype(dtype), 4)
    grid, frame = tuple(n + 3 for n in shape), tuple(slice(k, k + n) for k, n in enumerate(shape))
    for fill in (None, np.nan):
        yield call(
            "on_grid", f"{fill=}", rng.normal(size=(2, *shape)).astype(dtype), grid, frame, fill
        )
    kernel = rng.random((4, 5, 3)).tolist()  # A list stays on the host.
    yield call("wrapped", "", kernel, shape, dtype)


def _with_fills(rng: np.random.Generator) -> Array:
    planes = rng.poisson(6, (6, 27, 35)).astype(np.uint8) + 1
    planes[:3] *= rng.random(planes[:3].shape) > 0.1
    planes[1, :2], planes[2, :, -3:] = 0, 0
    planes[3:5, 9:12, 4:9] = planes[4, 12, 4] = 0
    return planes


def movie_examples(shape: Shape, seed: int = 0) -> Iterator[Call]:
    """Seeded examples on some frames that are like `shape`, and at least two pixels each way."""
    rng = np.random.default_rng(seed)
    shape = shape[0] + 1, shape[1], shape[2] + 1, shape[3] + 1
    planes = shape[0], *shape[2:]

    def call(kernel: str, *arguments: object, variant: str = "") -> Call:
        return Call(kernel, variant, arguments, MovieKernels(np))

    def field(*sizes: int, gaps: bool = False) -> Array:
        values = rng.normal(size=sizes or shape).astype(np.float32)
        return np.where(gaps & (values > 1), np.nan, values)

    for step in STEPS:
        parameters, name = inspect.signature(step).parameters.values(), step.__name__
        gaps = "fill" in name or "gaps" in name
        numbers = sum(p.annotation is float for p in parameters)
        arrays = [field(gaps=gaps), np.exp(field(*shape[1:], gaps=gaps))]
        arguments = *arrays[: len(parameters) - numbers], *(0.7, 0.4)[:numbers]
        yield call("pointwise", step, *arguments, variant=name)
    for flat, mode in ((False, "reflect"), (True, "nearest")):
        yield call("block_sums", field(), 4, flat)
        yield call("smoothed", field(), (0.9, 1.3, 4.0), 3, mode)
        yield call("events", field(), 1 + np.tanh(field()) / 2, 1, 0.6 * flat, 0.3)
    coarse = [-(-n // 4) for n in shape[2:]]
    yield call("enlarged", field(*shape[:2], *coarse), 4, shape)
    yield call("enlarged", field(shape[0], *coarse), 4, shape, variant="through planes")
    yield call("moved_back", field(), 2 * field(2, *planes))
    yield call("motion_products", field(1, *shape[2:]), field(*planes), 3 * field(2, *planes), 2)
    yield call("motion_refined", field(2, *planes), np.tanh(field(5, *planes)), 2.5, 0.5)
    yield call("pooled", field(*shape[1:]), field(gaps=True), np.exp(field()))
