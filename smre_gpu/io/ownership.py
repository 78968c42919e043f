"""What a file on disk is: the output of which command, or the input of which record."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from smre_gpu.io.files import checksum
from smre_gpu.io.privacy import named_from
from smre_gpu.io.record import Json, our_record, record_path

RESULT = "deconvolve"
"""Results are of one kind, whichever of `deconvolve`, `denoise` and `Result.save` wrote them."""

_MARK = re.compile(rb"smre-gpu \\?\(smre ([a-z]+)\\?\)")
"""A PDF escapes the brackets."""
_ENDS = 65_536
"""Pictures and TIFFs carry their mark within so many bytes of one end."""
_TABLES = (
    ("line", {"file", "series", "distance", "raw_low"}),
    ("line", {"file", "series", "period_nm", "own_fwhm_nm"}),
    ("summary", {"input", "status", "output"}),
)
"""A table has no place for a mark, and is known by its columns."""
_JSON_FORMATS = {"smre-gpu microscope": "calibrate", "smre-gpu bench": "bench"}


@dataclass(frozen=True)
class Owner:
    command: str
    output: Path | None = None
    """The main output that the file goes with, where a record tells."""


@dataclass(frozen=True)
class Mention:
    """A record's word that it was made from a file."""

    record: Path
    path: Path
    is_image: bool = True
    """Otherwise it is a PSF, a background or a microscope."""
    sha256: str | None = None
    """An early record has no path, so it means any file of that name with this checksum."""

    def means(self, path: Path) -> bool:
        if self.sha256 is None:
            return is_same_file(path, self.path)
        return path.name == self.path.name and checksum([path]) == self.sha256


def mark_of(command: str) -> str:
    """It goes where a format names the program that made a file."""
    return f"smre-gpu (smre {command})"


def is_same_file(first: Path, second: Path) -> bool:
    with suppress(OSError, ValueError):
        return first.samefile(second)
    return False


def owner_of(path: Path) -> Owner | None:
    """`None` for a file that is not known to be ours."""
    table = path.with_name(path.stem.rpartition("_")[0] + ".json")
    for described in (record_path(path), table):
        record = our_record(described) or {}
        output = _entry(record, "output", dict)
        names = described.name, output.get("file"), output.get("report")
        own = [*filter(None, names), *_entry(output, "tables", list)]
        if record.get("command") == "measure" and "report" not in output:  # It is an early one.
            own.append(described.with_suffix(".html").name)
        if record and any(is_same_file(path, path.parent / str(name)) for name in own):
            main = path.parent / str(output["file"]) if output.get("file") else None
            return Owner(str(record.get("command", RESULT)), main)
    command = _marked_in(path)
    return None if command is None else Owner(command)


def _marked_in(path: Path) -> str | None:
    with suppress(OSError, ValueError, RecursionError, AttributeError), path.open("rb") as file:
        if path.suffix.lower() == ".json":
            return _JSON_FORMATS.get(str(json.load(file).get("format")))
        start = file.read(_ENDS)
        if path.suffix.lower() == ".csv":
            heads = set(re.split(r"[,;]", start.decode("utf-8-sig", "replace").split("\n")[0]))
            return next((command for command, own in _TABLES if own <= heads), None)
        file.seek(max(path.stat().st_size - _ENDS, 0))
        if found := _MARK.search(start) or _MARK.search(file.read()):
            return found[1].decode()
    return None


def mentions_in(folder: Path, around: bool) -> Iterator[Mention]:
    """Of the records in a folder, and with `around` those of its parent, children and siblings."""
    patterns = ["*.json", *(["*/*.json", "../*.json", "../*/*.json"] if around else [])]
    for described in (path for pattern in patterns for path in folder.glob(pattern)):
        record = our_record(described) or {}
        for key in ("source", "uses"):
            for name in _entry(record, key, list):
                yield Mention(described, named_from(described.parent, name), key == "source")
        images = _entry(record, "images", list) or [record]
        for image in images if "source" not in record else ():
            stated = _entry(image, "input", dict)
            if stated.get("file") and stated.get("sha256"):
                yield Mention(described, Path(str(stated["file"])), sha256=str(stated["sha256"]))


def _entry(record: Json, key: str, kind: type) -> Any:
    """A damaged record still protects what it can."""
    value = record.get(key) if isinstance(record, dict) else None
    return value if isinstance(value, kind) else kind()
