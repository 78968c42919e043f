"""One image with all that its file says of it. Every reader gives one, and an array becomes one."""

import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from smre_gpu.core.arrays import Array, Box, FromDevice, Image, Shape
from smre_gpu.core.notes import Note, as_note
from smre_gpu.core.optics import Optics, names_transmitted_light

SPACE = "ZYX"
AXES = "TC" + SPACE

Reader = Callable[[Box], Array]
"""Takes one slice per axis, each with a start and a stop."""


@dataclass(frozen=True)
class Pixels:
    """An array that stays in its file until a box of it is asked for."""

    shape: Shape
    dtype: np.dtype[Any]
    reader: Reader = field(repr=False)

    def __getitem__(self, box: Box) -> Array:
        return self.reader(box)


@dataclass(frozen=True, eq=False)
class Arrivals:
    """The photons of a recording in a few bins of their arrival time."""

    counts: Array = field(repr=False)
    """The bins come first, and then the recording's axes."""
    find_edges: Callable[[], Array] = field(repr=False)
    step: float | None = None
    """The length of the file's own bins in nanoseconds, where it is known."""

    @property
    def edges(self) -> Array:
        """The first of the file's own bins in each of these, and the end of the last."""
        return self.find_edges()

    @property
    def times(self) -> Array:
        """The edges in nanoseconds, or `None` where the file gives no times."""
        return None if self.step is None else self.step * self.edges


@dataclass(frozen=True)
class Origin:
    """The file that a recording was read from, so that a saved result can name it."""

    path: Path
    files: tuple[Path, ...]
    """All files of its set."""
    series: int
    numbered_as: int | None
    """The number in the name of its output, if the file has several images."""
    axes: str
    """The axes in the file's own order."""
    fingerprint: int
    """The recording's at that time. One that has been changed since is no longer the file's."""
    states: tuple[tuple[int, int] | None, ...]
    """The size of each file at that time, and when it was last written."""
    as_channels: bool = False
    sum_frames: bool = False
    spacing: Mapping[str, float] = field(default_factory=dict)
    """The voxel size as the file gave it."""


@dataclass(frozen=True, eq=False)
class Recording:
    """One image of a file, with what the file says of it.

    Parameters
    ----------
    name : str
        That of its series.
    image : ndarray
        Its pixels. `read` gives a NumPy array.
    axes : str
        Letters of TCZYX. `read` gives them in that order.
    spacing : dict
        The voxel size in micrometres, for those of Z, Y and X where the file gives it.
    interval : float or None
        Seconds between time points.
    channel_names : sequence of str
        They are empty where the file has none.
    colors : tuple[int or None, ...]
        Each channel's as 0xRRGGBB, where the file has them.
    notes : sequence of Note
        What was assumed, changed or noticed. Each is text with a `code` and a `severity`.
    optics : sequence of Optics
        For each channel, what the file says of its microscope; empty where it says nothing.
    lossy : bool
        Whether compression has changed the pixels.
    position : dict
        The stage's position in micrometres, for those of Z, Y and X where it is known.
    arrivals : Arrivals or None
        Where the file has arrival times: `counts`, with the bins before the image's axes, and the
        bins' edges as `times` in nanoseconds and as `edges` in the file's own bins. `image` is
        their sum.

    Examples
    --------
    >>> import numpy as np
    >>> import smre_gpu
    >>> smre_gpu.Recording("cell", np.zeros((2, 8, 8)), "CYX", {"Y": 0.02, "X": 0.02}).sizes
    {'C': 2, 'Y': 8, 'X': 8}
    """

    name: str
    image: Array = field(repr=False)
    axes: str
    spacing: Mapping[str, float] = field(default_factory=dict)
    interval: float | None = None
    channel_names: tuple[str, ...] = ()
    colors: tuple[int | None, ...] = ()
    notes: tuple[Note, ...] = ()
    optics: Sequence[Optics] = ()
    lossy: bool = False
    position: Mapping[str, float] = field(default_factory=dict)
    positions: tuple[Mapping[str, float], ...] = field(default=(), repr=False)
    """The same for each tile or position, in an entry of a file that has several."""
    auxiliary: str = field(default="", repr=False)
    """Why it is restored only if it is asked for."""
    appended: bool = field(default=False, repr=False)
    """It is numbered after the others. Stored records name a series by that number."""
    detector: tuple[int, int] = field(default=(0, 1), repr=False)
    """Where the channels of one measurement are separate series: which this is, and of how many."""
    origin: Origin | None = field(default=None, repr=False)
    late_notes: Callable[[], tuple[Note, ...]] = field(default=tuple, repr=False)
    """Those that only the pixels can give, while the file is open."""
    arrivals: Arrivals | None = field(default=None, repr=False)

    @property
    def shape(self) -> Shape:
        return tuple(self.image.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        dtype: np.dtype[Any] = self.image.dtype
        return dtype

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.axes, self.shape, strict=True))

    @property
    def space(self) -> str:
        return "".join(axis for axis in SPACE if axis in self.axes)

    @property
    def volume_shape(self) -> Shape:
        return tuple(self.sizes[axis] for axis in self.space)

    @property
    def voxel(self) -> tuple[float, ...] | None:
        """The voxel size along each axis of `space`, if all of it is known."""
        if not set(self.space) <= set(self.spacing):
            return None
        return tuple(self.spacing[axis] for axis in self.space)

    def count(self, axis: str) -> int:
        return self.sizes.get(axis, 1)

    def channel_name(self, channel: int) -> str:
        return self.channel_names[channel] if len(self.channel_names) == self.count("C") else ""

    def optics_of(self, channel: int) -> Optics:
        """A channel's name can tell transmitted light from fluorescence where nothing else does."""
        stated = self.optics[channel] if len(self.optics) == self.count("C") else Optics()
        if names_transmitted_light(self.channel_name(channel)) and not stated.emission:
            return replace(stated, kind="transmitted")
        return stated

    def volume(self, time: int = 0, channel: int = 0, box: Box | None = None) -> Array:
        """One channel at one time point, or a box of it, with its axes in the order of `space`."""
        box = box or whole_box(self.volume_shape)
        spans = {"T": slice(time, time + 1), "C": slice(channel, channel + 1)}
        spans |= dict(zip(self.space, box, strict=True))
        values = self.image[tuple(spans[axis] for axis in self.axes)]
        order = [self.axes.index(axis) for axis in AXES if axis in self.axes]
        return values.transpose(order).reshape(box_shape(box))

    def volumes(self, channel: int) -> list[Image]:
        """One channel's time points, to be read box by box."""
        readers = (partial(self.volume, time, channel) for time in range(self.count("T")))
        return [Pixels(self.volume_shape, self.dtype, reader) for reader in readers]

    def bins(self, channel: int) -> list[Image]:
        """The same for its `arrivals`, each with the bins before the axes of `space`."""
        assert self.arrivals is not None
        counts = self.arrivals.counts

        def read(time: int, box: Box) -> Array:
            spans = {"T": slice(time, time + 1), "C": slice(channel, channel + 1)}
            spans |= dict(zip(self.space, box[1:], strict=True))
            values = counts[(box[0], *(spans[axis] for axis in self.axes))]
            order = [1 + self.axes.index(axis) for axis in AXES if axis in self.axes]
            return values.transpose(0, *order).reshape(box_shape(box))

        shape = counts.shape[0], *self.volume_shape
        return [Pixels(shape, counts.dtype, partial(read, t)) for t in range(self.count("T"))]

    def with_bins_of(
        self, source: "Recording", change: Callable[["Recording"], "Recording"]
    ) -> "Recording":
        """With the `arrivals` of the source, after a change to them as a recording along `H`."""
        if (arrivals := source.arrivals) is None:
            return self
        bins = Recording("", arrivals.counts, "H" + source.axes)
        return replace(self, arrivals=replace(arrivals, counts=change(bins).image))

    def of_channels(self, numbers: Sequence[int]) -> dict[str, Any]:
        """Their names, colours and optics, as fields. What is not known of all is left empty."""
        optics = self.optics if any(self.optics) else ()
        fields = {"channel_names": self.channel_names, "colors": self.colors, "optics": optics}
        return {
            name: tuple(own[k] for k in numbers) if len(own) == self.count("C") else ()
            for name, own in fields.items()
        }

    def reading(
        self, reader: Reader, shape: Shape | None = None, dtype: Any = None, **changes: Any
    ) -> "Recording":
        """The same recording with other pixels, and so with no `arrivals`."""
        shape = self.shape if shape is None else shape
        image = Pixels(shape, np.dtype(dtype or self.dtype), reader)
        return replace(self, image=image, arrivals=None, **changes)

    def fixed(self, position: int, index: int) -> "Recording":
        """The recording without the axis at `position`, which is held at `index`."""

        def read(box: Box) -> Array:
            whole = (*box[:position], slice(index, index + 1), *box[position:])
            return self.image[whole].squeeze(position)

        shape = self.shape[:position] + self.shape[position + 1 :]
        less = self.reading(read, shape, axes=self.axes[:position] + self.axes[position + 1 :])
        return less.with_bins_of(self, lambda bins: bins.fixed(position + 1, index))

    def in_order(self, axes: str) -> "Recording":
        """The recording with the same axes in another order."""

        def read(box: Box) -> Array:
            own = tuple(box[axes.index(axis)] for axis in self.axes)
            return self.image[own].transpose([self.axes.index(axis) for axis in axes])

        ordered = self.reading(read, tuple(map(self.count, axes)), axes=axes)
        return ordered.with_bins_of(self, lambda bins: bins.in_order("H" + axes))

    def cropped(self, spans: Mapping[str, slice]) -> "Recording":
        """A box of it, along some of its spatial axes. Its position moves to the box's corner."""
        if not spans:
            return self
        outer = [spans.get(axis, slice(0, n)) for axis, n in self.sizes.items()]

        def read(box: Box) -> Array:
            pairs = zip(outer, box, strict=True)
            return self.image[tuple(slice(a.start + b.start, a.start + b.stop) for a, b in pairs)]

        moved = {
            axis: self.position.get(axis, 0.0) + span.start * self.spacing[axis]
            for axis, span in spans.items()
            if axis in self.spacing
        }
        part = self.reading(read, box_shape(tuple(outer)), position={**self.position, **moved})
        return part.with_bins_of(self, lambda bins: bins.cropped(spans))

    def taken(self, axis: str, indices: Sequence[int], **changes: Any) -> "Recording":
        """Some of its steps along an axis."""
        at = self.axes.index(axis)

        def read(box: Box) -> Array:
            boxes = ((*box[:at], slice(k, k + 1), *box[at + 1 :]) for k in indices[box[at]])
            return np.concatenate([self.image[one] for one in boxes], at)

        shape = *self.shape[:at], len(indices), *self.shape[at + 1 :]
        some = self.reading(read, shape, **changes)
        return some.with_bins_of(self, lambda bins: bins.taken(axis, indices))

    def at_times(self, times: Sequence[int]) -> "Recording":
        """Some of its time points. They keep an interval if they are evenly spaced."""
        if list(times) == list(range(self.count("T"))):
            return self
        step, *others = set(np.diff(times).tolist()) or {1}
        interval = self.interval * step if self.interval and step > 0 and not others else None
        return self.taken("T", times, interval=interval)

    def summed_channels(self) -> "Recording":
        if "C" not in self.axes:
            return self
        parts = [self.fixed(self.axes.index("C"), k) for k in range(self.count("C"))]

        def read(box: Box) -> Array:
            return sum(part.image[box].astype(np.float32) for part in parts)

        return parts[0].reading(read, dtype=np.float32)

    def on_host(self) -> "Recording":
        """A recording on a GPU, as one whose boxes are read from there."""
        return replace(self, image=FromDevice(self.image))

    def resized(self, pixel_size: Sequence[float]) -> "Recording":
        """The recording with a lateral voxel size, and perhaps an axial one, in place of its
        own."""
        pairs = zip(("YX", "Z"), pixel_size, strict=False)
        given = {axis: size for axes, size in pairs for axis in axes if axis in self.axes}
        settled = self.without_notes("voxel size unknown") if given else self
        return replace(settled, spacing={**self.spacing, **given})

    def noted(self, *notes: Note) -> "Recording":
        return replace(self, notes=(*self.notes, *notes))

    def without_notes(self, code: str) -> "Recording":
        """For a doubt that the user has settled."""
        return replace(self, notes=tuple(n for n in self.notes if as_note(n).code != code))

    def fingerprint(self) -> int:
        """A quick checksum of the pixels, and of all else that a result depends on."""
        layout = self.axes, self.shape, self.dtype.str, sorted(self.spacing.items())
        value = zlib.crc32(repr((*layout, self.lossy, tuple(self.optics))).encode())
        for time, channel in np.ndindex(self.count("T"), self.count("C")):
            value = zlib.crc32(np.ascontiguousarray(self.volume(time, channel)).data, value)
        return value

    @property
    def size(self) -> int:
        return math.prod(self.shape)


Opener = Callable[[], AbstractContextManager[Recording]]
"""Opens a recording anew, in any thread or process."""


def whole_box(shape: Shape) -> Box:
    return tuple(slice(0, length) for length in shape)


def box_shape(box: Box) -> Shape:
    return tuple(part.stop - part.start for part in box)
