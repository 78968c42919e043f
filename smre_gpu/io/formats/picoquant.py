"""PicoQuant's `.ptu`, through ptufile. The arrival times are dropped, and the photons counted."""

from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from smre_gpu.core import limits
from smre_gpu.core.arrays import Array, Shape
from smre_gpu.core.errors import InputError
from smre_gpu.core.lengths import length
from smre_gpu.core.notes import Note, caution
from smre_gpu.core.recording import SPACE, Pixels, Recording
from smre_gpu.io.entries import BINS_SUMMED, Contents, known
from smre_gpu.io.formats.obf import axis_of
from smre_gpu.io.formats.scanned_photons import INSTEAD, NO_PIXEL, Scan
from smre_gpu.io.formats.streams import TRUNCATED, optional

_RECORD_BYTES = 4
_MOST_PIXELS_PER_PHOTON = 10_000
_COUNTS = np.dtype(np.uint32)


def read(path: Path, stack: ExitStack) -> Contents:
    file = stack.enter_context(optional("ptufile", "reading PicoQuant files").PtuFile(path))
    if not (file.is_t3 and file.is_image):
        raise InputError("it is a PicoQuant measurement with no scanned image in T3 mode")
    if file.record_offset + _RECORD_BYTES * file.number_records > path.stat().st_size:
        raise InputError(TRUNCATED)
    by_imspector = file.tags.get("CreatorSW_Name") == "Imspector"
    recording = _of_imspector(file) if by_imspector else _of_picoquant(file)
    step = length(file.tags.get("ImgHdr_PixResol"), "um")
    recording = replace(recording, spacing=known({"Y": step, "X": step}))
    return Contents([recording.noted(BINS_SUMMED)], files=[path])


def _of_picoquant(file: Any) -> Recording:
    shape = tuple(file.shape[:-1])
    _require_plausible((shape[0] * shape[3], *shape[1:3]), file)

    @cache
    def counts() -> Array:
        found = file.decode_image(dtime=-1, dtype=_COUNTS).reshape(shape)
        if not found.any():
            raise InputError(NO_PIXEL)
        return found

    return Recording(
        "",
        Pixels(shape, _COUNTS, lambda box: counts()[box].copy()),
        "TYXC",
        interval=float(file.frame_time) if shape[0] > 1 else None,
    )


def _of_imspector(file: Any) -> Recording:
    scan, axes = Scan.of(file.decode_records(), file.tags), _scanned_axes(file.tags)
    frames, channels, *plane = scan.shape
    if not any(len(scan.placed(frame)[0]) for frame in range(frames)):
        raise InputError(NO_PIXEL)
    _require_plausible((frames * channels, *plane), file)
    notes = []
    if scan.steps > 1:
        text = f"each line was scanned in {scan.steps} steps, which were read as channels apart"
        notes.append(Note("line steps", text))
    if scan.unfinished:
        notes.append(caution("unwritten", "its last frame was not finished, and was left out"))
    seconds = scan.pulses_per_frame * file.global_resolution
    return Recording(
        "",
        Pixels(scan.shape, _COUNTS, scan.counts),
        axes,
        interval=seconds if axes[0] == "T" and frames > 1 else None,
        channel_names=scan.channel_names,
        notes=tuple(notes),
    )


def _scanned_axes(tags: dict[str, Any]) -> str:
    """Those of a `Scan`. Imspector names its own with the fastest first."""
    labels = [label for label in tags.get("UsrAIScanAx_Label", "XY") if label != "None"]
    axes = "".join(axis_of(label, False, k) for k, label in enumerate(labels))
    if len(axes) not in (2, 3) or not set(axes[:2]) <= set(SPACE):
        raise InputError(
            f"its markers do not tell the axes of a scan along {', '.join(labels)}; {INSTEAD}"
        )
    return f"{axes[2:] or 'T'}C{axes[1]}{axes[0]}"


def _require_plausible(shape: Shape, file: Any) -> None:
    limits.require_image_within(shape)
    if np.prod(shape, dtype=float) > _MOST_PIXELS_PER_PHOTON * (file.number_records + 1000):
        raise InputError(TRUNCATED)
