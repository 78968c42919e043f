"""PicoQuant's `.ptu`, through ptufile. The photons are counted by pixel and by arrival time.

Imspector departs from PicoQuant's conventions, so ptufile only decodes its records. Its marker tags
count bits from 0, a frame's marker comes before the frame, and each line is scanned once per step.
"""

import itertools
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

from smre_gpu.core import limits
from smre_gpu.core.arrays import Array, Box, Shape
from smre_gpu.core.errors import InputError
from smre_gpu.core.lengths import length
from smre_gpu.core.notes import Note, caution
from smre_gpu.core.recording import SPACE, Pixels, Recording, box_shape
from smre_gpu.io.arrivals import BINS_SUMMED, arrivals_from
from smre_gpu.io.entries import Contents, known
from smre_gpu.io.formats.obf import axis_of
from smre_gpu.io.formats.streams import TRUNCATED, optional

_RECORD_BYTES = 4
_MOST_PIXELS_PER_PHOTON = 10_000
_NO_END = 2**31
_COUNTS = np.dtype(np.uint32)
INSTEAD = "use the image that the microscope's software saved, such as the .msr"
NO_PIXEL = f"none of its photons lands in a pixel of the scan; {INSTEAD}"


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

    def binned(edges: Array, box: Box) -> Array:
        spans = (slice(start, stop, -1) for start, stop in itertools.pairwise(edges.tolist()))
        frames = (file.decode_image([box[0], ..., span], dtype=_COUNTS) for span in spans)
        return np.array([own[:, *box[1:], 0] for own in frames])

    image, count = Pixels(shape, _COUNTS, lambda box: counts()[box].copy()), file.shape[-1]
    step = 1e9 * file.tcspc_resolution or None
    arrivals = arrivals_from(
        image, count, step, lambda: file.decode_histogram(dtime=count).sum(axis=0), binned
    )
    return Recording(
        "",
        image,
        "TYXC",
        arrivals=arrivals if count > 1 else None,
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
    image = Pixels(scan.shape, _COUNTS, lambda box: scan.counts(np.array([0, _NO_END]), box)[0])
    histogram, step = np.bincount(scan.photons["dtime"]), 1e9 * file.tcspc_resolution or None
    arrivals = arrivals_from(image, len(histogram), step, histogram.copy, scan.counts)
    return Recording(
        "",
        image,
        axes,
        arrivals=arrivals if len(histogram) > 1 else None,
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


@dataclass(frozen=True, eq=False)
class Scan:
    """The whole frames of a stream by Imspector. Its axes are frame, channel, row and column."""

    photons: Array
    """In order, each with its `time` in pulses, its arrival `dtime` and its detector `channel`."""
    lines: Array
    """For each frame, row and line step, the times of its start and its stop."""
    width: int
    unfinished: bool
    """Whether a last frame was begun, and left out."""

    @classmethod
    def of(cls, records: Array, tags: Mapping[str, Any]) -> "Scan":
        if tags.get("ImgHdr_BiDirect"):
            raise InputError(f"Imspector's bidirectional streams cannot be read; {INSTEAD}")
        markers = records[records["marker"] > 0]
        frames, starts, stops = (
            markers["time"][markers["marker"] & 1 << min(tags[f"ImgHdr_{name}"], 7) > 0]
            for name in ("Frame", "LineStart", "LineStop")
        )
        if not (frames.size and stops.size):
            raise InputError(NO_PIXEL)
        starts, stops = starts[starts >= frames[0]], stops[stops > frames[0]]
        # A scan that was stopped can end within a line.
        starts = starts[:-1] if len(starts) == len(stops) + 1 else starts
        counts = np.diff(np.searchsorted(starts, frames), append=len(starts))
        height, each = tags["ImgHdr_PixY"], counts[0]
        if not (
            len(starts) == len(stops)
            and np.all(starts < stops)
            and np.all(stops[:-1] <= starts[1:])
            and np.all(counts[:-1] == each)
            and counts[-1] <= each
            and each >= height > 0 == each % height
        ):
            raise InputError(
                f"its line markers do not add up to frames of {height} rows, as when markers were "
                f"lost or the first frame was not finished; {INSTEAD}"
            )
        whole = len(starts) // each
        lines = np.c_[starts, stops][: whole * each].reshape(whole, height, -1, 2)
        photons = records[records["channel"] >= 0]
        return cls(photons, lines.astype(np.int64), tags["ImgHdr_PixX"], bool(len(starts) % each))

    @cached_property
    def _times(self) -> Array:
        return self.photons["time"].astype(np.int64)

    @cached_property
    def detectors(self) -> Array:
        """Those that saw a photon."""
        return np.flatnonzero(np.bincount(self.photons["channel"]))

    @property
    def steps(self) -> int:
        return int(self.lines.shape[2])

    @property
    def shape(self) -> Shape:
        frames, height = self.lines.shape[:2]
        return frames, self.steps * len(self.detectors), height, self.width

    @property
    def channel_names(self) -> tuple[str, ...]:
        steps = [f"step {k}, " for k in range(self.steps)] if self.steps > 1 else [""]
        return tuple(f"{step}detector {k}" for step in steps for k in self.detectors)

    @property
    def pulses_per_frame(self) -> float:
        times = self.lines[:, 0, 0, 0]
        return float(times[-1] - times[0]) / max(len(times) - 1, 1)

    def placed(self, frame: int) -> tuple[Array, tuple[Array, Array, Array]]:
        """The photons within a frame's lines, and the channel, row and column of each."""
        starts, stops = self.lines[frame].reshape(-1, 2).T
        span = slice(*np.searchsorted(self._times, (starts[0], stops[-1])))
        line = np.searchsorted(starts, self._times[span], "right") - 1
        column = (self._times[span] - starts[line]) * self.width // (stops - starts)[line]
        inside = column < self.width  # The others came while the beam flew back.
        photons, (row, step) = self.photons[span][inside], np.divmod(line[inside], self.steps)
        channel = step * len(self.detectors) + np.searchsorted(self.detectors, photons["channel"])
        return photons, (channel, row, column[inside])

    def counts(self, edges: Array, box: Box) -> Array:
        """For each bin of arrival time between the edges."""
        counts = np.zeros((len(edges) - 1, *box_shape(box)), np.uint32)
        for frame in range(box[0].start, box[0].stop):
            photons, places = self.placed(frame)
            bins = np.searchsorted(edges, photons["dtime"], "right") - 1
            positions = np.c_[bins, np.array(places).T - [part.start for part in box[1:]]]
            own = counts[:, frame - box[0].start]
            inside = ((positions >= 0) & (positions < own.shape)).all(axis=1)
            np.add.at(own, tuple(positions[inside].T), np.uint32(1))
        return counts
