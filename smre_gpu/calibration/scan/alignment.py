"""Putting lines and planes back where they belong, in ways that keep counts counts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import zip_longest

import numpy as np

from smre_gpu.calibration.scan.drift import find_drift
from smre_gpu.calibration.scan.lines import Interlaced, find_line_shift
from smre_gpu.core.arrays import Array, Box, Image, Shape, namespace
from smre_gpu.core.noise import Noise
from smre_gpu.core.notes import Note, caution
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

    @property
    def moves(self) -> bool:
        return bool(self.line_shift) or any(own is not None for own in self.offsets)

    @property
    def fraction(self) -> float:
        return self.line_shift - round(self.line_shift)

    def applied(self, volumes: Sequence[Image]) -> list[Image]:
        if self.along_y and self.line_shift:
            lines = Alignment(self.line_shift, noise=self.noise).applied([*map(_Turned, volumes)])
            return Alignment(0, self.offsets).applied([*map(_Turned, lines)])
        if self.fraction and self.noise is not None:
            volumes = [Interlaced(volume, self.fraction, self.noise) for volume in volumes]
        shift = round(self.line_shift)
        offsets = self.offsets or (None,) * len(volumes)
        return [
            Moved(volume, shift, moves) if shift or moves is not None else volume
            for volume, moves in zip(volumes, offsets, strict=True)
        ]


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


def _span(offsets: Iterable[Array | None]) -> int:
    return max((int(np.ptp(own, axis=0).max()) for own in offsets if own is not None), default=0)


def fault_note(finding: str, name: str, undone: bool) -> Note:
    if undone:
        return Note(name, f"{finding}; this was undone")
    return caution(name, f"{finding}; `correct={name}` undoes this")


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
class Moved:
    """Pixels that a move uncovers are NaN."""

    volume: Image
    line_shift: int
    offsets: Array | None

    @property
    def shape(self) -> Shape:
        return self.volume.shape

    def __getitem__(self, box: Box) -> Array:
        *depths, rows, columns = box
        moves = np.zeros((self.shape[0], 2), int) if self.offsets is None else self.offsets
        if not depths:
            return self._plane((), rows, columns, *moves[0])
        planes = range(depths[0].start, depths[0].stop)
        moved = [self._plane((slice(z, z + 1),), rows, columns, *moves[z]) for z in planes]
        return namespace(moved[0]).stack(moved)

    def _plane(self, depth: Box, rows: slice, columns: slice, down: int, right: int) -> Array:
        reach, top = abs(self.line_shift), rows.start + down
        wanted = (
            (top, rows.stop + down),
            (columns.start + right - reach, columns.stop + right + reach),
        )
        present = [
            slice(*np.clip(ends, 0, n).tolist())
            for ends, n in zip(wanted, self.shape[-2:], strict=True)
        ]
        inside = all(p.stop > p.start for p in present)
        read = self.volume[(*depth, *(present if inside else [slice(0, 1)] * 2))]
        xp, shape = namespace(read), [int(stop - start) for start, stop in wanted]
        wide = xp.full(shape, np.nan, np.result_type(read.dtype, np.float32))
        if inside:
            place = tuple(
                slice(p.start - start, p.stop - start)
                for p, (start, _) in zip(present, wanted, strict=True)
            )
            wide[place] = read.reshape(read.shape[-2:])
        odd = slice(1 - top % 2, None, 2)
        wide[odd] = xp.roll(wide[odd], -self.line_shift, axis=1)
        return wide[:, reach : wide.shape[1] - reach]
