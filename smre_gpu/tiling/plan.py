"""Cutting work into pieces that fit a memory budget."""

import itertools
import math
import re
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from smre_gpu.backend.arrays import Box, Shape
from smre_gpu.backend.cuda.network import CELLS_AT_ONCE
from smre_gpu.errors import InputError, TooLittleMemoryError
from smre_gpu.model.learned.proposal import Proposer
from smre_gpu.model.penalised import grid_for
from smre_gpu.model.regularizers import Steered
from smre_gpu.model.settings import Settings
from smre_gpu.psf.arrays import Psf, lateral_width, trimmed

_BATCH_PIXELS = {"cpu": 250_000, "cuda": 8_000_000}
"""Small images are solved together up to this size: past the cache on a CPU, it stops paying."""
_SOLVER_ARRAYS, _NETWORK_ARRAYS, _PROJECTION_ARRAYS = 29, 31, 32
"""Traced peaks, in arrays of the grid's size. The network's are in single precision."""
_GATHERED_BYTES = 4 * 48
"""Per voxel, the factors of the products that a GPU makes of a layer."""
_NETWORK_REACH = 6, 40, 40
"""Past this many planes and pixels, a cut changes the proposal by well under 1%."""

Spans = list[tuple[slice, slice]]
"""The outer and the inner span of each piece of an axis."""


@dataclass(frozen=True)
class Tile:
    """`outer` is restored and `inner` is kept; both index the whole image."""

    outer: Box
    inner: Box

    @property
    def kept(self) -> Box:
        """`inner`, as an index into the tile."""
        return tuple(
            slice(i.start - o.start, i.stop - o.start)
            for i, o in zip(self.inner, self.outer, strict=True)
        )

    @property
    def shape(self) -> Shape:
        return tuple(part.stop - part.start for part in self.outer)

    def place(self, corner: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(k + part.start for k, part in zip(corner, self.outer, strict=True))


def parse_memory(text: str | int) -> int:
    """Bytes from a count of them, or from text such as `600MB`, `2 GB` or `1.5GiB`."""
    if isinstance(text, Integral) and not isinstance(text, bool) and int(text) > 0:
        return int(text)
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*([kmgt])(i?)b?\s*", str(text), re.IGNORECASE)
    size = 0.0
    if match is not None:
        size = float(match[1]) * (1024 if match[3] else 1000) ** (
            "kmgt".index(match[2].lower()) + 1
        )
    if not 1 <= size < math.inf:
        raise InputError(f"cannot read the memory size {text!r}; write it like 600MB or 2GB")
    return int(size)


@dataclass(frozen=True)
class Demand:
    """What restoring images of one shape takes."""

    shape: Shape
    psf: Psf | None
    settings: Settings
    proposer: Proposer | None
    on_gpu: bool = False

    def peak_bytes(self, shape: Shape) -> int:
        """The most memory for one image or tile, from traced peaks counted in whole arrays."""
        size = np.dtype(self.settings.dtype).itemsize
        if self.proposer is not None:
            grid = self.proposer.grid(shape).shape
            voxels, plane = math.prod(grid), math.prod(grid[-2:])
            gathered = _GATHERED_BYTES * min(voxels, max(plane, 4 * CELLS_AT_ONCE)) * self.on_gpu
            return (
                voxels * max(4 * _NETWORK_ARRAYS + 4 * size, _PROJECTION_ARRAYS * size) + gathered
            )
        differences = (0, len(shape), 3 * (len(shape) - 1))[self.settings.penalty.order]
        steered = isinstance(self.settings.penalty, Steered)
        arrays = _SOLVER_ARRAYS + max(differences, 3) + (3 * differences + 1 if steered else 0)
        return arrays * math.prod(grid_for(shape, self.psf, self.settings).shape) * size

    def batch_size(self, budget: int, device: str) -> int:
        """How many whole images to solve at once."""
        useful = _BATCH_PIXELS[device.partition(":")[0]] // math.prod(self.shape)
        return max(min(useful, budget // self.peak_bytes(self.shape)), 1)

    def whole(self) -> Tile:
        everything = tuple(slice(0, n) for n in self.shape)
        return Tile(everything, everything)

    def tiles(self, budget: int) -> list[Tile]:
        """The overlapping tiles with the least total work of which each fits in `budget` bytes."""
        if self.peak_bytes(self.shape) <= budget:
            return [self.whole()]
        if self.settings.boundary == "periodic":
            raise TooLittleMemoryError(
                "a periodic image cannot be tiled; allow more memory or use open edges"
            )
        periods = (1,) * 3 if self.proposer is None else self.proposer.period
        options = [
            _cuts(*axis)
            for axis in zip(self.shape, self._margins(), periods[-len(self.shape) :], strict=True)
        ]
        best: tuple[int, tuple[Spans, ...]] | None = None
        for choice in itertools.product(*options):
            need = self.peak_bytes(tuple(map(_longest, choice)))
            work = need * math.prod(map(len, choice))
            if need <= budget and (best is None or work < best[0]):
                best = work, choice
        if best is None:
            least = self.peak_bytes(tuple(_longest(cuts[-1]) for cuts in options))
            raise TooLittleMemoryError(
                f"even the smallest tile needs {math.ceil((least - budget) / 1e6)} MB more memory "
                "than is allowed; raise the limit or use a smaller PSF"
            )
        return [Tile(*zip(*spans, strict=True)) for spans in itertools.product(*best[1])]

    def _margins(self) -> list[int]:
        """How far a cut is felt: through the blur, then through the prior and the windows."""
        ndim, psf, settings = len(self.shape), self.psf, self.settings
        reach = [0] * ndim if psf is None else [k // 2 for k in trimmed(psf, 0.01).shape]
        window = max(settings.windows or (8,)) // 2
        if self.proposer is not None:
            felt = [k * bins for k, bins in zip(_NETWORK_REACH, self.proposer.bins, strict=True)][
                -ndim:
            ]
            return [
                max(blur + least // 2, least, blur + window)
                for blur, least in zip(reach, felt, strict=True)
            ]
        smoothing = max(24.0, 0 if psf is None else 6 * lateral_width(psf))
        if settings.estimate == "conservative":
            smoothing *= 2.5  # it runs taut, and so far, between the few windows that hold it
        spacing = settings.spacing or (1.0,) * ndim
        return [
            blur + max(math.ceil(smoothing * min(spacing) / step), window)
            for blur, step in zip(reach, spacing, strict=True)
        ]


def even_tiles(shape: Shape, most: Shape, margins: Shape) -> list[Tile]:
    """Overlapping tiles whose kept parts are no larger than about `most`."""
    spans = [
        _spans(n, -(-max(n - 2 * m, 1) // k), m, 1)
        for n, k, m in zip(shape, most, margins, strict=True)
    ]
    return [Tile(*zip(*choice, strict=True)) for choice in itertools.product(*spans)]


def _longest(spans: Spans) -> int:
    return int(max(outer.stop - outer.start for outer, _ in spans))


def _cuts(length: int, margin: int, period: int) -> list[Spans]:
    """Useful ways to cut an axis, from fewest pieces to most."""
    cuts, count = [_spans(length, 1, margin, period)], 2
    while length // count >= max(margin, period):
        cuts.append(_spans(length, count, margin, period))
        count = max(count + 1, round(count * 1.2))
    return cuts


def _spans(length: int, count: int, margin: int, period: int) -> Spans:
    """The outer are about equally long, so the first and last keep more. All start on a period."""
    size = math.ceil((length + 2 * margin * (count - 1)) / count)
    starts = [
        round(k * (length - size) / max(count - 1, 1) / period) * period for k in range(count)
    ]
    stops = [*(start + 2 * margin for start in starts[1:]), length]
    edges = [0, *(start + margin for start in starts[1:]), length]
    return [
        (slice(a, min(b, length)), slice(*edges[k : k + 2]))
        for k, (a, b) in enumerate(zip(starts, stops, strict=True))
    ]
