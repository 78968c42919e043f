"""The Image Cytometry Standard, which Huygens writes: a text header, and pixels in one run.

Version 1 keeps the pixels in an `.ids` file, and version 2 after the header. The one library for it
is a whole image-processing suite that reads compressed files only whole.
"""

import math
import re
from codecs import BOM_UTF8
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from smre_gpu.core import limits
from smre_gpu.core.errors import InputError
from smre_gpu.core.lengths import seconds
from smre_gpu.core.recording import Recording
from smre_gpu.io.entries import Contents, in_micrometres, known
from smre_gpu.io.formats import optics
from smre_gpu.io.formats.streams import BEST_DEFLATION, TRUNCATED, Inflated, in_one_run, stored

_AXES = {"x": "X", "y": "Y", "z": "Z", "t": "T", "time": "T"}
_AXES |= dict.fromkeys(("p", "probe", "c", "ch", "channel"), "C")
_LONGEST_HEADER = 2**22

Header = dict[tuple[str, ...], list[str]]


def read(path: Path, stack: ExitStack) -> Contents:
    if path.suffix.lower() == ".ids":
        path = _beside(path, (".ics", ".ICS"), "its header")
    with path.open("rb") as file:
        header, end = _parse(file.read(_LONGEST_HEADER))
    _, *order = header["layout", "order"]
    bits, *sizes = map(int, header["layout", "sizes"])
    compression = header.get(("representation", "compression"), ["uncompressed"])[0]
    if compression not in ("uncompressed", "gzip"):
        raise InputError(f"its compression, {compression}, is obsolete; save it with gzip or none")
    data, start = _pixels(path, header, end)
    dtype, deflated = _dtype(header, bits), compression == "gzip" or data.suffix.lower() == ".gz"
    total = math.prod(sizes) * dtype.itemsize
    if (
        len(order) != len(sizes)
        or min(sizes) < 1
        or total > (data.stat().st_size - start) * (BEST_DEFLATION if deflated else 1)
    ):
        raise InputError(TRUNCATED)
    pixels = stack.enter_context(data.open("rb"))
    axes = "".join(_AXES.get(name.lower(), "?") for name in order)
    scales, units, origins = (
        dict(zip(axes, header.get(("parameter", name), [""])[1:], strict=False))
        for name in ("scale", "units", "origin")
    )
    starts = in_micrometres(dict.fromkeys(axes) | origins, units)
    shape = tuple(reversed(sizes))
    source = Inflated(stored(pixels, start), total) if deflated else stored(pixels, start)
    series = Recording(
        "",
        in_one_run(axes[::-1], shape, dtype, source),
        axes[::-1],
        known(in_micrometres(scales, units)),
        seconds(scales.get("T"), units.get("T")),
        optics=optics.of_ics(
            header.get(("sensor", "type"), []),
            {key[2]: values for key, values in header.items() if len(key) == 3},
            min(dict(zip(axes, sizes, strict=True)).get("C", 1), limits.CHANNELS),
        ),
        position=starts if any(starts.values()) else {},
    )
    return Contents([series], files=list(dict.fromkeys([path, data])))


def _parse(text: bytes) -> tuple[Header, int]:
    """The fields by their two keys, and where the header ends. It starts with two separators."""
    if b"ics_version" not in text[:32]:
        raise ValueError("it does not begin as an ICS header does")
    first = len(BOM_UTF8) * text.startswith(BOM_UTF8)
    separator, rest = chr(text[first]), text[first + 1 : first + 32]
    header, newline = {}, b"\n" if re.match(rb" *\r?\n", rest) else rest[:1]
    position = text.index(newline, first + 1) + 1
    while position < len(text):
        stop = len(text) if (found := text.find(newline, position)) < 0 else found
        line, position = _decoded(text[position:stop]).rstrip(f"{separator} \r"), stop + 1
        fields = [field.strip() for field in line.split(separator)]
        if fields[0] == "end":
            break
        keys = 3 if fields[:2] == ["sensor", "s_params"] else 2
        header[tuple(fields[:keys])] = fields[keys:]
    for name in ("order", "sizes"):
        if ("layout", name) not in header:
            raise ValueError(f"its header has no line for the layout's {name}")
    return header, position


def _decoded(line: bytes) -> str:
    """The standard names no encoding, and writers spell a micro sign in either of these."""
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("latin-1")


def _pixels(path: Path, header: Header, end: int) -> tuple[Path, int]:
    if source := header.get(("source", "file")):
        name = source[0].replace("\\", "/").rpartition("/")[2]
        offset = int(header.get(("source", "offset"), ["0"])[0])
        return _beside(path.with_name(name), (Path(name).suffix,), "its pixels"), offset
    if ("ics_version", "1.0") not in header:
        return path, end
    data = _beside(path, (".ids", ".IDS", ".ids.gz", ".ids.Z"), "its pixels")
    if data.suffix == ".Z":
        raise InputError(f"its pixels are packed with Unix compress; run gzip -d on {data.name}")
    return data, 0


def _beside(path: Path, suffixes: tuple[str, ...], what: str) -> Path:
    candidates = [path.with_name(path.stem + suffix) for suffix in suffixes]
    for candidate in candidates:
        if candidate.is_file():
            return candidate
    raise InputError(f"the file with {what}, {candidates[0].name}, is missing; put it beside it")


def _dtype(header: Header, bits: int) -> np.dtype[np.generic]:
    form = header.get(("representation", "format"), ["integer"])[0]
    sign = header.get(("representation", "sign"), ["unsigned"])[0]
    kind = {"real": "f", "complex": "c"}.get(form, "i" if sign == "signed" else "u")
    order = [int(k) for k in header.get(("representation", "byte_order"), ["1"])]
    if order not in (sorted(order), sorted(order, reverse=True)) and kind != "c":
        raise InputError(
            f"its byte order, {order}, is neither little- nor big-endian; save it again"
        )
    return np.dtype(f"{'<' if order == sorted(order) else '>'}{kind}{bits // 8}")
