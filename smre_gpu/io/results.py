"""Results on disk: describing a new one, and telling whether one that is there answers a run."""

import hashlib
import json
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import fields
from pathlib import Path

import msgspec
import numpy as np

from smre_gpu.calibration.psf.reader import checksum as reader_checksum
from smre_gpu.core.arrays import Box, Shape
from smre_gpu.core.errors import InputError
from smre_gpu.core.options import Options, Writing
from smre_gpu.core.recording import Recording, whole_box
from smre_gpu.io.files import checksum, files_checksum
from smre_gpu.io.privacy import named_from, path_from
from smre_gpu.io.record import Input, Record, read_record, record_path, report_path
from smre_gpu.io.settings import settings_of
from smre_gpu.priors.learned.weights import checksum as prior_checksum
from smre_gpu.version import __version__

SUMMARY_NAME = "smre-summary.csv"
_NO_EFFECT = {"device", "memory", "series", "sequence", *(f.name for f in fields(Writing))} - {
    "output_type"
}


def input_checksum(
    files: Sequence[Path], recording: Recording, options: Options, run: int | None = None
) -> str:
    """That of the files. For an array, or a part of a file, it is that of the pixels alone."""
    if files and not options.part:
        return files_checksum(files, run)
    return _pixels_checksum(options.part.of_recording(recording))


def _pixels_checksum(image: Recording) -> str:
    digest = hashlib.sha256()
    for time, channel in np.ndindex(image.count("T"), image.count("C")):
        for plane in _planes(image.volume_shape):
            digest.update(np.ascontiguousarray(image.volume(time, channel, plane)).data)
    return digest.hexdigest()


def _planes(shape: Shape) -> list[Box]:
    box = whole_box(shape)
    return [(slice(z, z + 1), *box[1:]) for z in range(shape[0])] if len(shape) == 3 else [box]


def describe_input(name: str, sha256: str, number: int, recording: Recording) -> Input:
    return Input(
        file=name,
        sha256=sha256,
        series=number,
        name=recording.name,
        axes=recording.axes,
        shape=tuple(recording.shape),
        voxel_size_um=dict(recording.spacing),
        interval_s=recording.interval,
        position_um=dict(recording.position),
        optics=tuple(own.known() for own in recording.optics) if any(recording.optics) else (),
    )


def new_record(
    given: Input, recording: Recording, options: Options, output: Path, sources: Sequence[Path]
) -> Record:
    """As far as it is known before the work."""
    return Record(
        networks=networks(),
        input=given,
        fingerprint=_fingerprint(given, recording, options),
        settings=settings_of(options),
        source=seen_from(output, sources),
        uses=seen_from(output, options.files),
    )


def _fingerprint(given: Input, recording: Recording, options: Options) -> str:
    """The noise, the PSF and the bleaching come from all time points, whichever are restored."""
    if given.file and not options.part:
        return given.sha256
    facts = {key: value for key, value in msgspec.structs.asdict(given).items() if key != "file"}
    names = [recording.channel_name(k) for k in range(recording.count("C"))]
    frames = options.part.time and _pixels_checksum(options.part.field_of(recording))
    everything = json.dumps([facts, names, recording.lossy, frames], sort_keys=True)
    return hashlib.sha256(everything.encode()).hexdigest()


def networks() -> dict[str, str]:
    return {"prior": prior_checksum(), "psf_reader": reader_checksum()}


def is_of_this_algorithm(record: Record) -> bool:
    same = all(result.weights in (None, prior_checksum()) for result in record.results)
    return same and (record.version, record.networks) == (__version__, networks())


def seen_from(output: Path, files: Sequence[Path]) -> tuple[str, ...]:
    return tuple(path_from(output.parent, path) for path in dict.fromkeys(files))


def sources_of(record: Record, output: Path) -> list[Path]:
    """Where the input lay when the output was made."""
    folder = output.parent.resolve()
    return [Path(os.path.normpath(named_from(folder, name))) for name in record.source or ()]


def finished_record(output: Path, wanted: Record, options: Options) -> Record | None:
    """The record of an output that already answers `wanted`, or `None` if there is work to do.

    Raises `InputError` where that work would replace something else.
    """
    try:
        record, report = read_record(record_path(output)), report_path(output)
    except InputError as error:
        if options.write.overwrite:
            return None
        raise InputError(
            f"{error}; add `overwrite` to replace it and its image, or choose another output"
        ) from error
    same = False
    if record and _has_the_settings(record, wanted):
        current = _has_the_input(record, wanted)
        # A watch follows a file that changes, so it may replace what it made of it before.
        same = current or (
            options.write.watch and sources_of(record, output) == sources_of(wanted, output)
        )
        same = same and not (output.exists() and was_edited(output, record))
        complete = output.exists() and (report.exists() or not options.write.report)
        if current and same and complete and not options.write.redo:
            return record
    # The image takes its name last, so a record of ours with no image is from an interrupted run.
    in_the_way = (
        [output]
        if record
        else [output, record_path(output), *([report] if options.write.report else [])]
    )
    existing = [path for path in in_the_way if path.exists()]
    if existing and not same and not options.write.overwrite:
        raise InputError(
            f"{existing[0]} exists and is not from this input with these settings; "
            "add `overwrite` or choose another output"
        )
    return None


def was_edited(output: Path, record: Record) -> bool:
    return record.output.sha256 != checksum([output])


def _has_the_input(record: Record, wanted: Record) -> bool:
    keys = ["sha256", "series", "axes", "shape", *["name"] * record.input.goes_by_name]
    if record.fingerprint is None and wanted.fingerprint != wanted.input.sha256:
        keys.append("voxel_size_um")  # An earlier record of a part tells no more than this.
    same = all(getattr(record.input, key) == getattr(wanted.input, key) for key in keys)
    return same and record.fingerprint in (None, wanted.fingerprint)


def _has_the_settings(record: Record, wanted: Record) -> bool:
    deciding = wanted.settings.keys() - _NO_EFFECT
    return all(record.settings.get(key) == wanted.settings[key] for key in deciding)


def folders_under(top: Path) -> Iterator[Path]:
    """Itself, and those below it that can hold results."""
    for parent, folders, _ in os.walk(top):
        folders[:] = sorted(
            name for name in folders if name[0] != "." and not name.lower().endswith(".zarr")
        )
        yield Path(parent)


def result_of(described: Path) -> tuple[Path, Record] | None:
    """The image that a file is the record of, if both are whole."""
    with suppress(InputError):
        record = read_record(described)
        if (
            record
            and record.output.file
            and (output := described.parent / record.output.file).exists()
        ):
            return (output, record) if output.parent == described.parent else None
    return None
