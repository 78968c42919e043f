"""What a figure shows, as a user asks for it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from smre_gpu.arrays import Array
from smre_gpu.errors import InputError
from smre_gpu.model.parts import Part
from smre_gpu.model.recording import Recording, whole_box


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
    raw_times: tuple[int, ...] = ()
    raw_planes: tuple[int, int] | None = None
    """For the caption of a part: the raw file's numbers of its time points, and that of its first
    plane with the count of all."""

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
    ) -> "View":
        if projection and plane is not None:
            raise InputError("give either --plane or --projection, not both")
        ranges = tuple(
            _numbers(text, ":", 2, "--display takes two values, such as 0:200")
            for text in ([display] if isinstance(display, str) else display or ())
        )
        if any(low >= high for low, high in ranges):
            raise InputError("--display takes the lower value first, as in 0:200")
        ends = () if line is None else _numbers(line, ",", 4, "--line takes Y,X,Y,X in pixels")
        if ends and ends[:2] == ends[2:]:
            raise InputError("the two ends of --line are the same")
        channels = tuple(np.ravel([] if channel is None else channel).tolist())
        box = None if inset is None else Part.of(inset, None)
        return cls(plane, projection, time, channels, box, ends, ranges, width)

    def counted_as_in(self, whole: Recording, part: Part) -> "View":
        times = tuple(part.times_in(whole)) if whole.count("T") > 1 else ()
        first = part.box_in(whole).get("Z", slice(0, None)).start
        return replace(self, raw_times=times, raw_planes=(first, whole.count("Z")))

    def planes(
        self, raw: Recording, restored: Recording, channels: list[tuple[int, int]]
    ) -> tuple[Array, str]:
        """An array over channel, raw or restored, y and x; and what it shows, in words.

        `channels` has each one's number in `raw` and in `restored`.
        """
        require_among(self.time, raw.count("T"), "time point")
        words = [f"time point {self.raw_times[self.time]}"] if self.raw_times else []
        box = whole_box(raw.volume_shape)
        depth = raw.volume_shape[0] if len(box) == 3 else 1
        start, count = self.raw_planes if self.raw_planes and len(box) == 3 else (0, depth)

        def read(plane: int) -> Array:
            part = (slice(plane, plane + 1), *box[1:]) if len(box) == 3 else box
            values = [
                [raw.volume(self.time, first, part), restored.volume(self.time, second, part)]
                for first, second in channels
            ]
            shape = len(channels), 2, *raw.volume_shape[-2:]
            return np.nan_to_num(np.array(values, np.float32), posinf=0, neginf=0).reshape(shape)

        if self.projection and depth > 1:
            brightest = read(0)
            for plane in range(1, depth):
                np.maximum(brightest, read(plane), out=brightest)
            own = f"{depth} planes" if depth == count else f"planes {start} to {start + depth - 1}"
            return brightest, ", ".join([f"maximum projection of {own}", *words])
        plane = self.plane or 0
        if self.plane is None and depth > 1:
            plane = max(range(depth), key=lambda k: float(read(k)[:, 0].sum()))
        require_among(plane, depth, "plane")
        own = f"plane {start + plane} of {count}"
        return read(plane), ", ".join([own, *words] if count > 1 else words)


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
