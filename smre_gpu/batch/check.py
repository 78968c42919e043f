"""The multiscale test of one file against another."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from operator import add
from pathlib import Path

import numpy as np

from smre_gpu.analysis.check import CheckedVolume, check_recording
from smre_gpu.arrays import Array, Box
from smre_gpu.batch.memory import with_working_memory
from smre_gpu.batch.single import open_series, part_label, written_at_the_end
from smre_gpu.errors import InputError
from smre_gpu.io.outputs import Outputs
from smre_gpu.io.recorded_request import RecordedRequest
from smre_gpu.model.recording import Pixels, Recording, box_shape
from smre_gpu.model.request import Request

Scales = tuple[tuple[float, float], ...]


def check_files(
    raw: Path,
    restored: Path,
    request: Request,
    fit_scale: bool,
    outputs: Outputs | None,
    recorded_request: RecordedRequest | None,
) -> Iterator[tuple[str, CheckedVolume]]:
    """A label and a verdict for each channel and time point. Then their maps are written.

    `recorded_request` is the restoration's record, if it has one.
    """
    with ExitStack() as stack:
        recording = open_series(stack, raw, request)
        part, channels = request.part.of_recording(recording), request.channels_of(recording)
        candidate = matching(stack, restored, raw, part, channels)
        spool = stack.enter_context(written_at_the_end(outputs, part, channels, np.float32))
        request = with_working_memory(request, recording)
        scales = recorded_request.scales() if recorded_request else ()
        in_its_units = as_recorded(candidate, part, scales)
        for checked in check_recording(recording, in_its_units, request, fit_scale, spool):
            place = tuple(map(add, checked.rejection.place, request.part.corner_in(recording)))
            checked = replace(checked, rejection=replace(checked.rejection, place=place))
            yield part_label(restored, recording, checked.channel, checked.time), checked


def matching(
    stack: ExitStack, restored: Path, raw: Path, recorded: Recording, channels: list[int]
) -> Recording:
    def fits(image: Recording) -> bool:
        same = all(image.count(axis) == recorded.count(axis) for axis in "TZYX")
        return same and image.count("C") in (recorded.count("C"), len(channels))

    candidate = open_series(stack, restored, Request())
    if not fits(candidate) and candidate.shape == recorded.shape:  # Its labels may have been lost.
        candidate = open_series(stack, restored, Request(axes=recorded.axes))
    if not fits(candidate):
        raise InputError(
            f"{restored} is {candidate.sizes} and {raw} {recorded.sizes}; they must match"
        )
    return candidate


def as_recorded(candidate: Recording, recorded: Recording, scales: Scales) -> Recording:
    """On the raw image's spatial axes and in its units. It is read one volume at a time."""

    def read(box: Box) -> Array:
        time, channel, spans = (
            box[0].start,
            box[1].start,
            dict(zip(recorded.space, box[2:], strict=True)),
        )
        offset, step = scales[channel] if channel < len(scales) else (0.0, 1.0)
        own = tuple(spans.get(axis, slice(0, 1)) for axis in candidate.space)
        values = candidate.volume(time, channel, own).astype(np.float64)
        return offset + step * values.reshape(box_shape(box))

    shape = recorded.count("T"), candidate.count("C"), *recorded.volume_shape
    return Recording("", Pixels(shape, np.dtype(float), read), "TC" + recorded.space)
