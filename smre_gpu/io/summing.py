"""Adding up the frames of a movie, in register."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from smre_gpu.calibration.scan.alignment import Alignment, find_lines
from smre_gpu.calibration.scan.frames import FrameDrift, find_frame_drift
from smre_gpu.core.arrays import Array, Box, Image
from smre_gpu.core.notes import Note, caution
from smre_gpu.core.recording import Recording
from smre_gpu.io.entries import summed


def with_frames_summed(movie: Recording, registered: bool) -> Recording:
    """Pixels that a drift has carried out of some frames are NaN."""
    note = Note("frames summed", f"its {movie.count('T')} frames were added up")
    plain = replace(summed(movie, "T", note), interval=None)
    plain = plain.with_bins_of(movie, lambda bins: summed(bins, "T", note))
    if not (registered and movie.space.endswith("YX")):
        return plain
    dtype = np.result_type(movie.dtype, np.float32)

    @cache
    def faults() -> tuple[FrameDrift, Alignment] | None:
        """They are sought when pixels are first read, since most who open a file read none."""
        frames = movie.summed_channels().volumes(0)
        # A drift across shifted lines would mix the two kinds of line, past all undoing.
        return (drift, find_lines(frames)) if (drift := find_frame_drift(frames)) else None

    def read(sums: Recording, frames_of: Callable[[int], list[Image]], box: Box) -> Array:
        if (found := faults()) is None:
            return sums.image[box].astype(dtype)
        spans, axes = dict(zip(sums.axes, box, strict=True)), "H" * ("H" in sums.axes) + movie.space
        channels, part = spans.get("C", slice(0, 1)), tuple(spans[axis] for axis in axes)
        alignment = replace(found[1], path=found[0].offsets)
        totals = np.array(
            [
                sum(frame[part].astype(dtype) for frame in alignment.applied(frames_of(channel)))
                for channel in range(channels.start, channels.stop)
            ]
        )
        values, axes = (totals, "C" + axes) if "C" in spans else (totals[0], axes)
        return np.transpose(values, [axes.index(axis) for axis in sums.axes])

    whole = plain.reading(
        partial(read, plain, movie.volumes), dtype=dtype, late_notes=lambda: _notes(faults())
    )
    return whole.with_bins_of(
        plain, lambda bins: bins.reading(partial(read, bins, movie.bins), dtype=dtype)
    )


def _notes(found: tuple[FrameDrift, Alignment] | None) -> tuple[Note, ...]:
    if found is None:
        return ()
    (offsets, unplaced), lines = found
    text = f"the frames drift by {np.ptp(offsets, axis=0).max()} px, which was undone first"
    if shift := abs(round(lines.line_shift)):
        text += f", as was a shift of every other line by {shift} px"
    lost = (
        f"{unplaced} frames match the rest at no offset, and may have left ghosts; they may have "
        "drifted too far, so add up fewer"
    )
    return Note("frames registered", text), *[caution("frames unplaced", lost)] * (unplaced > 0)
