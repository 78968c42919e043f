"""An image that is filled piece by piece in a nameless file, and is never whole in memory."""

import itertools
import math
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from smre_gpu.core.arrays import Array, display_range
from smre_gpu.core.recording import SPACE, box_shape
from smre_gpu.io.writing import Header

_LARGEST_STORED = 2**16 - 1
Pairs = tuple[tuple[float, float], ...]


class Spool:
    """Holds float32. Boxes are along the axes `space`, which are some of ZYX."""

    def __init__(self, header: Header, space: str, folder: Path) -> None:
        self.header, self._space = header, space
        folder.mkdir(parents=True, exist_ok=True)
        self._file = tempfile.TemporaryFile(dir=folder, prefix=".smre-")  # noqa: SIM115
        self._file.truncate(4 * math.prod(header.shape))

    def close(self) -> None:
        self._file.close()

    def __setitem__(self, index: tuple[Any, ...], values: Array) -> None:
        """As for an array over time, channel and `space`: two numbers and then slices."""
        values, offsets = np.ascontiguousarray(values, np.float32), self._runs(*index)
        for offset, run in zip(offsets, values.reshape(len(offsets), -1), strict=True):
            self._file.seek(offset)
            self._file.write(run.data)

    def __getitem__(self, index: tuple[Any, ...]) -> Array:
        values, offsets = np.empty(box_shape(index[2:]), np.float32), self._runs(*index)
        for offset, run in zip(offsets, values.reshape(len(offsets), -1), strict=True):
            self._file.seek(offset)
            run[:] = np.frombuffer(self._file.read(run.nbytes), np.float32)
        return values

    def scales(self) -> Pairs:
        """For each channel, the offset and the step with which 16 bits span all of its values."""
        ranges = self._ranges((plane.min(), plane.max()) for plane in self.planes())
        return tuple((low, (high - low) / _LARGEST_STORED or 1.0) for low, high in ranges)

    def display_ranges(self, scales: Pairs = ()) -> Pairs:
        """For each channel, a range in which a few bright pixels do not leave the rest dark."""
        return self._ranges(map(display_range, self.planes(scales)))

    def planes(self, scales: Pairs = ()) -> Iterator[Array]:
        """The planes in the header's order. With `scales`, they are turned into 16-bit steps."""
        shape = self.header.shape[-2:]
        for number, channel in enumerate(self.header.channels()):
            self._file.seek(4 * number * math.prod(shape))
            plane = np.frombuffer(self._file.read(4 * math.prod(shape)), np.float32).reshape(shape)
            if scales:
                offset, step = scales[channel]
                plane = np.rint((plane.astype(np.float64) - offset) / step).astype(np.uint16)
            yield plane

    def _ranges(self, of_planes: Iterable[tuple[float, float]]) -> Pairs:
        """For each channel, the range that holds zero and those of its planes."""
        ranges = [(0.0, 0.0)] * self.header.count("C")
        for k, (low, high) in zip(self.header.channels(), of_planes, strict=True):
            ranges[k] = min(ranges[k][0], float(low)), max(ranges[k][1], float(high))
        return tuple(ranges)

    def _runs(self, time: int, channel: int, *box: slice) -> list[int]:
        """Where the equally long runs of bytes that make up a box begin."""
        spans = dict(zip(self._space, box, strict=True))
        depths, rows, columns = (range(*spans.get(axis, slice(1)).indices(2**62)) for axis in SPACE)
        *leading, height, width = self.header.shape
        offsets = []
        for z, y in itertools.product(depths, rows[:1] if len(columns) == width else rows):
            index = [{"T": time, "C": channel, "Z": z}[axis] for axis in self.header.axes[:-2]]
            plane = int(np.ravel_multi_index(index, leading)) if index else 0
            offsets.append(4 * ((plane * height + y) * width + columns.start))
        return offsets
