"""Cutting work into pieces that fit a memory budget."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from smre_gpu.core.arrays import Box, Shape, relative
from smre_gpu.core.errors import TooLittleMemoryError
from smre_gpu.core.options import Options
from smre_gpu.core.recording import box_shape, whole_box
from smre_gpu.physics.model import ImagingModel

_BATCH_PIXELS = {"cpu": 250_000, "cuda": 8_000_000}
"""Small images are solved together up to this size: past the cache on a CPU, it stops paying."""
_POOL_FACTOR, _POOL_BYTES = 1.4, 2_500_000
"""A GPU's pool also holds the FFT plans, the gaps between arrays, and the network's weights."""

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
        return relative(self.inner, self.outer)

    @property
    def shape(self) -> Shape:
        return box_shape(self.outer)

    def place(self, corner: Sequence[int]) -> tuple[int, ...]:
        return tuple(k + part.start for k, part in zip(corner, self.outer, strict=True))

    def part(self, own: "Tile") -> "Tile | None":
        """A tile of this tile, as one of the whole image; `None` if it would keep nothing."""
        outer, inner = (
            tuple(map(slice, self.place([s.start for s in box]), self.place([s.stop for s in box])))
            for box in (own.outer, own.inner)
        )
        pairs = zip(inner, self.inner, strict=True)
        kept = tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs)
        return Tile(outer, kept) if min(box_shape(kept)) > 0 else None


class Work(Protocol):
    """What can be done tile by tile. A `Prior` says what each part of this means."""

    @property
    def options(self) -> Options: ...

    @property
    def period(self) -> Shape: ...

    def peak_bytes(self, model: ImagingModel, shape: Shape, on_gpu: bool) -> int: ...

    def margins(self, model: ImagingModel) -> list[int]: ...


@dataclass(frozen=True)
class Demand:
    """What some work on images of one shape takes."""

    shape: Shape
    model: ImagingModel
    work: Work
    on_gpu: bool = False
    beside: Callable[[Shape], int] | None = None
    """The bytes of other work on the same piece."""

    def peak_bytes(self, shape: Shape) -> int:
        arrays = self.work.peak_bytes(self.model, shape, self.on_gpu)
        arrays += self.beside(shape) if self.beside else 0
        return int(_POOL_FACTOR * arrays) + _POOL_BYTES if self.on_gpu else arrays

    def batch_size(self, budget: int, device: str) -> int:
        """How many whole images to solve at once."""
        useful = _BATCH_PIXELS[device.partition(":")[0]] // math.prod(self.shape)
        return max(min(useful, budget // self.peak_bytes(self.shape)), 1)

    def whole(self) -> Tile:
        return Tile(whole_box(self.shape), whole_box(self.shape))

    def tiles(self, budget: int) -> list[Tile]:
        """The overlapping tiles with the least total work of which each fits in `budget` bytes."""
        if self.peak_bytes(self.shape) <= budget:
            return [self.whole()]
        if self.work.options.boundary == "periodic":
            raise TooLittleMemoryError(
                "a periodic image cannot be tiled; allow more memory or use open edges"
            )
        best: tuple[int, tuple[Spans, ...]] | None = None
        for choice in itertools.product(*self._ways_to_cut()):
            need = self.peak_bytes(tuple(map(_longest, choice)))
            work = need * math.prod(map(len, choice))
            if need <= budget and (best is None or work < best[0]):
                best = work, choice
        if best is None:
            lacking = math.ceil((self.least_bytes() - budget) / 1e6)
            raise TooLittleMemoryError(
                f"even the smallest tile needs {lacking} MB more memory "
                "than is allowed; raise the limit or use a smaller PSF"
            )
        return [Tile(*zip(*spans, strict=True)) for spans in itertools.product(*best[1])]

    def least_bytes(self) -> int:
        """The peak of the smallest tile."""
        if self.work.options.boundary == "periodic":
            return self.peak_bytes(self.shape)
        return self.peak_bytes(tuple(_longest(cuts[-1]) for cuts in self._ways_to_cut()))

    def _ways_to_cut(self) -> list[list[Spans]]:
        margins, periods = self.work.margins(self.model), self.work.period[-len(self.shape) :]
        return [_cuts(*axis) for axis in zip(self.shape, margins, periods, strict=True)]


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
