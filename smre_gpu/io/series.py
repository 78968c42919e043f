"""One image of a file, read on demand."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from smre_gpu.backend.arrays import Array, Box, Shape
from smre_gpu.errors import InputError

SPACE = "ZYX"
AXES = "TC" + SPACE
_PLACES = "MPRL"
"""Mosaic tiles, positions, regions and loops: each step along these is an image of its own."""

Reader = Callable[[Box], Array]


@dataclass(frozen=True)
class Series:
    name: str
    axes: str
    """Letters of TCZYX, in the file's order."""
    shape: Shape
    dtype: np.dtype[np.generic]
    reader: Reader = field(repr=False)
    """Takes one slice per axis, each with a start and a stop."""
    spacing: Mapping[str, float] = field(default_factory=dict)
    """In micrometres, for those of Z, Y and X where it is known."""
    interval: float | None = None
    """Seconds between time points."""
    channel_names: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    lossy: bool = False

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.axes, self.shape, strict=True))

    @property
    def space(self) -> str:
        return "".join(axis for axis in SPACE if axis in self.axes)

    @property
    def volume_shape(self) -> Shape:
        return tuple(self.sizes[axis] for axis in self.space)

    def count(self, axis: str) -> int:
        return self.sizes.get(axis, 1)

    def volume(self, time: int = 0, channel: int = 0, box: Box | None = None) -> Array:
        """One channel at one time point, or a box of it, with its axes in the order of `space`."""
        box = box or tuple(slice(0, length) for length in self.volume_shape)
        spans = {"T": slice(time, time + 1), "C": slice(channel, channel + 1)}
        spans |= dict(zip(self.space, box, strict=True))
        values = self.reader(tuple(spans[axis] for axis in self.axes))
        order = [self.axes.index(axis) for axis in AXES if axis in self.axes]
        return values.transpose(order).reshape([part.stop - part.start for part in box])

    def fixed(self, position: int, index: int) -> "Series":
        """Without the axis at `position`, which is held at `index`."""

        def read(box: Box) -> Array:
            whole = (*box[:position], slice(index, index + 1), *box[position:])
            return self.reader(whole).squeeze(position)

        axes = self.axes[:position] + self.axes[position + 1 :]
        shape = self.shape[:position] + self.shape[position + 1 :]
        return replace(self, axes=axes, shape=shape, reader=read)

    def noted(self, note: str) -> "Series":
        return replace(self, notes=(*self.notes, note))


@dataclass
class Contents:
    """What a file holds."""

    series: list[Series] = field(default_factory=list)
    passed_over: list[str] = field(default_factory=list)
    """One line for each entry that is not an image."""
    files: list[Path] = field(default_factory=list)
    """Every file of the set, the one with the metadata first."""


def frame_reader(shape: Shape, frame_ndim: int, read_frame: Callable[[Shape], Array]) -> Reader:
    """A reader for files that store whole frames of the last `frame_ndim` axes."""
    split = len(shape) - frame_ndim

    def read(box: Box) -> Array:
        indices = itertools.product(*(range(part.start, part.stop) for part in box[:split]))
        parts = [np.array(read_frame(i).reshape(shape[split:])[box[split:]]) for i in indices]
        values = np.stack(parts).reshape([part.stop - part.start for part in box])
        return values.astype(values.dtype.newbyteorder("="), copy=False)

    return read


def images_in(entry: Series) -> list[Series] | str:
    """The images in an entry with any axes, or the reason why it holds none."""
    for position in reversed(range(len(entry.axes))):
        if entry.shape[position] == 1 and entry.axes[position] not in "YX":
            entry = entry.fixed(position, 0)
    if entry.dtype.kind not in "biuf" or math.prod(entry.shape) == 0:
        return f"it holds no real numbers ({entry.dtype}, shape {entry.shape})"
    if len(entry.space) < 2:
        return "it is a curve, not an image"
    if sweeps := [axis for axis in entry.axes if axis not in AXES + _PLACES]:
        return f"its axis {sweeps[0]} is a sweep (of wavelength, lifetime or the like), not space"
    if len(set(entry.axes)) < len(entry.axes):
        raise InputError(f"the axes {entry.axes} are unclear; name them with --axes, as in TZYX")
    for position, axis in enumerate(entry.axes):
        if axis in _PLACES:
            parts = (entry.fixed(position, k) for k in range(entry.shape[position]))
            named = (replace(part, name=f"{entry.name} {axis}{k}") for k, part in enumerate(parts))
            return [
                image for part in named for image in images_in(part) if isinstance(image, Series)
            ]
    return [replace(entry, spacing={a: s for a, s in entry.spacing.items() if a in entry.axes})]


def known(spacing: Mapping[str, float | None]) -> dict[str, float]:
    return {axis: size for axis, size in spacing.items() if size}
