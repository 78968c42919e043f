"""Nikon's `.nd2`, through nd2."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from smre_gpu.core import limits
from smre_gpu.core.arrays import Array, Shape
from smre_gpu.core.errors import InputError
from smre_gpu.core.recording import SPACE, Recording
from smre_gpu.io.entries import Contents, as_far_as_written, in_frames, known
from smre_gpu.io.formats import optics
from smre_gpu.io.formats.streams import BEST_DEFLATION, TRUNCATED, optional


def read(path: Path, stack: ExitStack) -> Contents:
    file = stack.enter_context(optional("nd2", "reading ND2").ND2File(path))
    if file.attributes.compressionType == "lossy" and not file.is_legacy:
        raise InputError(
            "it was saved with lossy compression, which cannot be read and has changed the "
            "counts; save the acquisition again with lossless compression or none"
        )
    axes, shape = "".join(file.sizes), tuple(file.shape)
    limits.require_image_within(shape)
    loops = shape[: len(axes.rstrip("CYXS"))]
    frame_bytes = file.nbytes // np.prod(loops, dtype=int)
    frames = min(file.attributes.sequenceCount, int(np.prod(loops)))
    if frames * frame_bytes > path.stat().st_size * (
        BEST_DEFLATION if file.attributes.compressionType or file.is_legacy else 1
    ):
        raise InputError(TRUNCATED)

    def frame_number(index: Shape) -> int:
        return int(np.ravel_multi_index(index, loops)) if index else 0

    def first_frame(axis: str, step: int) -> int:
        return frame_number(tuple(step * (own == axis) for own in axes[: len(loops)]))

    def read_frame(index: Shape) -> Array:
        # This is a view of the file, which the reader copies.
        return file.read_frame(frame_number(index))

    channels = [] if file.is_legacy else file.metadata.channels or []
    calibrated = (
        dict(zip("XYZ", channels[0].volume.axesCalibrated, strict=True)) if channels else {}
    )
    sizes = dict(zip("XYZ", file.voxel_size(), strict=True))
    firsts = [first_frame("P", k) for k in range(file.sizes.get("P", 1))]
    positions = tuple(_position(file, first) for first in firsts if channels and first < frames)
    series = Recording(
        "",
        in_frames(shape, file.dtype, len(shape) - len(loops), read_frame),
        axes,
        known({a: sizes[a] for a in SPACE if calibrated.get(a, sizes[a] != 1)}),
        _interval(file, first_frame("T", 1)) if channels else None,
        tuple(c.channel.name for c in channels),
        lossy=file.attributes.compressionType == "lossy",
        colors=tuple(c.r << 16 | c.g << 8 | c.b for c in (own.channel.color for own in channels)),
        position=positions[0] if positions else {},
        positions=positions,
        optics=optics.of_nd2(channels),
    )
    return Contents(
        [as_far_as_written(series, frames * frame_bytes // series.dtype.itemsize)], files=[path]
    )


def _position(file: Any, frame: int) -> dict[str, float]:
    return dict(
        zip("XYZ", file.frame_metadata(frame).channels[0].position.stagePositionUm, strict=True)
    )


def _interval(file: Any, second: int) -> float | None:
    """The time step as it was planned, or else as it turned out between the first two frames."""
    planned = [loop.parameters.periodMs for loop in file.experiment if loop.type == "TimeLoop"]
    if any(planned) or not 0 < second < file.attributes.sequenceCount:
        return planned[0] / 1000 if any(planned) else None
    first, later = (file.frame_metadata(k).channels[0].time.relativeTimeMs for k in (0, second))
    return float(later - first) / 1000 if later > first else None
