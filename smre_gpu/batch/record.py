"""The JSON record that stands beside each result."""

import dataclasses
import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from smre_gpu import __version__
from smre_gpu.batch.recipe import Recipe, plain
from smre_gpu.errors import InputError
from smre_gpu.io.pyramid import is_zarr_name
from smre_gpu.io.series import Series
from smre_gpu.restore.result import Result

FORMAT_VERSION = 1

Record = dict[str, Any]

_ARRAYS = ("image", "fitted", "history", "psf", "background")
_NO_EFFECT_ON_RESULT = ("device", "memory")
_ADDED_SETTINGS = {"correct": [], "output_type": "float32"}
"""What version 1.0, which wrote none of these, did."""
_FIRST_DEFAULT = {"name": "steered", "keep_total": True, "level": None}
_NONE = type(None)
_PARTS = {"format_version": int, "input": dict, "settings": dict, "output": dict, "results": list}
_RESULT_FIELDS: dict[str, Any] = {
    "channel": int,
    "time": int,
    "converged": bool,
    "consistent": bool,
    "stop_reason": str,
    "validity": str,
    "notes": list,
    "diagnosis": dict | _NONE,
}


def _beside(output: Path, suffix: str) -> Path:
    return (
        output.with_name(output.name + suffix)
        if is_zarr_name(output)
        else output.with_suffix(suffix)
    )


def record_path(output: Path) -> Path:
    return _beside(output, ".json")


def report_path(output: Path) -> Path:
    return _beside(output, ".html")


def checksum(paths: Sequence[Path]) -> str:
    """SHA-256 of the files' bytes, one file after the other; of a folder, its files by name."""
    digest = hashlib.sha256()
    for path in paths:
        inside = (
            sorted((p for p in path.rglob("*") if p.is_file()), key=Path.as_posix)
            if path.is_dir()
            else [path]
        )
        for name in inside:
            digest.update(name.relative_to(path).as_posix().encode() * path.is_dir())
            with name.open("rb") as file:
                while block := file.read(2**20):
                    digest.update(block)
    return digest.hexdigest()


def describe_request(name: str, sha256: str, number: int, series: Series, recipe: Recipe) -> Record:
    """The part of a record that is known before the work."""
    return {
        "format_version": FORMAT_VERSION,
        "program": "smre-gpu",
        "version": __version__,
        "input": {
            "file": name,
            "sha256": sha256,
            "series": number,
            "name": series.name,
            "axes": series.axes,
            "shape": list(series.shape),
            "voxel_size_um": dict(series.spacing),
            "interval_s": series.interval,
            "position_um": dict(series.position),
        },
        "settings": recipe.describe(),
    }


def describe_result(result: Result, time: int, channel: int) -> Record:
    names = (field.name for field in dataclasses.fields(result) if field.name not in _ARRAYS)
    background = None if np.ndim(result.background) else result.background
    described = {name: plain(getattr(result, name)) for name in (*names, "warnings")}
    return {"channel": channel, "time": time} | described | {"background": background}


def _ours(path: Path) -> Record | None:
    try:
        record = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) and record.get("program") == "smre-gpu" else None


def is_result(path: Path) -> bool:
    """Whether a record beside it claims it, even one that cannot be read whole."""
    output = (_ours(record_path(path)) or {}).get("output")
    return isinstance(output, dict) and output.get("file") == path.name


def read_record(path: Path) -> Record | None:
    """The record, or `None` where the file is absent or is not one of ours.

    Raises `InputError` for one of ours that cannot be relied on.
    """
    if (record := _ours(path)) is None:
        return None
    version = record.get("format_version")
    if type(version) is int and version > FORMAT_VERSION:
        raise InputError(f"{path} has format_version {version}, from a newer smre-gpu; upgrade")
    parts_fit = all(isinstance(record.get(key), kind) for key, kind in _PARTS.items())
    if not (
        parts_fit
        and version == FORMAT_VERSION
        and record["results"]
        and all(map(_is_whole, record["results"]))
    ):
        raise InputError(f"{path} was edited or is damaged")
    return record


def _is_whole(result: Any) -> bool:
    if not (
        isinstance(result, dict)
        and all(k in result and isinstance(result[k], t) for k, t in _RESULT_FIELDS.items())
    ):
        return False
    diagnosis, warnings, widths = (
        result["diagnosis"] or {"cause": "", "advice": ""},
        result.get("warnings", []),
        result.get("fwhm") or [],
    )
    if not (isinstance(warnings, list) and isinstance(widths, list)):
        return False
    texts = *result["notes"], *warnings, diagnosis.get("cause"), diagnosis.get("advice")
    return all(isinstance(text, str) for text in texts) and all(
        isinstance(w, float) and 0 < w < 1e3 for w in widths
    )


def finished_record(output: Path, request: Record, recipe: Recipe) -> Record | None:
    """The record of an output that already answers `request`, or `None` if there is work to do.

    Raises `InputError` where that work would replace something else.
    """
    try:
        record, report = read_record(record_path(output)), report_path(output)
    except InputError as error:
        if recipe.overwrite:
            return None
        raise InputError(
            f"{error}; add --overwrite to replace it and its image, or choose another output"
        ) from error
    same = record is not None and _answers(record, request, recipe)
    if record and same and output.exists():
        same = record["output"].get("sha256") == checksum([output])
        if same and (report.exists() or not recipe.report) and not recipe.redo:
            return record
    # The image takes its name last, so a record of ours with no image is from an interrupted run.
    in_the_way = [output] if record else [output, record_path(output), *[report] * recipe.report]
    existing = [path for path in in_the_way if path.exists()]
    if existing and not same and not recipe.overwrite:
        raise InputError(
            f"{existing[0]} exists and is not from this input with these settings; "
            "add --overwrite or choose another output"
        )
    return None


def _answers(record: Record, request: Record, recipe: Recipe) -> bool:
    stored, asked = _ADDED_SETTINGS | record["settings"], request["settings"]
    earlier_default = (
        "correct" not in record["settings"] and stored.get("regularizer") == _FIRST_DEFAULT
    )
    ignored = (
        *_NO_EFFECT_ON_RESULT,
        *["regularizer"] * (earlier_default and not recipe.names_regularizer),
    )
    same_input = all(
        record["input"].get(key) == request["input"][key]
        for key in ("sha256", "series", "axes", "shape")
    )
    return same_input and all(
        stored.get(key) == asked.get(key) for key in {*stored, *asked} - {*ignored}
    )
