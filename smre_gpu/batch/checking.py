"""The multiscale test of one file against another, channel by channel and tile by tile."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from smre_gpu.backend.arrays import Array, Box
from smre_gpu.batch.recipe import Recipe
from smre_gpu.batch.single import open_series, part_label, written_at_the_end
from smre_gpu.batch.tasks import working_memory
from smre_gpu.calibration.scan.alignment import Alignment
from smre_gpu.calibration.width import PsfSearch
from smre_gpu.errors import InputError
from smre_gpu.io.reading import Overrides
from smre_gpu.io.series import Series
from smre_gpu.restore.verdict import Check, Verdict


@dataclass
class Rejection:
    """What a map of failed windows says, gathered box by box."""

    space: str
    failed: int = 0
    pixels: int = 0
    worst: float = 0.0
    place: tuple[int, ...] = ()

    def add(self, box: Box, part: Array) -> None:
        sizes = np.abs(part)
        self.failed, self.pixels = (
            self.failed + int(np.count_nonzero(sizes)),
            self.pixels + sizes.size,
        )
        if sizes.max() > abs(self.worst):
            middle = np.median(np.argwhere(sizes == sizes.max())[:4096], axis=0)
            self.place = tuple(int(k) + span.start for k, span in zip(middle, box, strict=True))
            self.worst = float(part.flat[sizes.argmax()])

    def __str__(self) -> str:
        where = ", ".join(f"{a.lower()} {k}" for a, k in zip(self.space, self.place, strict=True))
        return (
            f"failed windows cover {self.failed / self.pixels:.2%} of the image, "
            f"and the worst, near {where}, is too {'bright' if self.worst > 0 else 'dim'} "
            f"by {abs(self.worst):.2f} half-widths"
        )


@dataclass(frozen=True)
class Finding:
    label: str
    verdict: Verdict
    rejection: Rejection


def check_files(
    raw: Path,
    restored: Path,
    recipe: Recipe,
    fit_scale: bool,
    output: Path | None,
    scales: tuple[tuple[float, float], ...] = (),
) -> Iterator[Finding]:
    """A finding per channel and time point; after the last, their maps are written to `output`.

    `scales` are those of a restoration that was stored in 16 bits.
    """
    with ExitStack() as stack:
        recorded = open_series(stack, raw, recipe.overrides, recipe.series)
        channels = recipe.channels_of(recorded)
        candidate = _matching(stack, restored, raw, recorded, channels)
        spool = stack.enter_context(written_at_the_end(output, recorded, channels, np.float32))
        memory = None if recipe.memory is None else working_memory(recipe, recorded)
        for place, channel in enumerate(channels):
            psf, notes = recipe.blur_for(recorded, channel)
            settings, volumes = recipe.settings_for(recorded, channel), recorded.volumes(channel)
            alignment = recipe.alignment_for(recorded, channel) if settings.correct else Alignment()
            assert not isinstance(psf, PsfSearch)
            check = Check(volumes, psf, alignment, "Z" in recorded.space, settings, memory)
            own = channel if candidate.count("C") == recorded.count("C") > len(channels) else place
            for time, other in enumerate(_as_recorded(candidate, recorded, own, scales).volumes(0)):
                rejection = Rejection(recorded.space)
                store = partial(
                    _store, rejection, partial(spool.put, time, place) if spool else None
                )
                verdict = check.of(time, other, fit_scale, store)
                said = (*recorded.notes, *notes, *verdict.notes) if time == 0 else ()
                yield Finding(
                    part_label(restored, recorded, channel, time),
                    replace(verdict, notes=said),
                    rejection,
                )


def _matching(
    stack: ExitStack, restored: Path, raw: Path, recorded: Series, channels: list[int]
) -> Series:
    def fits(series: Series) -> bool:
        same = all(series.count(axis) == recorded.count(axis) for axis in "TZYX")
        return same and series.count("C") in (recorded.count("C"), len(channels))

    candidate = open_series(stack, restored, None, ())
    if not fits(candidate) and candidate.shape == recorded.shape:
        candidate = open_series(stack, restored, Overrides(recorded.axes), ())  # labels were lost
    if not fits(candidate):
        raise InputError(
            f"{restored} is {candidate.sizes} and {raw} {recorded.sizes}; they must match"
        )
    return candidate


def _as_recorded(
    candidate: Series, recorded: Series, channel: int, scales: tuple[tuple[float, float], ...]
) -> Series:
    """One channel, on the raw image's axes and in its units."""
    offset, step = scales[channel] if channel < len(scales) else (0.0, 1.0)

    def read(box: Box) -> Array:
        spans = dict(zip(recorded.space, box[1:], strict=True))
        values = candidate.volume(
            box[0].start, channel, tuple(spans.get(a, slice(0, 1)) for a in candidate.space)
        )
        return offset + step * values.astype(np.float64).reshape(
            [part.stop - part.start for part in box]
        )

    return Series(
        "",
        "T" + recorded.space,
        (recorded.count("T"), *recorded.volume_shape),
        np.dtype(float),
        read,
    )


def _store(
    rejection: Rejection, put: Callable[[Box, Array], None] | None, box: Box, part: Array
) -> None:
    rejection.add(box, part)
    if put is not None:
        put(box, part)
