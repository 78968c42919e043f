"""The part of a recording that a user asks for: a box of it, and some of its time points."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any

from smre_gpu.core.errors import InputError

if TYPE_CHECKING:
    from smre_gpu.core.recording import Recording

_SPAN = re.compile(r"\s*([0-9]{0,9})\s*(?:(:)\s*([0-9]{0,9})\s*(?::\s*([0-9]{1,9})\s*)?)?")
_LONGEST_TAG = 60


@dataclass(frozen=True)
class Span:
    """As Python's slices: counted from 0, and without the end. `None` goes on to the last."""

    start: int
    stop: int | None
    step: int = 1

    @classmethod
    def parse(cls, text: str, option: str, example: str) -> Span:
        match = _SPAN.fullmatch(text)
        if match is None or not (match[1] or match[2]):
            raise InputError(f"cannot read {option} {text}; write it like {example}")
        start, step = int(match[1] or 0), int(match[4] or 1)
        stop = start + 1 if not match[2] else int(match[3]) if match[3] else None
        if step < 1 or (stop is not None and stop <= start):
            raise InputError(f"{option} {text} is empty; the end must lie past the start")
        return cls(start, stop, step)

    def within(self, length: int) -> range:
        return range(length)[self.start : self.stop : self.step]

    def __str__(self) -> str:
        if self.stop == self.start + 1 and self.step == 1:
            return str(self.start)
        step = f":{self.step}" if self.step > 1 else ""
        return f"{self.start}:{'' if self.stop is None else self.stop}{step}"


@dataclass(frozen=True)
class Part:
    """A box and some time points of a recording. With neither, it is the whole recording."""

    crop: tuple[tuple[str, Span], ...] = ()
    time: tuple[Span, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.crop or self.time)

    def describe(self) -> dict[str, str | None]:
        return {
            "crop": ",".join(f"{axis.lower()}={span}" for axis, span in self.crop) or None,
            "time": ",".join(map(str, self.time)) or None,
        }

    @property
    def tag(self) -> str:
        """What sets the name of its output apart from that of the whole recording."""
        tags = [f"_{axis.lower()}{span}" for axis, span in self.crop]
        times = "+".join(map(str, self.time))[:_LONGEST_TAG]
        return "".join([*tags, f"_t{times}" if times else ""]).replace(":", "-")

    def box_in(self, recording: Recording) -> dict[str, slice]:
        """A span that reaches past the image ends with it."""
        box = {}
        for axis, span in self.crop:
            name, kept = axis.lower(), span.within(recording.count(axis))
            if axis not in recording.axes:
                raise InputError(f"`crop` names {name}, but the image's axes are {recording.axes}")
            if not kept:
                raise InputError(
                    f"`crop` {name}={span} lies outside the image, where {name} runs from 0 to "
                    f"{recording.count(axis) - 1}"
                )
            box[axis] = slice(kept.start, kept.stop)
        return box

    def corner_in(self, recording: Recording) -> tuple[int, ...]:
        """Where its box begins, along each axis of the recording's `space`."""
        box = self.box_in(recording)
        return tuple(box[axis].start if axis in box else 0 for axis in recording.space)

    def times_in(self, recording: Recording) -> list[int]:
        count = recording.count("T")
        for span in self.time:
            if not span.within(count):
                have = f"they are numbered 0 to {count - 1}" if count > 1 else "it is no movie"
                raise InputError(f"`time` {span}: there is no such time point; {have}")
        chosen = dict.fromkeys(time for span in self.time for time in span.within(count))
        return list(chosen or range(count))

    def field_of(self, recording: Recording) -> Recording:
        """Its box, at all of the recording's time points."""
        return recording.cropped(self.box_in(recording))

    def of_recording(self, recording: Recording) -> Recording:
        return self.field_of(recording).at_times(self.times_in(recording))


def checked_time(name: str, value: Any) -> tuple[Span, ...]:
    return tuple(Span.parse(text, "`time`", "0:10") for text in _as_text(name, value).split(","))


def checked_crop(name: str, text: Any) -> tuple[tuple[str, Span], ...]:
    """Python may also give slices, as in `{"y": slice(0, 9)}`.

    >>> Part(checked_crop("crop", "x=0:256, y=100:356"), checked_time("time", slice(10))).tag
    '_y100-356_x0-256_t0-10'
    """
    spans, example = {}, "y=100:356,x=0:256"
    if isinstance(text, Mapping):
        text = ",".join(f"{axis}={_as_text(name, span)}" for axis, span in text.items())
    if not isinstance(text, str):
        raise InputError(f'`{name}` takes text like "{example}", not {text!r}')
    for part in text.split(","):
        letter, _, span = part.partition("=")
        axis = letter.strip().upper()
        if axis not in ("Z", "Y", "X") or axis in spans:
            raise InputError(
                f"cannot read `{name}` {text}; name z, y or x once each, as in {example}"
            )
        spans[axis] = Span.parse(span, f"`{name}`", example)
        if spans[axis].step > 1:
            raise InputError(f"`{name}` {text} skips pixels; give only a start and an end")
    return tuple((axis, spans[axis]) for axis in "ZYX" if axis in spans)


def _as_text(name: str, value: Any) -> str:
    if isinstance(value, slice | range):
        stop = "" if value.stop is None else value.stop
        return f"{value.start or 0}:{stop}:{1 if value.step is None else value.step}"
    if isinstance(value, str | Integral):
        return str(value)
    if isinstance(value, Sequence) and name == "time":
        return ",".join(_as_text(name, item) for item in value)
    raise InputError(f'`{name}` takes a slice or text like "0:10", not {value!r}')
