"""The commands that go through one file in this process: `check` and `evidence`."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from operator import add
from pathlib import Path
from typing import Any

import numpy as np

from smre_gpu.analysis.check import CheckedVolume, as_recorded, check_recording
from smre_gpu.analysis.evidence import Evidence, evidence_in
from smre_gpu.batch.opening import with_working_memory
from smre_gpu.core.errors import InputError, about
from smre_gpu.core.options import Options
from smre_gpu.core.recording import Recording
from smre_gpu.io.outputs import Outputs
from smre_gpu.io.reading import only_series, open_images
from smre_gpu.io.record import Record
from smre_gpu.io.spool import Spool
from smre_gpu.io.writing import Header, is_ome_name, write_tiff


def open_series(stack: ExitStack, path: Path, options: Options) -> Recording:
    with about(path):
        contents = stack.enter_context(open_images(path, options))
        return only_series(contents.series, options.read.series)


@contextmanager
def written_at_the_end(
    outputs: Outputs | None, like: Recording, channels: list[int], dtype: Any
) -> Iterator[Spool | None]:
    """A spool that becomes the one TIFF of `outputs` if the block ends without error."""
    if outputs is None:
        yield None
        return
    output, header = outputs.main, Header.like(like, channels)
    with outputs.named_in_errors(), closing(Spool(header, like.space, output.parent)) as spool:
        yield spool
        with outputs.writing() as hidden:
            planes = (plane.astype(dtype) for plane in spool.planes())
            write_tiff(hidden[output], header, planes, dtype, is_ome_name(output), outputs.mark)


def part_label(path: Path, series: Recording, channel: int, time: int) -> str:
    parts = {"C": f", channel {channel}", "T": f", time point {time}"}
    return str(path) + "".join(text for axis, text in parts.items() if axis in series.axes)


def check_files(
    raw: Path,
    restored: Path,
    options: Options,
    fit_scale: bool,
    outputs: Outputs | None,
    record: Record | None,
) -> Iterator[tuple[str, CheckedVolume]]:
    """A label and a verdict for each channel and time point. Then their maps are written.

    `record` is the restoration's, if it has one.
    """
    with ExitStack() as stack:
        recording = open_series(stack, raw, options)
        part, channels = options.part.of_recording(recording), options.channels_of(recording)
        candidate = matching(stack, restored, raw, part, channels)
        spool = stack.enter_context(written_at_the_end(outputs, part, channels, np.float32))
        options = with_working_memory(options, recording)
        scales = record.output.scales if record else ()
        in_its_units = as_recorded(candidate, part, scales)
        for checked in check_recording(recording, in_its_units, options, fit_scale, spool):
            place = tuple(map(add, checked.rejection.place, options.part.corner_in(recording)))
            checked = replace(checked, rejection=replace(checked.rejection, place=place))
            yield part_label(restored, recording, checked.channel, checked.time), checked


def matching(
    stack: ExitStack, restored: Path, raw: Path, recorded: Recording, channels: list[int]
) -> Recording:
    def fits(image: Recording) -> bool:
        same = all(image.count(axis) == recorded.count(axis) for axis in "TZYX")
        return same and image.count("C") in (recorded.count("C"), len(channels))

    candidate = open_series(stack, restored, Options())
    if not fits(candidate) and candidate.shape == recorded.shape:  # Its labels may have been lost.
        candidate = open_series(stack, restored, Options.of(axes=recorded.axes))
    if not fits(candidate):
        raise InputError(
            f"{restored} is {candidate.sizes} and {raw} {recorded.sizes}; they must match"
        )
    return candidate


def evidence_in_file(
    raw: Path, options: Options, outputs: Outputs
) -> Iterator[tuple[str, Evidence, float]]:
    """For each channel and time point: a label, the evidence, and the share of it that is marked.

    After the last, their maps are written.
    """
    with ExitStack() as stack:
        recording = open_series(stack, raw, options)
        part, channels = options.part.of_recording(recording), options.channels_of(recording)
        spool = stack.enter_context(written_at_the_end(outputs, part, channels, np.uint8))
        assert spool is not None
        for channel, time, found, share in evidence_in(recording, options, spool):
            yield part_label(raw, recording, channel, time), found, share
