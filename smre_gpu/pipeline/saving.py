"""`Result.save`: writing from Python what the command would."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path

from smre_gpu.core.checks import plain
from smre_gpu.core.errors import InputError
from smre_gpu.core.options import Options
from smre_gpu.core.recording import Origin, Recording, whole_box
from smre_gpu.io.files import states_of
from smre_gpu.io.naming import is_file_name, output_name, require_usable_output
from smre_gpu.io.publishing import publish_result, result_outputs
from smre_gpu.io.record import Record
from smre_gpu.io.results import describe_input, finished_record, input_checksum, new_record
from smre_gpu.io.spool import Spool
from smre_gpu.io.writing import Header
from smre_gpu.pipeline.methods import paragraphs
from smre_gpu.pipeline.provenance import Provenance


def complete(record: Record, provenance: Provenance) -> None:
    """Fill in what is known only after the work."""
    record.results = provenance.described_results()
    record.crosstalk, record.drift_px = plain(provenance.crosstalk), plain(provenance.drift)
    record.methods = tuple(paragraphs(provenance))
    record.microscope = provenance.described_microscope()


def save(provenance: Provenance, path: Path, output_type: str, overwrite: bool) -> Path:
    # Saving again what is there already is no mistake, as when a notebook's cell is run twice.
    options = provenance.options.changed(
        output_type=output_type, overwrite=bool(overwrite), redo=True
    )
    recording, origin = provenance.recording, _still_true(provenance.recording, options)
    path = _target(path, recording, options)
    outputs = result_outputs(path, recording.origin.files if recording.origin else (), options)
    outputs.require_harmless()
    name, number, files = "", 0, list[Path]()
    if origin is not None:
        recording = recording.in_order(origin.axes)
        options = options.changed(as_channels=origin.as_channels, sum_frames=origin.sum_frames)
        name, number, files = origin.path.name, origin.series, list(origin.files)
    described = describe_input(name, input_checksum(files, recording, options), number, recording)
    record = new_record(described, recording, options, path, files)
    complete(record, provenance)
    part, channels = options.part.of_recording(recording), options.channels_of(recording)
    header, box = Header.like(part, channels), whole_box(part.volume_shape)
    with outputs.held(), closing(Spool(header, part.space, path.parent)) as spool:
        finished_record(path, record, options)
        for place in range(len(channels)):
            for time in range(part.count("T")):
                spool[(time, place, *box)] = provenance.image[(time, place, *box)]
        publish_result(outputs, spool, options.write.output_type, record, None)
    return path


def _still_true(recording: Recording, options: Options) -> Origin | None:
    """Its origin, unless the pixels or the file have changed since it was read."""
    origin = recording.origin
    if origin is None or origin.states != states_of(origin.files):
        return None
    as_read = replace(recording, spacing=origin.spacing)
    resized_as_asked = as_read.resized(options.read.pixel_size).spacing == recording.spacing
    return origin if resized_as_asked and origin.fingerprint == as_read.fingerprint() else None


def _target(path: Path, recording: Recording, options: Options) -> Path:
    require_usable_output(path)
    origin = recording.origin
    if not is_file_name(path):
        if origin is None:
            raise InputError(f"{path} is no file name; end it in .tif or .ome.zarr")
        path = path / output_name(origin.path.name, origin.numbered_as, options.part)
    return path
