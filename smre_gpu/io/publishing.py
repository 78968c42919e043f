"""Writing a result, its record and its report, so that they always belong together."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from msgspec import UNSET

from smre_gpu.core.errors import InputError
from smre_gpu.core.options import Options
from smre_gpu.io.files import HeldOpenError, checksum
from smre_gpu.io.outputs import Outputs
from smre_gpu.io.ownership import RESULT
from smre_gpu.io.pyramid import is_zarr_name, write_zarr
from smre_gpu.io.record import Output, Record, Scale, as_json, record_path, report_path
from smre_gpu.io.spool import Spool
from smre_gpu.io.writing import is_ome_name, write_tiff


def result_outputs(output: Path, files: Sequence[Path], options: Options) -> Outputs:
    pages = (report_path(output),)
    written, unwritten = (pages, ()) if options.write.report else ((), pages)
    paths = *written, record_path(output), output
    return Outputs(RESULT, paths, (*files, *options.files), options.write.overwrite, unwritten)


def publish_result(
    outputs: Outputs, spool: Spool, dtype: str, record: Record, page: str | None
) -> None:
    """The outputs must be held. Fills in the record's `output`."""
    output, scales = outputs.main, spool.scales() if dtype == "uint16" else ()
    header = replace(
        spool.header, scales=scales, ranges=spool.display_ranges(scales), restored=True
    )
    with outputs.staging() as hidden:
        image, axes = hidden[output], header.axes
        if is_zarr_name(output):
            write_zarr(image, header, spool.planes(scales), dtype)
            axes = "".join(axis for axis in "TCZYX" if axis in axes)
        else:
            write_tiff(image, header, spool.planes(scales), dtype, is_ome_name(output))
        stored = tuple(Scale(at, step) for at, step in scales)
        record.output = Output(output.name, checksum([image]), axes, dtype, stored)
        if page is not None:
            record.output.report = report_path(output).name
            hidden[report_path(output)].write_bytes(page.encode("utf-8", "replace"))
        hidden[record_path(output)].write_bytes(as_json(record))
        try:
            outputs.publish(hidden)
        except HeldOpenError as error:
            raise InputError(_kept_beside(output, hidden, record)) from error


def withdraw_result(output: Path, record: Record) -> None:
    """Remove a result with its companions, if it is still the one that the record describes."""
    gone = report_path(output), output, record_path(output)
    outputs = Outputs(RESULT, (output,), unwritten=gone)
    with outputs.held():
        if output.exists() and checksum([output]) == record.output.sha256:
            outputs.publish({})


def _kept_beside(output: Path, hidden: dict[Path, Path], record: Record) -> str:
    """Windows will not replace a file that a viewer has open, and the work must not be lost."""
    stem, dot, suffixes = output.name.partition(".")
    names = (output.with_name(f"{stem}_new{k or ''}{dot}{suffixes}") for k in itertools.count())
    other = next(name for name in names if not (name.exists() or record_path(name).exists()))
    record.output.file, record.output.report = other.name, UNSET
    (described := hidden[record_path(output)]).write_bytes(as_json(record))
    moved = {record_path(other): described, other: hidden[output]}
    Outputs(RESULT, tuple(moved)).publish(moved)
    return (
        f"{output} could not be replaced, perhaps because another program has it open; "
        f"the new result was saved as {other.name}"
    )
