"""What a run tells its user besides the result."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Literal

Severity = Literal["warning", "note", "detail"]
"""A warning says that the result may be wrong, and what to do. A note gives the PSF, or says that
the input or the request was not taken as it stood. A detail leaves nothing to do, and goes only to
verbose output, the record and the report."""

Cause = Literal[
    "psf too wide",
    "outliers",
    "excess noise",
    "background too high",
    "local",
    "scan fault",
    "clipped",
    "saturated",
    "rounded",
    "stripes",
    "unknown",
]
Place = tuple[int, ...]

MOST_PLACES = 100
"""More are no local misfit."""
_NAMED_PLACES = 12
"""A line of text holds about this many."""
_SAME_PLACE = 6
"""Places within so many pixels are one, since overlapping tiles find a place twice."""


Spelling = Callable[[str, str | None], str]
"""A front end's words for an option, from its keyword and perhaps a value."""


def as_keyword(name: str, value: str | None) -> str:
    return name if value is None else f'{name}="{value}"'


spelling: ContextVar[Spelling] = ContextVar("spelling", default=as_keyword)
"""That of the front end which is at work."""


def spelled_with(spell: Spelling, text: str) -> str:
    """Messages name an option by its keyword in backticks, with any value as Python takes it."""
    return re.sub(r'`([a-z_]+)(?:="([^`]*)")?`', lambda found: spell(found[1], found[2]), text)


def spelled(text: str) -> str:
    return spelled_with(spelling.get(), text)


class Note(str):
    """Its text is for people. Programs go by its `code`, which stays when the wording changes."""

    code: str
    severity: Severity

    def __new__(cls, code: str, text: str, severity: Severity = "note") -> "Note":
        note = super().__new__(cls, text)
        note.code, note.severity = code, severity
        return note

    def __getnewargs__(self) -> tuple[str, str, Severity]:  # type: ignore[override]
        return self.code, str(self), self.severity

    def led_by(self, lead: str) -> "Note":
        return Note(self.code, f"{lead}{self}", self.severity)


def caution(code: str, text: str) -> Note:
    return Note(code, text, "warning")


def detail(code: str, text: str) -> Note:
    return Note(code, text, "detail")


RESTORED = caution(
    "restored",
    "it is a result of smre-gpu and no count of photons, so it cannot be tested or measured; use "
    "the raw image",
)
RESTORED_LINE = "Restored by smre-gpu"
"""It stands in a result's description, which Fiji keeps in every copy."""


def as_note(text: str) -> Note:
    """A caller may have put plain text among a recording's notes."""
    return text if isinstance(text, Note) else Note("other", text)


def warnings_among(notes: Iterable[str]) -> tuple[Note, ...]:
    return tuple(note for note in map(as_note, notes) if note.severity == "warning")


def once(notes: Iterable[Note]) -> tuple[Note, ...]:
    return tuple(dict.fromkeys(notes))


def told_once(notes: Mapping[int, Iterable[Note]]) -> list[Note]:
    """The notes of each channel as one list. One that is not true of all names its channels."""
    owners: dict[Note, list[int]] = {}
    for channel, own in notes.items():
        for note in once(own):
            owners.setdefault(note, []).append(channel)
    return [
        note
        if len(channels) == len(notes)
        else note.led_by(f"channel {', '.join(map(str, channels))}: ")
        for note, channels in owners.items()
    ]


@dataclass(frozen=True)
class Diagnosis:
    """Why no image is consistent with the photon counts.

    Attributes
    ----------
    cause : str
        Such as `"psf too wide"` or `"excess noise"`.
    advice : str
        What was found and what to do, in words.
    places : sequence of Place
        For a local misfit, the middle of each part that fails, worst first. They are positions in
        the raw image, even under a `crop`.

    Examples
    --------
    >>> import numpy as np
    >>> import smre_gpu
    >>> counts = np.random.default_rng(0).poisson(5, (48, 48))
    >>> smre_gpu.denoise(counts, background=20).diagnosis.cause
    'background too high'
    """

    cause: Cause
    advice: str
    places: tuple[Place, ...] = field(default=(), repr=False)

    def __str__(self) -> str:
        return self.advice


def local_misfit(places: Sequence[Place]) -> Diagnosis:
    distinct: list[Place] = []
    for place in places:
        if len(distinct) < MOST_PLACES and all(
            math.dist(place, other) > _SAME_PLACE for other in distinct
        ):
            distinct.append(place)
    named = ", ".join(f"({', '.join(map(str, place))})" for place in distinct[:_NAMED_PLACES])
    axes = ", ".join("zyx"[-len(distinct[0]) :])
    others = " and others" if len(distinct) > _NAMED_PLACES else ""
    subject = "one position is" if len(distinct) == 1 else f"{len(distinct)} positions are"
    advice = (
        f"only {subject} not consistent with the result, as when emitters blink, bleach or move; "
        f"do not rely on it near ({axes}) = {named}{others}"
    )
    return Diagnosis("local", advice, tuple(distinct))
