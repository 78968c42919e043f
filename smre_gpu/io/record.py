"""The JSON record that stands beside each result."""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from smre_gpu.calibration.psf.reader import checksum as reader_checksum
from smre_gpu.core.arrays import Box, Shape
from smre_gpu.core.errors import InputError
from smre_gpu.core.notes import Note
from smre_gpu.core.recording import Recording, whole_box
from smre_gpu.core.request import FILE_HANDLING, Request
from smre_gpu.io.files import states_of
from smre_gpu.io.privacy import named_from, path_from, without_home
from smre_gpu.io.pyramid import is_zarr_name
from smre_gpu.priors.learned.weights import checksum as prior_checksum
from smre_gpu.version import __version__

FORMAT_VERSION = 1

Record = dict[str, Any]

_NO_EFFECT_ON_RESULT = ("device", "memory", *FILE_HANDLING)
_ADDED_SETTINGS: Record = {
    "correct": [],
    "output_type": "float32",
    "crop": None,
    "time": None,
    "across_time": False,
    "as_channels": False,
    "sum_frames": False,
    "smoothing": 1.0,
    "microscope": None,
}
"""What the releases did that wrote no such entry."""
_FIRST_DEFAULT = {"name": "steered", "keep_total": True, "level": None}
_LARGEST_RECORD = 2**28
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


def files_checksum(files: Sequence[Path], run: int | None = None) -> str:
    """It is kept while the files stay as they are. A folder does not show changes to the files in
    it, so its checksum is kept only for the `run` of that number."""
    paths = tuple(sorted(file.absolute() for file in files))
    if any(path.is_dir() for path in paths):
        return checksum(paths) if run is None else _checksum_of(paths, run)
    # A copy can keep the size and the time of writing, but not that of the last change.
    return _checksum_of(paths, (states_of(paths), *(path.stat().st_ctime_ns for path in paths)))


def input_checksum(
    files: Sequence[Path], recording: Recording, request: Request, run: int | None = None
) -> str:
    """That of the files. For an array, or a part of a file, it is that of the pixels alone."""
    if files and not request.part:
        return files_checksum(files, run)
    return _pixels_checksum(request.part.of_recording(recording))


def _pixels_checksum(image: Recording) -> str:
    digest = hashlib.sha256()
    for time, channel in np.ndindex(image.count("T"), image.count("C")):
        for plane in _planes(image.volume_shape):
            digest.update(np.ascontiguousarray(image.volume(time, channel, plane)).data)
    return digest.hexdigest()


def _fingerprint(described: Record, whole: bool, recording: Recording, request: Request) -> str:
    """Of all in the input that decides a result. A `whole` file's checksum covers that already.

    The noise, the PSF and the bleaching are found from all time points, whichever are restored.
    """
    if whole:
        return str(described["sha256"])
    facts = {key: value for key, value in described.items() if key != "file"}
    names = [recording.channel_name(k) for k in range(recording.count("C"))]
    frames = request.part.time and _pixels_checksum(request.part.field_of(recording))
    everything = json.dumps([facts, names, recording.lossy, frames], sort_keys=True)
    return hashlib.sha256(everything.encode()).hexdigest()


def _planes(shape: Shape) -> list[Box]:
    box = whole_box(shape)
    return [(slice(z, z + 1), *box[1:]) for z in range(shape[0])] if len(shape) == 3 else [box]


@lru_cache(maxsize=512)
def _checksum_of(paths: tuple[Path, ...], states: object) -> str:
    """A file with many series is read once, for as long as it stays as it is."""
    return checksum(paths)


def describe_input(name: str, sha256: str, number: int, recording: Recording) -> Record:
    optics = [own.known() for own in recording.optics] if any(recording.optics) else []
    return {
        "file": name,
        "sha256": sha256,
        "series": number,
        "name": recording.name,
        "axes": recording.axes,
        "shape": list(recording.shape),
        "voxel_size_um": dict(recording.spacing),
        "interval_s": recording.interval,
        "position_um": dict(recording.position),
        "optics": optics,
    }


def describe_request(described: Record, recording: Recording, request: Request) -> Record:
    """The part of a record that is known before the work, for the input that is `described`."""
    whole = bool(described["file"]) and not request.part
    return {
        "format_version": FORMAT_VERSION,
        "program": "smre-gpu",
        "version": __version__,
        "networks": networks(),
        "input": described,
        "fingerprint": _fingerprint(described, whole, recording, request),
        "settings": request.to_json(),
    }


def networks() -> dict[str, str]:
    """The SHA-256 of each one's weights."""
    return {"prior": prior_checksum(), "psf_reader": reader_checksum()}


def is_of_this_algorithm(record: Record) -> bool:
    drawn = (result.get("weights") in (None, prior_checksum()) for result in record["results"])
    return (record.get("version"), record.get("networks")) == (__version__, networks()) and all(
        drawn
    )


def describe_files(output: Path, sources: Sequence[Path], request: Request) -> Record:
    """Where the files that it was made from lie, as seen from the output."""
    named = {"source": sources, "uses": request.files}
    return {
        key: [path_from(output.parent, path) for path in dict.fromkeys(paths)]
        for key, paths in named.items()
    }


def sources_of(record: Record, output: Path) -> list[Path]:
    """Where the input lay when the output was made."""
    stated = record.get("source")
    names = stated if isinstance(stated, list) else ()
    return [Path(os.path.normpath(named_from(output.parent.resolve(), name))) for name in names]


def as_json(record: Record) -> bytes:
    return (json.dumps(_without_home(record), indent=2) + "\n").encode()


def _without_home(value: Any) -> Any:
    """Errors and notes name files as the user did."""
    if isinstance(value, dict):
        # These two lead from the record's folder, and only look like paths that were typed.
        return {
            k: own if k in ("source", "uses") else _without_home(own) for k, own in value.items()
        }
    if isinstance(value, list | tuple):
        return list(map(_without_home, value))
    return without_home(value) if isinstance(value, str) else value


def our_record(path: Path) -> Record | None:
    """As it is, even if it cannot be relied on. Other programs' files can be large."""
    try:
        if path.stat().st_size > _LARGEST_RECORD:
            return None
        record = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) and record.get("program") == "smre-gpu" else None


def is_result(path: Path) -> bool:
    """Whether a record beside it claims it, even one that cannot be read whole."""
    output = (our_record(record_path(path)) or {}).get("output")
    return isinstance(output, dict) and output.get("file") == path.name


def read_record(path: Path) -> Record | None:
    """The record, or `None` where the file is absent or is not one of ours.

    Raises `InputError` for one of ours that cannot be relied on.
    """
    if (record := our_record(path)) is None:
        return None
    version = record.get("format_version")
    if type(version) is int and version > FORMAT_VERSION:
        raise InputError(f"{path} has format_version {version}, from a newer smre-gpu; upgrade")
    parts_fit = all(isinstance(record.get(key), kind) for key, kind in _PARTS.items())
    if not (
        parts_fit
        and version == FORMAT_VERSION
        and _can_be_listed(record)
        and record["results"]
        and all(map(_is_whole, record["results"]))
    ):
        raise InputError(f"{path} was edited or is damaged")
    return record


def _can_be_listed(record: Record) -> bool:
    """What a folder's summary reads of its settings and its input."""
    psfs, sizes = record["settings"].get("psf") or [], record["input"].get("voxel_size_um") or {}
    return (
        isinstance(psfs, list)
        and all(isinstance(psf, dict) for psf in psfs)
        and isinstance(sizes, dict)
        and all(isinstance(size, int | float) and 0 < size < 1e6 for size in sizes.values())
    )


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


def finished_record(output: Path, wanted: Record, request: Request) -> Record | None:
    """The record of an output that already answers `wanted`, or `None` if there is work to do.

    Raises `InputError` where that work would replace something else.
    """
    try:
        record, report = read_record(record_path(output)), report_path(output)
    except InputError as error:
        if request.overwrite:
            return None
        raise InputError(
            f"{error}; add --overwrite to replace it and its image, or choose another output"
        ) from error
    same = False
    if record and _has_the_settings(record, wanted, request):
        current = _has_the_input(record, wanted)
        # A watch follows a file that changes, so it may replace what it made of it before.
        same = current or (
            request.watch and sources_of(record, output) == sources_of(wanted, output)
        )
        same = same and not (output.exists() and was_edited(output, record))
        complete = output.exists() and (report.exists() or not request.report)
        if current and same and complete and not request.redo:
            return record
    # The image takes its name last, so a record of ours with no image is from an interrupted run.
    in_the_way = (
        [output] if record else [output, record_path(output), *([report] if request.report else [])]
    )
    existing = [path for path in in_the_way if path.exists()]
    if existing and not same and not request.overwrite:
        raise InputError(
            f"{existing[0]} exists and is not from this input with these settings; "
            "add --overwrite or choose another output"
        )
    return None


def was_edited(output: Path, record: Record) -> bool:
    return bool(record["output"].get("sha256") != checksum([output]))


def goes_by_name(described: Record) -> bool:
    """Where a `.lif` has series of one name, an earlier record's number may mean another."""
    name = str(described.get("name") or "0")
    return str(described.get("file")).lower().endswith(".lif") and not name.isdecimal()


def _has_the_input(record: Record, wanted: Record) -> bool:
    keys = ["sha256", "series", "axes", "shape"]
    keys += ["name"] if goes_by_name(record["input"]) else []
    if "fingerprint" not in record and wanted["fingerprint"] != wanted["input"]["sha256"]:
        keys.append("voxel_size_um")  # An earlier record of a part tells no more than this.
    same = all(record["input"].get(key) == wanted["input"][key] for key in keys)
    return same and record.get("fingerprint") in (None, wanted["fingerprint"])


def _has_the_settings(record: Record, wanted: Record, request: Request) -> bool:
    stored, asked = _ADDED_SETTINGS | record["settings"], wanted["settings"]
    ignored = set(_NO_EFFECT_ON_RESULT)
    from_1_0 = "correct" not in record["settings"]
    if from_1_0 and stored.get("regularizer") == _FIRST_DEFAULT and not request.names_regularizer:
        ignored.add("regularizer")
    if "crop" not in record["settings"]:  # It is from 1.1 or earlier.
        if _channels_were_swapped(wanted, request):
            return False
        earlier = [
            b | {"profile": "mixed"} if b.get("profile") == "auto" else b for b in asked["psf"]
        ]
        asked = asked | {"psf": earlier}
    return all(stored.get(key) == asked.get(key) for key in {*stored, *asked} - ignored)


def _channels_were_swapped(wanted: Record, request: Request) -> bool:
    """Given all channels out of order, releases up to 1.1 gave each another's PSF or background."""
    sizes = dict(zip(wanted["input"]["axes"], wanted["input"]["shape"], strict=True))
    order = list(dict.fromkeys(request.channels))
    return any(
        len(given) == len(order) == sizes.get("C")
        and any(given[place] != given[channel] for place, channel in enumerate(order))
        for given in (request.psf, request.background)
    )


def notes_of(result: Mapping[str, Any]) -> list[Note]:
    """Those of one of a record's results. An older record tells only which are warnings."""
    texts, coded, warnings = result["notes"], result.get("note_codes"), result.get("warnings", ())
    with suppress(TypeError, KeyError, ValueError):
        pairs = zip(texts, coded, strict=True)  # type: ignore[arg-type]
        return [Note(str(own["code"]), text, own["severity"]) for text, own in pairs]
    return [Note("other", text, "warning" if text in warnings else "note") for text in texts]
