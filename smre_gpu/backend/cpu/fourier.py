"""Real FFTs in single precision, with a line of the image in each lane of a vector.

SciPy's wheels use the narrowest vectors, so these gain where a processor has wider ones. The passes
are Stockham's, which need no reordering. An inverse has the real and the imaginary parts swapped.

SciPy takes about 1.5 times as long with AVX2, and two to three times with AVX-512. The faster
libraries at hand are under the GPL, or tied to one family of processors.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from smre_gpu.backend.cpu.vectors import (
    HAS_WIDE_VECTORS,
    LANES,
    Index,
    Memory,
    Vector,
    aligned,
    emitted,
    span,
    transposed,
    vector_starts,
    when,
)
from smre_gpu.backend.threads import run_split
from smre_gpu.core.arrays import Array, Shape

Complex = tuple[Vector, Vector]

_RADICES = 8, 4, 2, 3, 5, 7, 11
_WORTH_COMPILING = 200_000
"""Smaller images would save little and slow a first run."""
_POINT = 2 * LANES
"""The floats of one point of all lines. It is also the number of real rows that go at once."""
_ROWS, _INVERSE_ROWS, _COLUMNS, _INVERSE_COLUMNS = range(4)


def can_transform(shape: Shape) -> bool:
    """Whether images of this shape gain, and have sides that the radices divide."""
    wide = len(shape) > 1 and shape[-1] >= LANES and shape[-1] % 2 == 0
    smooth = all(math.prod(_radices(length)) == length for length in shape)
    return HAS_WIDE_VECTORS and wide and math.prod(shape) >= _WORTH_COMPILING and smooth


def rfft(images: Array, shape: Shape) -> Array:
    spectra = np.empty((*images.shape[:-1], shape[-1] // 2 + 1), np.complex64)
    _run(_ROWS, np.require(images, None, ["C", "W"]), spectra, shape[-1], math.prod(shape[:-1]))
    _along_columns(_COLUMNS, spectra, range(-2, -len(shape) - 1, -1))
    return spectra


def irfft(spectra: Array, shape: Shape) -> Array:
    """Times the number of pixels. It destroys `spectra`."""
    spectra = np.require(spectra, None, ["C", "W"])
    _along_columns(_INVERSE_COLUMNS, spectra, range(-len(shape), -1))
    images = np.empty((*spectra.shape[:-1], shape[-1]), np.float32)
    _run(_INVERSE_ROWS, images, spectra, shape[-1], math.prod(shape[:-1]))
    return images


def _along_columns(kind: int, spectra: Array, axes: range) -> None:
    for axis in axes:
        _run(kind, spectra, spectra, spectra.shape[axis], math.prod(spectra.shape[axis + 1 :]))


def _run(kind: int, images: Array, spectra: Array, length: int, lines: int) -> None:
    """Each slab of the `images` has so many `lines`."""
    groups = -(-lines // (_POINT if kind < _COLUMNS else LANES))
    arrays = (a.view(np.float32).reshape(-1) for a in (images, spectra))
    fixed = kind, groups, *arrays, length, lines, *_plan(length)

    def share(first: int, stop: int) -> None:
        _transform(first, stop, aligned(np.empty(2 * length * _POINT + LANES, np.float32)), *fixed)

    run_split(share, images.size // (length * lines) * groups, images.size)


@lru_cache(64)
def _radices(length: int) -> tuple[int, ...]:
    radix = next((radix for radix in _RADICES if length % radix == 0), None)
    return () if radix is None else (radix, *_radices(length // radix))


@lru_cache(16)
def _plan(length: int) -> tuple[Array, int, Array]:
    """Each pass's radix and the product of the earlier ones, their number, and the twiddles."""
    radices = _radices(length)
    passes = [(radix, math.prod(radices[:k])) for k, radix in enumerate(radices)]
    twiddles = np.exp(-2j * np.pi * np.arange(length) / length).astype(np.complex64)
    return np.array(passes, np.int64).ravel(), len(passes), twiddles.view(np.float32)


@emitted()
def _transform(first: Index, stop: Index, room: Memory, kind: Index, *rest: Any) -> None:
    groups, images, spectra, length, lines, passes, count, twiddles = rest
    for job in span(first, stop):
        slab, group = job // groups, job % groups
        rows = _Rows(images, spectra, slab * lines, group * _POINT, lines, length)
        inverse = kind.equals(_INVERSE_COLUMNS)
        columns = _Columns(
            spectra + slab * length * lines * 2, group * LANES, lines, length, inverse
        )
        ways = (
            (kind.equals(_ROWS), rows.from_images, rows.to_spectra),
            (kind.equals(_INVERSE_ROWS), rows.from_spectra, rows.to_images),
            (kind > _INVERSE_ROWS, columns.enter, columns.leave),
        )
        for applies, enter, _ in ways:
            with when(applies):
                enter(room)
        for number in span(0, count):
            source, target = (room + (number + k) % 2 * length * _POINT for k in (0, 1))
            for radix in _RADICES:
                with when(passes.index(number * 2).equals(radix)):
                    _pass(radix, passes.index(number * 2 + 1), length, twiddles, source, target)
        for applies, _, leave in ways:
            with when(applies):
                leave(room + count % 2 * length * _POINT)


def _pass(
    radix: int, done: Index, length: Index, twiddles: Memory, source: Memory, target: Memory
) -> None:
    """`done` is the product of the earlier radices."""
    part = length // radix
    for j in span(0, part // done):
        for q in span(0, done):
            points = [_point(source, j * done + q + part * k) for k in range(radix)]
            for k, (re, im) in enumerate(_dft(points)):
                if k:
                    cos, sin = (twiddles.spread(j * done * (2 * k) + own) for own in (0, 1))
                    re, im = re * cos - im * sin, re * sin + im * cos
                _store(target, (j * radix + k) * done + q, (re, im))


def _dft(points: Sequence[Complex]) -> list[Complex]:
    """A short transform, written out. An even length is halved, and an odd one is symmetric."""
    count, half = len(points), len(points) // 2
    if count % 2 == 0:
        evens, odds = _dft(points[::2]), _dft(points[1::2])
        turned = [_turned(odd, k / count) for k, odd in enumerate(odds)]
        return [*map(_sum, evens, turned), *map(_difference, evens, turned)]
    sums, steps = (
        [*map(how, points[1 : half + 1], points[:half:-1])] for how in (_sum, _difference)
    )
    out = [reduce(_sum, sums, points[0])] * count
    for k in range(1, half + 1):
        angles = [2 * math.pi * k * j / count for j in range(1, half + 1)]
        even = reduce(_sum, map(_scaled, sums, map(math.cos, angles)), points[0])
        re, im = reduce(_sum, map(_scaled, steps, map(math.sin, angles)))
        out[k], out[-k] = (even[0] + im, even[1] - re), (even[0] - im, even[1] + re)
    return out


def _sum(a: Complex, b: Complex) -> Complex:
    return a[0] + b[0], a[1] + b[1]


def _difference(a: Complex, b: Complex) -> Complex:
    return a[0] - b[0], a[1] - b[1]


def _scaled(a: Complex, factor: float) -> Complex:
    return a[0] * factor, a[1] * factor


def _turned(a: Complex, turns: float) -> Complex:
    if turns in (0, 0.25):
        return (a[1], a[0] * -1) if turns else a
    cos, sin = math.cos(2 * math.pi * turns), math.sin(2 * math.pi * turns)
    return a[0] * cos + a[1] * sin, a[1] * cos - a[0] * sin


def _point(room: Memory, offset: Index) -> Complex:
    return room[offset * _POINT], room[offset * _POINT + LANES]


def _store(room: Memory, offset: Index, point: Complex) -> None:
    room[offset * _POINT], room[offset * _POINT + LANES] = point


@dataclass(frozen=True)
class _Columns:
    """Neighbouring lines of a slab of spectra, from line `first` on."""

    slab: Memory
    first: Index
    lines: Index
    length: Index
    inverse: Index

    def enter(self, room: Memory) -> None:
        for k in span(0, self.length):
            line, counts = self._at(k)
            low, high = (line.some(LANES * half, count) for half, count in enumerate(counts))
            for half in (0, 1):
                line.fetch(2 * _POINT + half * LANES)
            parts = (low.mixed_with(high, [*range(own, _POINT, 2)]) for own in (0, 1))
            _store(room, k, self._swapped(*parts))

    def leave(self, room: Memory) -> None:
        for k in span(0, self.length):
            (line, counts), (re, im) = self._at(k), self._swapped(*_point(room, k))
            for half, count in enumerate(counts):
                lanes = [(half * LANES + j) // 2 + j % 2 * LANES for j in range(LANES)]
                line.store_some(LANES * half, count, re.mixed_with(im, lanes))

    def _at(self, k: Index) -> tuple[Memory, list[Index]]:
        left = (self.lines - self.first) * 2
        return self.slab + (k * self.lines + self.first) * 2, [left, left - LANES]

    def _swapped(self, re: Vector, im: Vector) -> Complex:
        return self.inverse.choose(im, re), self.inverse.choose(re, im)


@dataclass(frozen=True)
class _Rows:
    """Real rows from row `first` of a slab on. Half serve as the imaginary parts of the others."""

    images: Memory
    spectra: Memory
    top: Index
    first: Index
    lines: Index
    length: Index

    def from_images(self, room: Memory) -> None:
        for half, rows in self._halves(self.images, self.length):
            for x in vector_starts(self.length):
                for k, vector in enumerate(transposed([row[x] for row in rows])):
                    room[(x + k) * _POINT + half * LANES] = vector

    def to_images(self, room: Memory) -> None:
        for half, rows in self._halves(self.images, self.length):
            for x in vector_starts(self.length):
                block = [room[(x + k) * _POINT + (half + 1) % 2 * LANES] for k in range(LANES)]
                for row, vector in zip(rows, transposed(block), strict=True):
                    row[x] = vector

    def to_spectra(self, room: Memory) -> None:
        for half, rows in self._halves(self.spectra, self.length + 2):
            for x in vector_starts(self.length + 2):
                block, second = list[Vector](), half > 0
                for k, opposite in self._frequencies(x):
                    (a, b), (c, d) = _point(room, k), _point(room, opposite)
                    block += second.choose(b + d, a + c) * 0.5, second.choose(c - a, b - d) * 0.5
                for row, vector in zip(rows, transposed(block), strict=True):
                    row[x] = vector

    def from_spectra(self, room: Memory) -> None:
        first, second = (self._rows(self.spectra, self.length + 2, k) for k in (0, LANES))
        for x in vector_starts(self.length + 2):
            own, other = (transposed([row[x] for row in rows]) for rows in (first, second))
            for j, (k, opposite) in enumerate(self._frequencies(x)):
                # A frequency that is its own opposite is real.
                a, c, real, zero = own[2 * j], other[2 * j], k.equals(opposite), own[0].constant(0)
                b, d = (real.choose(zero, block[2 * j + 1]) for block in (own, other))
                _store(room, k, (b + c, a - d))
                _store(room, opposite, (c - b, a + d))

    def _frequencies(self, x: Index) -> list[tuple[Index, Index]]:
        own = [(x >> 1) + j for j in range(LANES // 2)]
        return [(k, (self.length - k).unless(k.equals(0), 0)) for k in own]

    def _halves(self, array: Memory, pitch: Index) -> Iterator[tuple[Index, list[Memory]]]:
        for half in span(0, pitch.constant(2)):
            yield half, self._rows(array, pitch, half * LANES)

    def _rows(self, array: Memory, pitch: Index, offset: Index | int) -> list[Memory]:
        """The last row of a slab stands in for those past it."""
        numbers = ((self.first + offset + k).at_most(self.lines - 1) for k in range(LANES))
        return [array + (self.top + number) * pitch for number in numbers]
