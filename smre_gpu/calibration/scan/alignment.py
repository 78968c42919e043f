"""Putting lines and planes back where they belong, by whole pixels, which keeps counts counts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from smre_gpu.arrays import Array, Box, Image, Shape, namespace
from smre_gpu.calibration.scan.drift import find_drift
from smre_gpu.calibration.scan.lines import find_line_shift
from smre_gpu.model.notes import Note, caution
from smre_gpu.statistics.blocks import spread

_STACKS_LOOKED_AT = 2
"""So many are enough for a warning. A correction looks at every time point."""


@dataclass(frozen=True)
class Alignment:
    """What is undone in a series of volumes, and what was found."""

    line_shift: int = 0
    offsets: tuple[Array | None, ...] = ()
    """For each time point, how far each plane lies off along y and x."""
    notes: tuple[Note, ...] = ()
    remaining: tuple[str, ...] = ()
    """The faults that were found and not undone."""

    def applied(self, volumes: Sequence[Image]) -> list[Image]:
        offsets = self.offsets or (None,) * len(volumes)
        return [
            _Aligned(volume, self.line_shift, moves)
            if self.line_shift or moves is not None
            else volume
            for volume, moves in zip(volumes, offsets, strict=True)
        ]


def find_alignment(volumes: Sequence[Image], correct: Sequence[str]) -> Alignment:
    notes: list[Note] = []
    remaining = []
    if shift := find_line_shift(list(volumes)):
        text = f"every other line is shifted by {abs(shift)} px, as by bidirectional scanning"
        notes.append(fault_note(text, "lines", correct))
        if "lines" not in correct:
            remaining.append("shifted lines")
    elif "lines" in correct:
        notes.append(Note("lines", "no shift of the lines was found, so none was undone"))
    straight = Alignment(shift).applied(volumes)
    looked_at = (
        range(len(volumes))
        if "drift" in correct
        else spread(len(volumes), min(len(volumes), _STACKS_LOOKED_AT))
    )
    offsets = tuple(find_drift(straight[k]) for k in looked_at)
    if spans := [int(np.ptp(moves, axis=0).max()) for moves in offsets if moves is not None]:
        text = f"the planes drift or jitter sideways, by up to {max(spans)} px"
        notes.append(fault_note(text, "drift", correct))
        if "drift" not in correct:
            remaining.append("drift between planes")
    elif "drift" in correct:
        notes.append(Note("drift", "no drift between planes was found, so none was undone"))
    return Alignment(
        shift if "lines" in correct else 0,
        offsets if "drift" in correct else (),
        tuple(notes),
        tuple(remaining),
    )


def fault_note(finding: str, name: str, correct: Sequence[str]) -> Note:
    if name in correct:
        return Note(name, f"{finding}; this was undone")
    return caution(name, f'{finding}; --correct {name} undoes this (in Python, correct="{name}")')


@dataclass(frozen=True)
class _Aligned:
    """Pixels that a move uncovers are NaN."""

    volume: Image
    line_shift: int
    offsets: Array | None

    @property
    def shape(self) -> Shape:
        return self.volume.shape

    def __getitem__(self, box: Box) -> Array:
        *depths, rows, columns = box
        if not depths:
            return self._plane((), rows, columns, 0, 0)
        planes = range(depths[0].start, depths[0].stop)
        moves = np.zeros((self.shape[0], 2), int) if self.offsets is None else self.offsets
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
