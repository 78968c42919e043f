"""What a figure shows and in which colours, as a user asks for it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from numbers import Integral, Real
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, LinearSegmentedColormap

from smre_gpu.core.arrays import Array, Box
from smre_gpu.core.errors import InputError
from smre_gpu.core.options import Options
from smre_gpu.core.parts import Part, checked_crop
from smre_gpu.core.recording import Recording

PLAIN = {
    "grey": (1, 1, 1),
    "green": (0, 1, 0),
    "magenta": (1, 0, 1),
    "cyan": (0, 1, 1),
    "yellow": (1, 1, 0),
    "red": (1, 0, 0),
    "blue": (0, 0.3, 1),
    "orange": (1, 0.5, 0),
}
"""Each runs from black to that colour."""
_PAIR, _SEVERAL = ("green", "magenta"), ("cyan", "magenta", "yellow", "grey", "blue", "orange")
"""No two of these are red and green, which the colour-blind would confuse."""
MOST_CHANNELS = len(_SEVERAL)

_SIDES = {"xy": "YX", "xz": "ZX", "yz": "ZY"}
_SLICES = {"Z": "plane", "Y": "row", "X": "column"}


def colour_map(name: str) -> Colormap:
    """A plain colour or one of Matplotlib's maps, in any letter case."""
    if (wanted := str(name).lower().replace("gray", "grey")) in PLAIN:
        return LinearSegmentedColormap.from_list(wanted, [(0, 0, 0), PLAIN[wanted]])
    for known in colormaps:
        if known.lower().replace("gray", "grey") == wanted:
            return colormaps[known]
    raise InputError(
        f"unknown `colormap` {name}; choose from {', '.join(PLAIN)}, "
        "or one of Matplotlib's, such as inferno or viridis"
    )


def coloured(values: Array, colours: Colormap) -> Array:
    """Red, green and blue along a new last axis."""
    if colours.name in PLAIN:
        return values[..., None] * PLAIN[colours.name]
    return colours(values)[..., :3]


def channel_maps(names: Sequence[str], count: int) -> tuple[list[Colormap], list[Colormap]]:
    """Those of the channels when they stand alone, and when they are merged."""
    if len(names) not in (0, 1, count):
        raise InputError(f"give `colormap` once, or once for each of the {count} channels")
    alone = names if len(names) == count else [names[0] if names else "grey"] * count
    merged = names if len(names) == count else (_PAIR if count == 2 else _SEVERAL)[:count]
    return list(map(colour_map, alone)), list(map(colour_map, merged))


@dataclass(frozen=True)
class View:
    plane: int | None = None
    """By default, the plane with the most light is shown."""
    projection: bool = False
    time: int = 0
    channels: tuple[int, ...] = ()
    inset: Part | None = None
    line: tuple[float, ...] = ()
    """The y and x of one end and of the other, in pixels."""
    display: tuple[tuple[float, ...], ...] = ()
    """The values shown as black and white, for all channels or for each."""
    width: float = 1
    """That of the line's band, in pixels."""
    axes: str | None = None
    """Those that run down and across the picture, such as "ZX". By default, the last two."""
    crop: Part = field(default_factory=Part)
    """Like the plane, the inset and the line, it is counted in the pixels of the whole result."""
    colormaps: tuple[str, ...] = ()
    gamma: float = 1.0
    """Each value is raised to this power, between black and white."""
    names: tuple[str, ...] = ()
    """Of the channels that are shown, in place of the file's."""
    raw_times: tuple[int, ...] = ()
    raw_spans: Mapping[str, tuple[int, int]] = field(default_factory=dict)
    """For the caption of a part: the raw file's numbers of its time points, and along each axis
    that of its first slice with the count of all."""

    @classmethod
    def of(
        cls,
        plane: int | None = None,
        projection: bool = False,
        time: int = 0,
        channel: int | Sequence[int] | None = None,
        inset: str | Mapping[str, slice] | None = None,
        line: str | Sequence[float] | None = None,
        display: str | Sequence[str] | None = None,
        width: float = 1,
        view: str | None = None,
        crop: str | Mapping[str, slice] | None = None,
        colormap: str | Sequence[str] | None = None,
        gamma: float = 1.0,
        name: str | Sequence[str] | None = None,
    ) -> "View":
        if projection and plane is not None:
            raise InputError("give either `plane` or `projection`, not both")
        ranges = tuple(
            _numbers(text, ":", 2, "`display` takes two values, such as 0:200")
            for text in ([display] if isinstance(display, str) else display or ())
        )
        if any(low >= high for low, high in ranges):
            raise InputError("`display` takes the lower value first, as in 0:200")
        ends = () if line is None else _numbers(line, ",", 4, "`line` takes Y,X,Y,X in pixels")
        if ends and ends[:2] == ends[2:]:
            raise InputError("the two ends of `line` are the same")
        channels = tuple(np.ravel([] if channel is None else channel).tolist())
        box = None if inset is None else Part(checked_crop("inset", inset))
        if view is not None and str(view).lower() not in _SIDES:
            raise InputError(f"unknown `view` {view}; choose from {', '.join(_SIDES)}")
        axes, part = view and _SIDES[view.lower()], Options.of(crop=crop).part
        maps = tuple([colormap] if isinstance(colormap, str) else colormap or ())
        for own in maps:
            colour_map(own)
        if not (isinstance(gamma, Real) and 0.05 <= float(gamma) <= 20):
            raise InputError(f"`gamma` takes a number from 0.05 to 20, such as 0.5, not {gamma}")
        names = tuple(map(str, [name] if isinstance(name, str) else name or ()))
        return cls(
            plane,
            projection,
            time,
            channels,
            box,
            ends,
            ranges,
            width,
            axes,
            part,
            maps,
            gamma,
            names,
        )

    def counted_as_in(self, whole: Recording, part: Part) -> "View":
        times = tuple(part.times_in(whole)) if whole.count("T") > 1 else ()
        box = part.box_in(whole)
        spans = {k: (box[k].start if k in box else 0, whole.count(k)) for k in whole.space}
        return replace(self, raw_times=times, raw_spans=spans)

    def shown_in(self, raw: Recording) -> dict[str, slice]:
        """The spans that run down and across the picture, by their axes."""
        axes = self.axes or raw.space[-2:]
        if len(raw.space) < 2:
            raise InputError("a figure needs an image, and this is a line of pixels")
        if absent := [axis for axis in axes if axis not in raw.space]:
            raise InputError(f"`view` needs the axis {absent[0].lower()}, which this image lacks")
        box = self._box(raw)
        return {axis: box[axis] for axis in axes}

    def planes(
        self, raw: Recording, restored: Recording, channels: list[tuple[int, int]]
    ) -> tuple[Array, str]:
        """An array over channel, raw or restored, down and across; and what it shows, in words.

        `channels` has each one's number in `raw` and in `restored`.
        """
        require_among(self.time, raw.count("T"), "time point")
        box, shown = self._box(raw), self.shown_in(raw)
        hidden = next((axis for axis in raw.space if axis not in shown), None)

        def read(part: Box) -> Array:
            values = [
                [raw.volume(self.time, first, part), restored.volume(self.time, second, part)]
                for first, second in channels
            ]
            return np.nan_to_num(np.array(values, np.float32), posinf=0, neginf=0)

        def slabs() -> Iterator[Array]:
            """Plane by plane, since a stack may not fit in memory."""
            for z in range(box["Z"].start, box["Z"].stop):
                yield read((slice(z, z + 1), box["Y"], box["X"]))[:, :, 0]

        words = [f"time point {self.raw_times[self.time]}"] if self.raw_times else []
        if hidden is None:
            require_among(self.plane or 0, 1, "plane")
            return read(tuple(box.values())), ", ".join(words)
        span, name, along = box[hidden], _SLICES[hidden], raw.space.index(hidden) + 1
        start, count = self.raw_spans.get(hidden, (0, raw.count(hidden)))
        lead = [] if hidden == "Z" else [f"{''.join(shown)[::-1].lower()} view"]
        if self.projection and (depth := span.stop - span.start) > 1:
            some = f"{name}s {start + span.start} to {start + span.stop - 1}"
            caption = f"maximum projection of {f'{depth} {name}s' if depth == count else some}"
            if hidden == "Z":
                return reduce(np.maximum, slabs()), ", ".join([caption, *words])
            brightest = np.stack([slab.max(axis=along) for slab in slabs()], axis=2)
            return brightest, ", ".join([*lead, caption, *words])
        plane = self.plane
        if plane is None:
            sums = [slab[:, 0].sum(axis=(0, 1 if hidden == "X" else 2)) for slab in slabs()]
            plane = span.start + int(np.sum(sums, axis=int(hidden == "Z")).argmax())
        require_among(plane, raw.count(hidden), name)
        if not span.start <= plane < span.stop:
            raise InputError(f"`plane` {plane} lies outside `crop`")
        values = read(tuple((box | {hidden: slice(plane, plane + 1)}).values())).squeeze(along + 1)
        which = [f"{name} {start + plane} of {count}"] if count > 1 else []
        return values, ", ".join([*lead, *which, *words])

    def _box(self, raw: Recording) -> dict[str, slice]:
        spans = self.crop.box_in(raw)
        return {axis: spans.get(axis, slice(0, raw.count(axis))) for axis in raw.space}


def require_among(number: Any, count: int, what: str) -> None:
    if not (isinstance(number, Integral) and 0 <= int(number) < count):
        raise InputError(f"the result has no {what} {number}; they are numbered 0 to {count - 1}")


def _numbers(given: Any, separator: str, count: int, usage: str) -> tuple[float, ...]:
    try:
        numbers = tuple(map(float, given.split(separator) if isinstance(given, str) else given))
    except (TypeError, ValueError):
        numbers = ()
    if len(numbers) != count or not np.isfinite(numbers).all():
        raise InputError(f"{usage}, not {given}")
    return numbers
