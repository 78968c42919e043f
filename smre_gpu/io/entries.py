"""What a file holds: entries with any axes, and the images in them."""

import itertools
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from smre_gpu.core import limits
from smre_gpu.core.arrays import Array, Box, Shape
from smre_gpu.core.errors import InputError
from smre_gpu.core.lengths import micrometres_per, number, plausible
from smre_gpu.core.notes import Note, caution, detail
from smre_gpu.core.recording import AXES, SPACE, Pixels, Recording, box_shape

_POSITIONS = "MPRL"
"""Mosaic tiles, positions, regions and loops: each step along these is an image of its own."""
CHANNELS_LAST = caution("axes", "its short last axis was taken as channels; `axes` overrides this")
_MOST_SAMPLES = 4


@dataclass
class Contents:
    """What a file holds."""

    series: list[Recording] = field(default_factory=list)
    passed_over: list[Note] = field(default_factory=list)
    """One line for each entry that is not an image."""
    files: list[Path] = field(default_factory=list)
    """Every file of the set, the one with the metadata first."""
    planes_apart: bool = False
    """Whether the series are the planes of one stack."""


def in_frames(shape: Shape, dtype: Any, ndim: int, read_frame: Callable[[Shape], Array]) -> Pixels:
    """For files that store whole frames of the last `ndim` axes."""
    split, native = len(shape) - ndim, np.dtype(dtype).newbyteorder("=")

    def read(box: Box) -> Array:
        indices = itertools.product(*(range(part.start, part.stop) for part in box[:split]))
        parts = [np.array(read_frame(i).reshape(shape[split:])[box[split:]]) for i in indices]
        values = np.stack(parts).reshape(box_shape(box))
        return values.astype(values.dtype.newbyteorder("="), copy=False)

    return Pixels(tuple(shape), native, read)


def images_in(entry: Recording) -> list[Recording] | str:
    """The images in an entry with any axes, or the reason why it holds none."""
    for index in reversed(range(len(entry.axes))):
        if entry.shape[index] == 1 and entry.axes[index] not in "YX":
            entry = entry.fixed(index, 0)
    if math.prod(entry.shape) == 0:
        return caution("unwritten", "not one whole plane of it was written")
    if entry.dtype.kind not in "biuf":
        return f"it holds no real numbers ({entry.dtype}, shape {entry.shape})"
    if len(entry.space) == 1 and "T" in entry.axes:
        return (
            "it is a line scan (a kymograph), not an image; to restore its lines, export them as a "
            "TIFF movie that is one pixel high"
        )
    if len(entry.space) < 2:
        return detail("passed over", "it is a curve, not an image")
    if sweeps := [axis for axis in entry.axes if axis not in AXES + _POSITIONS]:
        return f"its axis {sweeps[0]} is a sweep (of wavelength, lifetime or the like), not space"
    if len(set(entry.axes)) < len(entry.axes):
        raise InputError(f"the axes {entry.axes} are unclear; name them with `axes`, as in TZYX")
    for index, axis in enumerate(entry.axes):
        if axis in _POSITIONS:
            limits.require_series_within(entry.shape[index])
            parts = (entry.fixed(index, k) for k in range(entry.shape[index]))
            positions = itertools.chain(entry.positions, itertools.repeat(entry.position))
            named = (
                replace(part, name=f"{entry.name} {axis}{k}", position=position, positions=())
                for k, (part, position) in enumerate(zip(parts, positions, strict=False))
            )
            return [
                image for part in named for image in images_in(part) if isinstance(image, Recording)
            ]
    limits.require_image_within((entry.count("T") * entry.count("C"), *entry.volume_shape))
    limits.require_within(
        entry.count("C"), limits.CHANNELS, "channels", "if they are planes, say so with `axes`"
    )
    return [replace(entry, spacing={a: s for a, s in entry.spacing.items() if a in entry.axes})]


def summed(entry: Recording, axis: str, note: Note) -> Recording:
    """Without that axis. Its frames are added up one by one, so that they are never all in
    memory."""
    index = entry.axes.index(axis)
    dtype = np.result_type(entry.dtype, np.int32 if entry.dtype.kind in "biu" else np.float32)
    steps = range(entry.shape[index])
    # Steps that vary faster than x lie in one frame, which would be read again for each.
    within_frames = not set(entry.axes[index:]) & set(SPACE)
    spans = [slice(0, len(steps))] if within_frames else [slice(k, k + 1) for k in steps]

    def read(box: Box) -> Array:
        parts = (entry.image[(*box[:index], span, *box[index:])] for span in spans)
        return sum(part.sum(index, dtype) for part in parts)

    spacing = {name: step for name, step in entry.spacing.items() if name != axis}
    return entry.fixed(index, 0).reading(read, dtype=dtype, spacing=spacing).noted(note)


def without_channels(entry: Recording, unwanted: Collection[int], reason: str) -> Recording:
    """The others move up, and a note says so."""
    if not unwanted:
        return entry
    kept = [k for k in range(entry.count("C")) if k not in unwanted]
    text = f"channel {', '.join(map(str, sorted(unwanted)))} of the file was passed over: {reason}"
    if kept[-1] >= len(kept):
        text += "; the others are numbered anew"
    return entry.taken("C", kept, **entry.of_channels(kept)).noted(Note("passed over", text))


def has_channels_last(shape: Shape) -> bool:
    """For an array with no labels. No image is a few pixels wide and many deep."""
    return len(shape) == 3 and shape[2] <= _MOST_SAMPLES < shape[0]


def known(spacing: Mapping[str, float | None]) -> dict[str, float]:
    """Voxel sizes in micrometres, less those that stand for unknown."""
    return {axis: size for axis, stated in spacing.items() if (size := plausible(stated))}


def in_micrometres(values: Mapping[str, Any], units: Mapping[str, Any]) -> dict[str, float]:
    """Along each axis of space that has a value. One that cannot be read counts as 0."""
    axes = (axis for axis in SPACE if axis in values)
    return {a: (number(values[a]) or 0) * (micrometres_per(units.get(a)) or 0) for a in axes}


def as_far_as_written(entry: Recording, samples: int) -> Recording:
    """Cut to the whole steps that an unfinished scan of so many samples holds."""
    if samples >= entry.size:
        return entry
    shape = list(entry.shape)
    for index in range(len(shape) - 2):
        if steps := samples // math.prod(shape[index + 1 :]):
            shape[index] = steps
            note = (
                f"{math.prod(shape[:-2])} of the {math.prod(entry.shape[:-2])} planes that the "
                "metadata promise are whole; the rest was not written"
            )
            spans = dict(zip(entry.axes, (slice(0, n) for n in shape), strict=True))
            cut = entry.reading(entry.image.reader, tuple(shape)).noted(caution("unwritten", note))
            return cut.with_bins_of(entry, partial(Recording.cropped, spans=spans))
        shape[index] = 1
    return entry.reading(entry.image.reader, (0,) * len(shape))
