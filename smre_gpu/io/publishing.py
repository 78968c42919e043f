"""Writing a result, its record and its report, so that they always belong together."""

import json
import os
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

from smre_gpu.errors import InputError
from smre_gpu.io.files import publish, staged
from smre_gpu.io.pyramid import is_zarr_name, write_zarr
from smre_gpu.io.record import Record, checksum, read_record, record_path, report_path
from smre_gpu.io.spool import Spool
from smre_gpu.io.writing import is_ome_name, write_tiff
from smre_gpu.request import Request


def publish_result(
    output: Path, spool: Spool, request: Request, record: Record, page: str | None
) -> None:
    """Fills in the record's `uses` and `output`."""
    dtype = request.output_type
    record["uses"] = [_path_from(output.parent, path) for path in dict.fromkeys(request.files)]
    header = replace(spool.header, scales=spool.scales() if dtype == "uint16" else ())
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
            changes.append((None, report_path(output)))  # it shows the image being replaced
        described.write_text(json.dumps(record, indent=2) + "\n", "utf-8")
        publish([*changes, (described, record_path(output)), (image, output)])


def _has_report(output: Path) -> bool:
    with suppress(InputError):
        return bool((read_record(record_path(output)) or {"output": {}})["output"].get("report"))
    return False


def _path_from(folder: Path, path: Path) -> str:
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:  # It is on another drive.
        return path.resolve().as_posix()
