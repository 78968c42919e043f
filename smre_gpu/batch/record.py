"""The JSON record that stands beside each result."""

import dataclasses
import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from smre_gpu import __version__
from smre_gpu.batch.recipe import Recipe, plain
from smre_gpu.errors import InputError
from smre_gpu.io.series import Series
from smre_gpu.restore.result import Result

FORMAT_VERSION = 1

Record = dict[str, Any]

_ARRAYS = ("image", "fitted", "history")
_NO_EFFECT_ON_RESULT = ("device", "memory")


def record_path(output: Path) -> Path:
    return output.with_suffix(".json")


def report_path(output: Path) -> Path:
    return output.with_suffix(".html")


def checksum(files: Sequence[Path]) -> str:
    """SHA-256 of the files' bytes, one file after the other."""
    digest = hashlib.sha256()
    for path in files:
        with path.open("rb") as file:
            while block := file.read(2**20):
                digest.update(block)
    return digest.hexdigest()


def describe_request(files: Sequence[Path], number: int, series: Series, recipe: Recipe) -> Record:
    """The part of a record that is known before the work."""
    return {
        "format_version": FORMAT_VERSION,
        "program": "smre-gpu",
        "version": __version__,
        "input": {
            "file": files[0].name,
            "sha256": checksum(sorted(files)),
            "series": number,
            "name": series.name,
            "axes": series.axes,
            "shape": list(series.shape),
            "voxel_size_um": dict(series.spacing),
        },
        "settings": recipe.describe(),
    }


def describe_result(result: Result, time: int, channel: int) -> Record:
    names = (field.name for field in dataclasses.fields(result) if field.name not in _ARRAYS)
    return {"channel": channel, "time": time} | {
        name: plain(getattr(result, name)) for name in names
    }


def read_record(path: Path) -> Record | None:
    """The record, or `None` where the file is absent or is not one of ours."""
    try:
        record = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    if not isinstance(record, dict) or record.get("program") != "smre-gpu":
        return None
    parts = {"input": dict, "settings": dict, "output": dict, "results": list}
    return record if all(isinstance(record.get(k), kind) for k, kind in parts.items()) else None


def finished_record(output: Path, request: Record, recipe: Recipe) -> Record | None:
    """The record of an output that already answers `request`, or `None` if there is work to do.

    Raises `InputError` where that work would replace something else.
    """
    record, report = read_record(record_path(output)), report_path(output)
    same = record is not None and _essence(record) == _essence(request)
    if record and same and output.exists():
        same = record["output"].get("sha256") == checksum([output])
        if same and (report.exists() or not recipe.report):
            return record
    # The record is written first, so one of ours with no image is from an interrupted run.
    in_the_way = [output] if record else [output, record_path(output), *[report] * recipe.report]
    existing = [path for path in in_the_way if path.exists()]
    if existing and not same and not recipe.overwrite:
        raise InputError(
            f"{existing[0]} exists and is not from this input with these settings; "
            "add --overwrite or choose another output"
        )
    return None


def _essence(record: Record) -> object:
    settings = {k: v for k, v in record["settings"].items() if k not in _NO_EFFECT_ON_RESULT}
    return record["input"].get("sha256"), record["input"].get("series"), settings
