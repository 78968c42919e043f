"""Writing a result, its record and its report, so that they always belong together."""

import itertools
import json
import os
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

from smre_gpu.errors import InputError
from smre_gpu.io.files import HeldOpenError, publish, staged, write_text
from smre_gpu.io.pyramid import is_zarr_name, write_zarr
from smre_gpu.io.record import Record, checksum, read_record, record_path, report_path
from smre_gpu.io.sequences import Source
from smre_gpu.io.spool import Spool
from smre_gpu.io.writing import is_ome_name, write_tiff
from smre_gpu.model.request import Request


def publish_result(
    output: Path,
    spool: Spool,
    request: Request,
    record: Record,
    page: str | None,
    source: Source | None,
) -> None:
    """Fills in the record's `source`, `uses` and `output`."""
    dtype = request.output_type
    record["uses"] = [_path_from(output.parent, path) for path in dict.fromkeys(request.files)]
    record["source"] = [
        _path_from(output.parent, path) for path in (source.files if source else ())
    ]
    scales = spool.scales() if dtype == "uint16" else ()
    header = replace(spool.header, scales=scales, ranges=spool.display_ranges(scales))
    with ExitStack() as stack:
        image, described, report = (
            stack.enter_context(staged(path))
            for path in (output, record_path(output), report_path(output))
        )
        if is_zarr_name(output):
            write_zarr(image, header, spool.planes(header.scales), dtype)
        else:
            write_tiff(image, header, spool.planes(header.scales), dtype, is_ome_name(output))
        axes = (
            "".join(a for a in "TCZYX" if a in header.axes) if is_zarr_name(output) else header.axes
        )
        record["output"] = {
            "file": output.name,
            "sha256": checksum([image]),
            "axes": axes,
            "type": dtype,
        }
        if header.scales:
            record["output"]["scales"] = [
                {"offset": offset, "step": step} for offset, step in header.scales
            ]
        changes: list[tuple[Path | None, Path]] = []
        if page is not None:
            record["output"]["report"] = report_path(output).name
            report.write_bytes(page.encode("utf-8", "replace"))
            changes.append((report, report_path(output)))
        elif _has_report(output):
            # It shows the image that is being replaced.
            changes.append((None, report_path(output)))
        described.write_text(json.dumps(record, indent=2) + "\n", "utf-8")
        try:
            publish([*changes, (described, record_path(output)), (image, output)])
        except HeldOpenError as error:
            raise InputError(_kept_beside(output, image, record)) from error


def _kept_beside(output: Path, image: Path, record: Record) -> str:
    """Windows will not replace a file that a viewer has open, and the work must not be lost."""
    stem, dot, suffixes = output.name.partition(".")
    names = (output.with_name(f"{stem}_new{k or ''}{dot}{suffixes}") for k in itertools.count())
    other = next(name for name in names if not (name.exists() or record_path(name).exists()))
    record["output"]["file"] = other.name
    record["output"].pop("report", None)
    write_text(record_path(other), json.dumps(record, indent=2) + "\n")
    image.replace(other)
    return (
        f"{output} could not be replaced, perhaps because another program has it open; "
        f"the new result was saved as {other.name}"
    )


def _has_report(output: Path) -> bool:
    with suppress(InputError):
        return bool((read_record(record_path(output)) or {"output": {}})["output"].get("report"))
    return False


def _path_from(folder: Path, path: Path) -> str:
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:  # It is on another drive.
        return path.resolve().as_posix()
