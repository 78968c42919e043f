"""Reading frames from a run of raw or deflated bytes."""

import importlib
import math
import zlib
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from typing import Any, BinaryIO

import numpy as np

from smre_gpu.core.arrays import Array, Shape
from smre_gpu.core.errors import InputError
from smre_gpu.core.recording import Pixels
from smre_gpu.io.entries import in_frames

TRUNCATED = "the file is truncated or damaged; copy or export it again"
BEST_DEFLATION = 1100
"""Deflate cannot shrink data further than this."""
_BLOCK = 2**20

Bytes = Callable[[int, int], bytes]
"""A function that reads so many bytes from an offset."""


def optional(module: str, formats: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f'{formats} needs the extra "formats"; run pip install ".[formats]" in the folder of '
            f"smre-gpu, or pip install {module}"
        ) from error


def stored(file: BinaryIO, start: int) -> Bytes:
    def read(offset: int, size: int) -> bytes:
        file.seek(start + offset)
        return file.read(size)

    return read


def chunked(file: BinaryIO, start: int, chunks: Sequence[tuple[int, int]]) -> Bytes:
    """Bytes that lie in several places. Each chunk is its offset in them, and that from `start`."""
    begins = [begin for begin, _ in chunks]

    def read(offset: int, size: int) -> bytes:
        parts, stop = [], offset + size
        for k in range(bisect_right(begins, offset) - 1, bisect_left(begins, stop)):
            first, last = max(begins[k], offset), min([*begins[k + 1 : k + 2], stop])
            parts.append(stored(file, start + chunks[k][1])(first - begins[k], last - first))
            if len(parts[-1]) < last - first:
                break
        return b"".join(parts)

    return read


class Inflated:
    """A zlib or gzip stream of `total` bytes. It holds one block, and starts again to go back."""

    def __init__(self, source: Bytes, total: int) -> None:
        self._source, self._total = source, total
        self._restart()

    def __call__(self, offset: int, size: int) -> bytes:
        if offset < self._position:
            self._restart()
        while self._position < offset and self._take(min(offset - self._position, _BLOCK)):
            pass
        data = self._take(size)
        if self._position == self._total:
            self._take(1)  # Reading past the end tests the checksum.
        return data

    def _restart(self) -> None:
        self._inflater = zlib.decompressobj(zlib.MAX_WBITS | 32)
        self._position = 0
        self._consumed = 0

    def _take(self, size: int) -> bytes:
        parts, stop = [], self._position + size
        while self._position < stop and not self._inflater.eof:
            packed = self._inflater.unconsumed_tail
            if not packed:
                packed = self._source(self._consumed, _BLOCK // 16)
                self._consumed += len(packed)
            parts.append(self._inflater.decompress(packed, stop - self._position))
            self._position += len(parts[-1])
            if not (packed or parts[-1]):
                break
        return b"".join(parts)


def in_one_run(axes: str, shape: Shape, dtype: np.dtype[Any], source: Bytes) -> Pixels:
    """Pixels that follow each other in C order."""
    split = min((axes.index(axis) for axis in "YX" if axis in axes), default=0)
    # With a histogram in each pixel, a row is as large as a plane is otherwise.
    split = min(split + axes.endswith("H"), max(len(shape) - 2, 0))
    size = math.prod(shape[split:]) * dtype.itemsize

    def read_frame(index: Shape) -> Array:
        number = int(np.ravel_multi_index(index, shape[:split])) if index else 0
        if len(data := source(size * number, size)) < size:
            raise InputError(TRUNCATED)
        return np.frombuffer(data, dtype)

    return in_frames(shape, dtype, len(shape) - split, read_frame)
