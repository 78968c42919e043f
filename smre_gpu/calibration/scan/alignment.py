"""Putting lines and planes back where they belong, in ways that keep counts counts."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import zip_longest

import numpy as np

from smre_gpu.calibration.scan.drift import find_drift
from smre_gpu.calibration.scan.frames import FrameDrift, find_movie_drift
from smre_gpu.calibration.scan.lines import Interlaced, find_line_shift
from smre_gpu.core.arrays import Array, Box, Image, Shape, relative
from smre_gpu.core.noise import Noise
from smre_gpu.core.notes import Note, caution
from smre_gpu.physics.operators import Drift
from smre_gpu.statistics.blocks import spread

_STACKS_LOOKED_AT = 2
"""So many tell whether a movie's planes lie off. A correction then looks at every time point."""


@dataclass(frozen=True)
class Alignment:
    """What is undone in a series of volumes, and what was found."""

    line_shift: float = 0
    offsets: tuple[Array | None, ...] = ()
    """For each time point, how far each plane lies off along y and x."""
    notes: tuple[Note, ...] = ()
    remaining: tuple[str, ...] = ()
    """The faults that were found and not undone."""
    along_y: bool = False
    """Whether the shifted lines are columns."""
    noise: Noise | None = None
    """Until it is known, lines move only by whole pixels."""
    path: Array | None = None
    """How far each time point of a movie lies off along y and x, besides."""

    @property
    def moves(self) -> bool:
        drifts = any(own is not None for own in (*self.offsets, self.path))
        return bool(self.line_shift) or drifts

    @property
    def fraction(self) -> float:
        return self.line_shift - round(self.line_shift)

    def applied(self, volumes: Sequence[Image]) -> list[Image]:
        if self.along_y and self.line_shift:
            lines = Alignment(self.line_shift, noise=self.noise).applied([*map(_Turned, volumes)])
            return Alignment(0, self.offsets, path=self.path).applied([*map(_Turned, lines)])
        if self.fraction and self.noise is not None:
            volumes = [Interlaced(volume, self.fraction, self.noise) for volume in volumes]
        shift = round(self.line_shift)
        offsets = self.offsets or (None,) * len(volumes)
        if self.path is not None:
            still = np.zeros((math.prod(volumes[0].shape[:-2]), 2), int)
            moves = zip(offsets, self.path, strict=True)
            offsets = tuple(step + (still if own is None else own) for own, step in moves)
        volumes = [_Straightened(volume, shift) if shift else volume for volume in volumes]
        pairs = zip(volumes, offsets, strict=True)
        return [volume if own is None else Registered(volume, own) for volume, own in pairs]


def find_lines(volumes: Sequence[Image]) -> Alignment:
    rows = Alignment(find_line_shift(list(volumes)))
    if rows.moves or len(volumes[0].shape) < 2:
        return rows
    return Alignment(find_line_shift([_Turned(one) for one in volumes]), along_y=True)


def find_alignment(volumes: Sequence[Image], correct: Sequence[str]) -> Alignment:
    """Shifted lines and jitter are beyond doubt, and so are undone unless `correct` has "none"."""
    unasked, notes, remaining = "none" not in correct, list[Note](), list[str]()
    lines = find_lines(volumes)
    straightens = unasked or "lines" in correct
    if lines.moves:
        pixels = abs(lines.line_shift)
        text = f"every other line is shifted by {pixels:g} px, as by bidirectional scanning"
        notes.append(fault_note(text, "lines", straightens))
        remaining += [] if straightens else ["shifted lines"]
    elif "lines" in correct:
        notes.append(Note("lines", "no shift of the lines was found, so none was undone"))

    straight = lines.applied(volumes)
    drift_of = cache(lambda time: find_drift(straight[time]))
    found = [drift_of(k) for k in spread(len(volumes), min(len(volumes), _STACKS_LOOKED_AT))]
    offsets: tuple[Array | None, ...] = ()
    if "drift" in correct or (unasked and any(own.jitter is not None for own in found)):
        found = [drift_of(time) for time in range(len(volumes))]
        offsets = tuple(own.whole if "drift" in correct else own.jitter for own in found)
    if undone := _span(offsets):
        how = "drift or jitter" if "drift" in correct else "jitter"
        notes.append(fault_note(f"the planes {how} sideways, by up to {undone} px", "drift", True))
    elif "drift" in correct and len(volumes[0].shape) > 2:
        notes.append(Note("drift", "no drift between planes was found, so none was undone"))
    left = (
        own.whole if done is None or own.whole is None else own.whole - done
        for own, done in zip_longest(found, offsets)
    )
    if span := _span(left):
        how = "drift" if unasked else "drift or jitter"
        notes.append(fault_note(f"the planes {how} sideways, by up to {span} px", "drift", False))
        remaining.append("drift between planes")
    shift = lines.line_shift if straightens else 0
    return Alignment(shift, offsets, tuple(notes), tuple(remaining), lines.along_y)


def steadied(
    alignment: Alignment, volumes: Sequence[Image], path: Sequence[Sequence[int]] | None
) -> Alignment:
    """With the drift of a movie, which is sought in its aligned `volumes` unless `path` has it."""
    found = None
    if path is None:
        found = find_movie_drift(volumes)
    elif len(path) == len(volumes):
        found = FrameDrift(np.array(path), 0)
    text, offsets = "no drift between frames was found, so none was undone", None
    if (
        found is not None
        and (offsets := found.offsets if found.offsets.any() else None) is not None
    ):
        text = f"the frames drift sideways, by up to {_span([offsets])} px; this was undone"
    notes = [Note("movie drift", text)]
    if found is not None and found.unplaced:
        text = f"{found.unplaced} frames match the rest at no offset, and may not be in register"
        notes.append(caution("frames unplaced", text))
    return replace(alignment, path=offsets, notes=(*alignment.notes, *notes))


def _span(offsets: Iterable[Array | None]) -> int:
    return max((int(np.ptp(own, axis=0).max()) for own in offsets if own is not None), default=0)


def fault_note(finding: str, name: str, undone: bool) -> Note:
    if undone:
        return Note(name, f"{finding}; this was undone")
    return caution(name, f'{finding}; `correct="{name}"` undoes this')


@dataclass(frozen=True)
class _Turned:
    """With rows and columns swapped."""

    volume: Image

    @property
    def shape(self) -> Shape:
        return *self.volume.shape[:-2], *self.volume.shape[:-3:-1]

    def __getitem__(self, box: Box) -> Array:
        return self.volume[(*box[:-2], box[-1], box[-2])].swapaxes(-1, -2)


@dataclass(frozen=True)
class Registered:
    """With the drift of its planes undone. Pixels that this uncovers are NaN."""

    volume: Image
    offsets: Array

    @property
    def shape(self) -> Shape:
        return self.volume.shape

    def __getitem__(self, box: Box) -> Array:
        back, source = Drift(self.shape, -self.offsets, np.nan).for_tile(box)
        return back.apply(_as_floats(self.volume[source]))


@dataclass(frozen=True)
class _Straightened:
    """With the odd rows moved to the left by whole pixels."""

    volume: Image
    shift: int

    @property
    def shape(self) -> Shape:
        return self.volume.shape

    def __getitem__(self, box: Box) -> Array:
        offsets = np.tile((0, -self.shift), (math.prod(self.shape[:-2]), 1))
        back, source = Drift(self.shape, offsets, np.nan).for_tile(box)
        moved = back.apply(counts := _as_floats(self.volume[source]))
        even = ..., slice(box[-2].start % 2, None, 2), slice(None)
        moved[even] = counts[relative(box, source)][even]
        return moved


def _as_floats(counts: Array) -> Array:
    return counts.astype(np.result_type(counts.dtype, np.float32), copy=False)
