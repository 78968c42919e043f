"""An image that is filled piece by piece in a nameless file, and is never whole in memory."""

import itertools
import math
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from smre_gpu.core.arrays import Array, Box, display_range
from smre_gpu.core.recording import SPACE
from smre_gpu.io.header import Header

_LARGEST_STORED = 2**16 - 1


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
        time, channel, box = index[0], index[1], index[2:]
        values = np.ascontiguousarray(values, np.float32)
        offsets = self._runs(time, channel, box)
        for offset, run in zip(offsets, values.reshape(len(offsets), -1), strict=True):
            self._file.seek(offset)
            self._file.write(run.data)

    def __getitem__(self, index: tuple[Any, ...]) -> Array:
        time, channel, box = index[0], index[1], index[2:]
        values = np.empty([part.stop - part.start for part in box], np.float32)
        offsets = self._runs(time, channel, box)
        for offset, run in zip(offsets, values.reshape(len(offsets), -1), strict=True):
            self._file.seek(offset)
            run[:] = np.frombuffer(self._file.read(run.nbytes), np.float32)
        return values

    def scales(self) -> tuple[tuple[float, float], ...]:
        """For each channel, the offset and the step with which 16 bits span all of its values."""
        ranges = np.zeros((self.header.count("C"), 2))
        for index, plane in zip(np.ndindex(*self.header.shape[:-2]), self.planes(), strict=True):
            seen = ranges[dict(zip(self.header.axes, index, strict=False)).get("C", 0)]
            seen[:] = min(seen[0], plane.min()), max(seen[1], plane.max())
        return tuple(
            (float(low), float((high - low) / _LARGEST_STORED) or 1.0) for low, high in ranges
        )

    def display_ranges(
        self, scales: tuple[tuple[float, float], ...] = ()
    ) -> tuple[tuple[float, float], ...]:
        """For each channel, a range in which a few very bright pixels do not leave the rest
        dark."""
        ranges = np.zeros((self.header.count("C"), 2))
        for index, plane in zip(
            np.ndindex(*self.header.shape[:-2]), self.planes(scales), strict=True
        ):
            seen = ranges[dict(zip(self.header.axes, index, strict=False)).get("C", 0)]
            low, high = display_range(plane)
            seen[:] = min(seen[0], low), max(seen[1], high)
        return tuple((float(low), float(high)) for low, high in ranges)

    def planes(self, scales: tuple[tuple[float, float], ...] = ()) -> Iterator[Array]:
        """The planes in the header's order. With `scales`, they are turned into 16-bit steps."""
        *leading, height, width = self.header.shape
        for number, index in enumerate(np.ndindex(*leading)):
            self._file.seek(4 * number * height * width)
            plane = np.frombuffer(self._file.read(4 * height * width), np.float32).reshape(
                height, width
            )
            if scales:
                offset, step = scales[dict(zip(self.header.axes, index, strict=False)).get("C", 0)]
                plane = np.rint((plane.astype(np.float64) - offset) / step).astype(np.uint16)
            yield plane

    def _runs(self, time: int, channel: int, box: Box) -> list[int]:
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
