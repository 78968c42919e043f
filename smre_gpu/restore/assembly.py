"""Putting restored pieces together. All tiles and batches pass through here."""

import math
from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from smre_gpu.arrays import Box, Shape, Store
from smre_gpu.model.recording import box_shape
from smre_gpu.restore.restoration import Restoration, merge


@dataclass
class Assembly:
    image: Store
    fitted: Store | None = None
    _parts: dict[tuple[int, int], list[tuple[Restoration, int]]] = field(
        default_factory=lambda: defaultdict(list)
    )

    @classmethod
    def in_memory(cls, shape: Shape, dtype: str) -> "Assembly":
        return cls(np.empty(shape, dtype), np.empty(shape, dtype))

    def add(self, time: int, channel: int, box: Box, part: Restoration) -> None:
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

    def result(self, time: int, channel: int) -> Restoration:
        """The result for one volume, without its arrays."""
        parts, sizes = zip(*self._parts[time, channel], strict=True)
        return merge(parts, sizes)
