"""Putting restored pieces together. All tiles and batches pass through here."""

import math
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from smre_gpu.backend.devices import backend_of
from smre_gpu.core.arrays import Array, Box, Shape, Store, is_on_gpu, to_host
from smre_gpu.core.recording import box_shape
from smre_gpu.pipeline.result import Result, merge


class Mosaic:
    """An array that is filled piece by piece. A piece on a GPU waits there until it is needed."""

    def __init__(self, shape: Shape, dtype: str) -> None:
        self._shape, self._dtype = shape, dtype
        self._whole: Array = None
        self._waiting: list[tuple[tuple[Any, ...], Array]] = []

    def __setitem__(self, index: tuple[Any, ...], values: Array) -> None:
        self._waiting.append((index, values))
        if not is_on_gpu(values):
            self.on_host()

    def __getitem__(self, index: tuple[Any, ...]) -> Array:
        return self.on_host()[index]

    def __getstate__(self) -> dict[str, Any]:
        """A pickle must open where there is no GPU."""
        self.on_host()
        return vars(self)

    def on_host(self) -> Array:
        while self._waiting:
            index, values = self._waiting[0]
            if values.size == math.prod(self._shape):
                self._whole = np.asarray(to_host(values), self._dtype, "C").reshape(self._shape)
            else:
                if self._whole is None:
                    self._whole = np.empty(self._shape, self._dtype)
                self._whole[index] = to_host(values)
            del self._waiting[0]
        return self._whole

    def in_place(self) -> Array:
        """On the GPU if all of its pieces are, and otherwise on the host."""
        if self._whole is not None:
            return self.on_host()
        backend, (_, last) = backend_of(self._waiting[0][1]), self._waiting[-1]
        with backend.activated():
            if last.size == math.prod(self._shape):
                return backend.asarray(last, self._dtype).reshape(self._shape)
            try:
                whole = backend.xp.empty(self._shape, self._dtype)
            except MemoryError:
                return self.on_host()
            for index, values in self._waiting:
                whole[index] = values
        self._waiting.clear()
        return whole


@dataclass
class Assembly:
    image: Store
    fitted: Store | None = None
    _parts: dict[tuple[int, int], list[tuple[Result, int]]] = field(
        default_factory=lambda: defaultdict(list)
    )

    def add(self, time: int, channel: int, box: Box, part: Result) -> None:
        """Its arrays fill `box` of that volume."""
        index, shape = (time, channel, *box), box_shape(box)
        self.image[index] = part.image.reshape(shape)
        if self.fitted is not None:
            self.fitted[index] = part.fitted.reshape(shape)
        self._parts[time, channel].append(
            (replace(part, image=None, fitted=None), math.prod(shape))
        )

    def forget(self, channel: int) -> None:
        """Drop a channel's results, before it is restored again."""
        for key in [key for key in self._parts if key[1] == channel]:
            del self._parts[key]

    def result(self, time: int, channel: int) -> Result:
        """The result for one volume, without its arrays."""
        parts, sizes = zip(*self._parts[time, channel], strict=True)
        return merge(parts, sizes)
