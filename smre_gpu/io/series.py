"""One image of a file, read on demand."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from smre_gpu import limits
from smre_gpu.backend.arrays import Array, Box, Image, Shape
from smre_gpu.errors import Caution, InputError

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
    colors: tuple[int | None, ...] = ()
    """Of the channels, as 0xRRGGBB."""
    position: Mapping[str, float] = field(default_factory=dict)
    """Of the stage, in micrometres, for those of Z, Y and X where it is known."""
    places: tuple[Mapping[str, float], ...] = ()
    """The same for each tile or position of an entry that has several."""
    auxiliary: str = ""
    """Why it is restored only if it is asked for."""
    appended: bool = False
    """Version 1.0 missed it, so it is numbered after the others, which keep their output names."""
    detector: tuple[int, int] = (0, 1)
    """Where the channels of one measurement are separate series: which this is, and of how many."""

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

    def volumes(self, channel: int) -> list[Image]:
        """One channel's time points, to be read box by box."""
        return [_Volume(self, time, channel) for time in range(self.count("T"))]

    def summed_channels(self) -> "Series":
        if "C" not in self.axes:
            return self
        parts = [self.fixed(self.axes.index("C"), k) for k in range(self.count("C"))]

        def read(box: Box) -> Array:
            return sum(part.reader(box).astype(np.float32) for part in parts)

        return replace(parts[0], dtype=np.dtype(np.float32), reader=read)

    def with_first(self, samples: int) -> "Series":
        """Cut to the whole steps that an unfinished scan of so many samples holds."""
        if samples >= math.prod(self.shape):
            return self
        shape = list(self.shape)
        for position in range(len(shape) - 2):
            if steps := samples // math.prod(shape[position + 1 :]):
                shape[position] = steps
                planes = (math.prod(sizes[:-2]) for sizes in (shape, self.shape))
                note = (
                    "{} of the {} planes that the metadata promise are "
                    "whole; the rest was not written"
                )
                return replace(self, shape=tuple(shape)).noted(Caution(note.format(*planes)))
            shape[position] = 1
        return replace(self, shape=(0,) * len(shape))

    def as_auxiliary(self, reason: str) -> "Series":
        return replace(self, auxiliary=reason)

    def noted(self, note: str) -> "Series":
        return replace(self, notes=(*self.notes, note))


@dataclass(frozen=True)
class _Volume:
    series: Series
    time: int
    channel: int

    @property
    def shape(self) -> Shape:
        return self.series.volume_shape

    def __getitem__(self, box: Box) -> Array:
        return self.series.volume(self.time, self.channel, box)


@dataclass
class Contents:
    """What a file holds."""

    series: list[Series] = field(default_factory=list)
    passed_over: list[str] = field(default_factory=list)
    """One line for each entry that is not an image."""
    files: list[Path] = field(default_factory=list)
    """Every file of the set, the one with the metadata first."""
    planes_apart: bool = False
    """Whether the series are the planes of one stack."""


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
    if math.prod(entry.shape) == 0:
        return Caution("not one whole plane of it was written")
    if entry.dtype.kind not in "biuf":
        return f"it holds no real numbers ({entry.dtype}, shape {entry.shape})"
    if len(entry.space) < 2:
        return "it is a curve, not an image"
    if sweeps := [axis for axis in entry.axes if axis not in AXES + _PLACES]:
        return f"its axis {sweeps[0]} is a sweep (of wavelength, lifetime or the like), not space"
    if len(set(entry.axes)) < len(entry.axes):
        raise InputError(f"the axes {entry.axes} are unclear; name them with --axes, as in TZYX")
    for position, axis in enumerate(entry.axes):
        if axis in _PLACES:
            limits.require_series_within(entry.shape[position])
            parts = (entry.fixed(position, k) for k in range(entry.shape[position]))
            places = itertools.chain(entry.places, itertools.repeat(entry.position))
            named = (
                replace(part, name=f"{entry.name} {axis}{k}", position=place, places=())
                for k, (part, place) in enumerate(zip(parts, places, strict=False))
            )
            return [
                image for part in named for image in images_in(part) if isinstance(image, Series)
            ]
    limits.require_image_within((entry.count("T") * entry.count("C"), *entry.volume_shape))
    limits.require_within(
        entry.count("C"), limits.CHANNELS, "channels", "if they are planes, say so with --axes"
    )
    return [replace(entry, spacing={a: s for a, s in entry.spacing.items() if a in entry.axes})]


def known(spacing: Mapping[str, float | None]) -> dict[str, float]:
    return {axis: size for axis, size in spacing.items() if size}
