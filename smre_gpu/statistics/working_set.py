"""The few windows that a solve has to carry.

At checks, running sums test every window, and the local peaks of the excess join a list. A dense
dual for each size would take more memory, and more iterations too, since overlapping windows would
share one small step.
"""

import itertools
import math
from functools import lru_cache

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy import ndimage

from smre_gpu.backend.cpu.windows import pair_windows
from smre_gpu.backend.kernels import HUGE, interval
from smre_gpu.core.arrays import Array, Box, Shape, namespace, three_axes, to_host
from smre_gpu.solvers.convolution import Convolution, Grid, filter_image
from smre_gpu.solvers.operators import Operator
from smre_gpu.solvers.terms import Split
from smre_gpu.solvers.windows import WindowList, window_shape
from smre_gpu.statistics.region import Region

_LONGEST_SIDE = 16
"""Longer windows are left to their own steps, as their tables would be large."""
_MOST_KINDS = 6
"""Of sides; the smallest are paired, and the table grows as the square of their number."""
_REACH = 18
"""Windows whose corners lie further apart than this, in pixels, are not paired."""
_FAINT = 0.08
"""Nor are those that correlate less than this."""
_LEAST_ROOM, _PAIRS_PER_PIXEL = 50_000, 2.0
"""A list with more pairs is still being sorted out, and pairs would cost it more than they save."""

_WINDOW = np.dtype(
    [
        ("corner", np.int64),
        ("side_number", np.int64),
        ("last_needed", np.int64),
        *((name, np.float64) for name in ("low", "high", "dual", "remembered", "share")),
    ]
)
_SWEEPS = 9
"""Toward the coupled step of the duals. More would cost time and save no iterations."""
_SAFETY = 1.1
"""A few sweeps with momentum overshoot that step by less than this factor."""


def overlaps(
    corners: NDArray[np.int64],
    kinds: NDArray[np.int64],
    boxes: NDArray[np.int64],
    shape: Shape,
    kernel: Array,
) -> Array | None:
    """The larger entries off the diagonal, as a sparse matrix; `None` if they are too many.

    `corners` are ascending flat indices into a batch of volumes of `shape`. A window's sides are
    the row of `boxes` that `kinds` names, and it is left out where that is negative.
    """
    sides = boxes.max(axis=1)
    used = np.argsort(sides)[: min(_MOST_KINDS, np.count_nonzero(sides <= _LONGEST_SIDE))]
    if not len(used):
        return None
    numbers = np.full(len(boxes) + 1, -1)
    numbers[used] = np.arange(len(used))
    key = kernel.astype(np.float64).tobytes(), three_axes(kernel.shape, 1)
    tables = _tables(*key, tuple(map(tuple, boxes[used].tolist())))
    room = max(_LEAST_ROOM, int(_PAIRS_PER_PIXEL * math.prod(shape)))
    starts = np.zeros(len(corners) + 1, np.int32)
    neighbours = np.empty(room, np.int32)
    values = np.empty(room)
    windows = corners, numbers[kinds], np.zeros(tables.shape[2:4], np.int64)
    volume = shape[1], shape[2], shape[3]
    if not pair_windows(*windows, volume, tables, starts, neighbours, values):
        return None
    parts = values[: starts[-1]], neighbours[: starts[-1]], starts
    return scipy.sparse.csr_array(parts, shape=(len(corners),) * 2)


@lru_cache(4)
def _tables(kernel: bytes, shape: Shape, boxes: tuple[Shape, ...]) -> Array:
    """For each two boxes, their product after blurring, by the offset between their corners."""
    lengths, longest = [2 * n - 1 for n in shape], np.max(boxes, axis=0)
    spectrum = scipy.fft.rfftn(np.frombuffer(kernel).reshape(shape), lengths)
    product = np.fft.fftshift(scipy.fft.irfftn(np.abs(spectrum) ** 2, lengths))
    felt = tuple(
        slice(max(n - 1 - _REACH - k, 0), n + _REACH + k)
        for n, k in zip(shape, longest, strict=True)
    )
    product = np.pad(product[felt].astype(np.float32), [(k, k) for k in longest])
    tables = np.empty((len(boxes), len(boxes), *product.shape), np.float32)
    for (i, first), (j, second) in itertools.product(enumerate(boxes), repeat=2):
        table = product
        for axis, (a, b, most) in enumerate(zip(first, second, longest, strict=True)):
            steps = np.add.outer(np.arange(b), -np.arange(a)).ravel() + most
            weights = np.bincount(steps, minlength=2 * most + 1)
            table = ndimage.correlate1d(table, weights, axis, mode="constant")
        tables[i, j] = table
    centre = np.array(product.shape) // 2
    sizes = np.sqrt(np.diagonal(tables[(..., *centre)]))
    tables[tables < _FAINT * np.outer(sizes, sizes)[..., None, None, None]] = 0
    reach = np.minimum(np.abs(np.argwhere(tables.any(axis=(0, 1))) - centre).max(axis=0), _REACH)
    box: Box = tuple(map(slice, centre - reach, centre + reach + 1))
    return np.ascontiguousarray(tables[:, :, *box])


def worst_windows(excess: Array, side: int, least: float) -> NDArray[np.int64]:
    """Flat indices of the violated windows that are worth carrying.

    These are the local peaks of the excess, since mending one tends to mend its neighbours, and a
    coarse lattice of the rest, so that a wide smooth violation is not mended one window at a time.
    """
    xp = namespace(excess)
    sizes = xp.abs(excess).reshape(-1)
    peaks = xp.flatnonzero(sizes > least)
    heights = sizes[peaks]
    strides = np.cumprod((1, *excess.shape[:1:-1]))
    strides = strides[np.array(excess.shape[:0:-1]) > 1]
    moves = sorted(itertools.product((0, 1, -1), repeat=len(strides)), key=np.count_nonzero)
    reaches = [2**k for k in range(max(side // 2, 1).bit_length())]
    standing = xp.ones(peaks.shape, bool)
    for reach, move in itertools.product(reaches, moves[1:]):
        # A neighbour across an edge is some other window; the worst of all still survives.
        backward = reach * int(np.dot(move, strides)) % sizes.size - sizes.size
        standing &= heights >= sizes[peaks + backward]
        if xp is np:  # A GPU would be waited for at each selection.
            peaks, heights, standing = peaks[standing], heights[standing], standing[standing]
    pitch = max(2 * side, 8)
    lattice = sizes.reshape(excess.shape)[:, *[slice(None, None, pitch)] * (excess.ndim - 1)]
    image, *position = np.unravel_index(to_host(xp.flatnonzero(lattice > least)), lattice.shape)
    on_lattice = np.ravel_multi_index((image, *(pitch * p for p in position)), excess.shape)
    return np.union1d(to_host(peaks)[to_host(standing)], on_lattice)


class WorkingSet(Split):
    """Listed windows with their intervals and duals. The list is edited on the host, at checks.

    Neighbouring windows see almost the same specimen through the blur, so with a step each they
    would settle among themselves only over hundreds of iterations. The duals therefore step
    together, by the inverse of a sparse matrix that is at least the list's Gram matrix. That makes
    the step nearly a projection onto all listed windows. `coupled` asks for it.
    """

    operator: WindowList

    def __init__(
        self,
        region: Region,
        grid: Grid,
        data: Array,
        blur: Operator | None,
        step: float,
        coupled: bool,
    ) -> None:
        self._coupled = coupled and isinstance(blur, Convolution | None)
        self._rows: tuple[Array, Array, Array]
        self._metric = scipy.sparse.csr_array((0, 0))
        self._region, self._grid, self._data, self._blur = region, grid, data, blur
        self._backend = region.backend
        self._boxes = np.array([three_axes(window_shape(s, region.shape), 1) for s in region.sides])
        self.windows = np.zeros(0, _WINDOW)
        self.ceilings = np.full(len(data), HUGE)
        """Per image, the limit on `forces`."""
        super().__init__(self._list(self.windows), self._backend.xp.zeros(0, np.float64), step)
        self.upload()

    def bound(self, like: Array, blur_gain: Array | None) -> Array:
        return self._backend.xp.ones(1, like.dtype)

    def travel(self) -> float:
        self.download()
        change = self.windows["dual"] - self.windows["remembered"]
        self.windows["remembered"] = self.windows["dual"]
        return float(change @ (self._metric @ change))

    def step_duals(self, point: Array, relaxation: float) -> None:
        sums, kernels = self.operator.apply(point, out=self.sums), self._backend.kernels
        if self._metric.nnz == len(self.windows):
            kernels.interval_step(sums, self.table, self.dual, self.step, relaxation)
            return
        ahead, change, following = self._backend.xp.zeros((3, len(sums)), np.float64)
        for k in range(_SWEEPS):
            state = self.dual, ahead, change, following
            kernels.coupled_step(
                sums, self.table, *self._rows, *state, self.step / _SAFETY, k / (k + 5)
            )
            ahead, following = following, ahead
        self.dual += relaxation * change

    def images(self) -> NDArray[np.int64]:
        """Which image of the batch each window lies in."""
        return np.asarray(self.windows["corner"] // self._data[0].size)

    def half_widths(self) -> NDArray[np.float64]:
        return np.asarray((self.windows["high"] - self.windows["low"]) / 2)

    def forces(self) -> NDArray[np.float64]:
        """What the objective would gain if a window's interval were wider by its half-width."""
        return np.asarray(np.abs(self.windows["dual"]) * self.half_widths())

    def download(self) -> None:
        self.windows["dual"] = to_host(self.dual)

    def edit(self, found: dict[int, NDArray[np.int64]], iteration: int) -> None:
        """Drop idle windows and add those `found`: flat indices in the frame, by side number.

        Ever longer idleness is tolerated, or a window could leave and return for ever.
        """
        self.windows["last_needed"][self.windows["dual"] != 0] = iteration
        kept = self.windows[
            iteration - self.windows["last_needed"] <= iteration**2 // (2 * iteration + 400)
        ]
        new = [self._describe(number, corners) for number, corners in found.items() if len(corners)]
        if not new and len(kept) == len(self.windows):
            return
        merged = np.concatenate([kept, *new])
        merged["last_needed"][len(kept) :] = iteration
        keys = merged["corner"] * len(self._boxes) + merged["side_number"]
        self.windows = merged[np.unique(keys, return_index=True)[1]]
        self.operator = self._list(self.windows)
        self._metric = self._measure_metric() if len(self.windows) else self._metric[:0, :0]
        self.upload()

    def upload(self) -> None:
        rows = [self.windows[name] for name in ("low", "high", "share")]
        rows.append(self.ceilings[self.images()] / self.half_widths())
        self.table = self._backend.asarray(np.array(rows))
        self.dual = self._backend.asarray(self.windows["dual"].copy())
        self.sums = self._backend.xp.empty_like(self.dual)

    def _list(self, windows: Array) -> WindowList:
        sides = self._boxes[windows["side_number"]]
        return WindowList(self._data, windows["corner"], sides, self._region.has_gaps)

    def _describe(self, number: int, corners: NDArray[np.int64]) -> Array:
        image, *position = np.unravel_index(corners, self._region.data.shape)
        shifted = [p + part.start for p, part in zip(position, self._grid.frame, strict=True)]
        windows = np.zeros(len(corners), _WINDOW)
        windows["corner"] = np.ravel_multi_index((image, *shifted), self._data.shape)
        windows["side_number"] = number
        listed = self._list(windows)
        observed = mass = to_host(listed.apply(self._data))
        if not self._region.poisson:
            mass = to_host(listed.apply(self._backend.xp.ones_like(self._data)))
        below, above = interval(mass, self._region.thresholds[number], self._region.poisson)
        windows["low"], windows["high"] = observed + below, observed + above
        return windows

    def _measure_metric(self) -> Array:
        """Also sets each window's share of the step, by Schur's test: the inverse of its weighted
        overlap with all listed windows. What the matrix lacks of that is put on its diagonal."""
        weights = self._boxes.prod(axis=1)[self.windows["side_number"]] ** -0.5
        crowd = self.operator.adjoint(self._backend.asarray(weights))
        if isinstance(self._blur, Convolution):
            crowd = filter_image(crowd, self._blur.fourier_gram(crowd), self._grid.shape)
        elif self._blur is not None:
            crowd = self._blur.apply(self._blur.adjoint(crowd))
        load = to_host(self.operator.apply(crowd)) / weights
        self.windows["share"] = 1 / load
        if not self._coupled or (pairs := self._pairs()) is None:
            return scipy.sparse.diags_array(load, format="csr")
        metric = pairs + scipy.sparse.diags_array(load - pairs @ weights / weights, format="csr")
        shared = metric.data / np.repeat(load, np.diff(metric.indptr))
        parts = (metric.indptr, np.int32), (metric.indices, np.int32), (shared, np.float64)
        starts, neighbours, shared = (self._backend.asarray(*part) for part in parts)
        self._rows = starts, neighbours, shared
        return metric

    def _pairs(self) -> Array | None:
        kinds = self.windows["side_number"]
        if self._region.has_gaps:  # The overlaps are those of whole windows.
            counts = to_host(self.operator.apply(self._backend.xp.ones_like(self._data)))
            kinds = np.where(counts < self._boxes.prod(axis=1)[kinds], -1, kinds)
        shape = len(self._data), *three_axes(self._grid.shape, 1)
        kernel = self._blur.kernel if isinstance(self._blur, Convolution) else np.ones(1)
        return overlaps(self.windows["corner"].copy(), kinds, self._boxes, shape, kernel)
