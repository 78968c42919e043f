"""Abberior's `.obf` and `.msr`.

The libraries at hand refuse a whole file for one curve or one unfinished stack, and read a stack
only whole. The layout is that of the Imspector manual's "The OBF file format".
"""

import math
import os
import re
import struct
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from smre_gpu.core import limits
from smre_gpu.core.errors import InputError
from smre_gpu.core.notes import detail
from smre_gpu.core.optics import Optics
from smre_gpu.core.recording import SPACE, Recording
from smre_gpu.io.arrivals import with_arrivals
from smre_gpu.io.entries import Contents, as_far_as_written, known
from smre_gpu.io.fields import path_and_name
from smre_gpu.io.formats import imspector, optics
from smre_gpu.io.formats.streams import BEST_DEFLATION, TRUNCATED, Inflated, chunked, in_one_run

_TYPES = {1: "u1", 2: "i1", 4: "u2", 8: "i2", 16: "u4", 32: "i4", 64: "f4", 128: "f8"}
_TYPES |= {0x1000: "u8", 0x2000: "i8"}
_PERIODS = 1, 2000
"""In nanoseconds. A histogram of another length is in some other unit."""
_DIMENSIONS = 15
_AUXILIARY = re.compile(
    r"(rescue|dymin)[ _-]?(info|map|probe|decision)|(?<![a-z])mask(?![a-z])|dwell|overview|preview",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class _Unit:
    metres: bool = False
    seconds: bool = False
    factor: float = 1.0


@dataclass(frozen=True)
class _Footer:
    labels: list[str]
    units: list[_Unit]
    """The first is the unit of the values, and one for each dimension follows."""
    written: int
    irregular: bool
    """It has a table of positions."""
    tags: tuple[int, int] = 0, 0
    """Where its dictionary of tags begins, and how long that is."""
    chunks: tuple[tuple[int, int], ...] = ((0, 0),)
    """Stacks that are written at the same time take turns in the file."""


def read(path: Path, stack: ExitStack) -> Contents:
    entries = list(_entries(stack.enter_context(path.open("rb"))))
    series = [entry for entry in entries if isinstance(entry, Recording)]
    if any(len(s.space) > 1 and not s.auxiliary and not _is_auxiliary(s) for s in series):
        why = "its name marks it as a mask, a map of dwell times or an overview"
        series = [
            replace(s, auxiliary=s.auxiliary or why) if _is_auxiliary(s) else s for s in series
        ]
    notes = [detail("passed over", entry) for entry in entries if isinstance(entry, str)]
    return Contents([_with_detector(s, series) for s in series], notes, [path])


def _is_auxiliary(series: Recording) -> bool:
    """Lightbox files every image under the overview in which it was picked."""
    return bool(_AUXILIARY.search(path_and_name(series.name)[1]))


def _take(file: BinaryIO, layout: str) -> tuple[Any, ...]:
    size = struct.calcsize(f"<{layout}")
    if file.tell() + size > os.fstat(file.fileno()).st_size:
        raise InputError(TRUNCATED)
    return struct.unpack(f"<{layout}", file.read(size))


def _text(file: BinaryIO, length: int) -> str:
    return str(_take(file, f"{length}s")[0].decode("utf-8", "replace"))


def _stack_positions(file: BinaryIO) -> list[int]:
    """The whole chain is walked first, so that too long a one is refused at once."""
    magic, _, position = _take(file, "10sLQ")
    if magic != b"OMAS_BF\n\xff\xff":
        raise ValueError("it does not begin as an OBF file does")
    positions: dict[int, None] = {}
    while position:
        file.seek(min(position, 2**62))
        magic, rank, following = _take(file, f"16s4xL{20 * _DIMENSIONS + 36}xQ")
        if magic != b"OMAS_BF_STACK\n\xff\xff" or rank > _DIMENSIONS or position in positions:
            raise InputError(TRUNCATED)
        positions[position], position = None, following
        limits.require_series_within(len(positions))
    return list(positions)


def _entries(file: BinaryIO) -> Iterator[Recording | str]:
    for position in _stack_positions(file):
        file.seek(position)
        _, version, rank = _take(file, "16sLL")
        sizes, lengths, offsets = (_take(file, f"{_DIMENSIONS}{kind}")[:rank] for kind in "Ldd")
        kind, compressed, _, name_length, description_length, _, data_length, _ = _take(
            file, "5L3Q"
        )
        name = _text(file, name_length)
        start = file.tell() + description_length
        footer = _footer(file, start + data_length, version, sizes)
        if kind not in _TYPES:
            yield f"{name} was passed over: it holds no intensities"
        elif footer.irregular:
            yield f"{name} was passed over: it is a curve, or is not sampled evenly"
        else:
            dtype = np.dtype("<" + _TYPES[kind])
            written = min(footer.written or math.prod(sizes), math.prod(sizes))
            # Chunks may lie past the footer, up to which alone the header's length counts.
            room = os.fstat(file.fileno()).st_size if len(footer.chunks) > 1 else data_length
            if written * dtype.itemsize > room * (BEST_DEFLATION if compressed else 1):
                raise InputError(TRUNCATED)
            source = chunked(file, start, footer.chunks)
            source = Inflated(source, written * dtype.itemsize) if compressed else source
            entry = _series(name, sizes, lengths, offsets, footer, dtype, source)
            if "H" in entry.axes and 0 not in entry.shape:
                step = 1e9 * footer.units[1].factor * lengths[0] / sizes[0]
                step = step if _PERIODS[0] < step * sizes[0] < _PERIODS[1] else None
                entry, written = with_arrivals(entry, "H", step), written // entry.count("H")
            later = optics.Deferred(partial(_optics, file, *footer.tags, name))
            yield as_far_as_written(replace(entry, optics=later), written)


def _footer(file: BinaryIO, start: int, version: int, sizes: Any) -> _Footer:
    rank = len(sizes)
    file.seek(min(start, 2**62))
    if version == 0:
        _take(file, "0s")
        return _Footer([""] * rank, [_Unit()] + [_Unit(metres=True)] * rank, 0, False)
    size, *tables, described = _take(file, f"{2 * _DIMENSIONS + 2}L")
    units, written, chunks = [_Unit()] * (_DIMENSIONS + 1), 0, 0
    flushes = tagged = 0
    if version >= 2:
        fields = (_take(file, "18ld") for _ in range(_DIMENSIONS + 1))
        units = [_Unit(f[0] == 1, f[4] == 1, f[18] or 1.0) for f in fields]
    if version >= 4:
        flushes, _, tagged = _take(file, "3Q")
    if version >= 6:
        *_, written, chunks = _take(file, "QL3Q")
    file.seek(start + size)
    labels = [_text(file, _take(file, "L")[0]) for _ in range(rank)]
    if any(tables[:rank]):
        return _Footer(labels, units, written, True)
    for _ in range(sum(n for n, named in zip(sizes, tables[_DIMENSIONS:], strict=False) if named)):
        _text(file, _take(file, "L")[0])  # The label of a column.
    tags = file.tell() + described + 8 * flushes, tagged
    file.seek(min(sum(tags), 2**62))
    positions = (0, 0), *(_take(file, "2Q") for _ in range(chunks))
    if any(later[0] < earlier[0] for earlier, later in pairwise(positions)):
        raise InputError(TRUNCATED)
    return _Footer(labels, units, written, False, tags, positions)


def _optics(file: BinaryIO, start: int, length: int, name: str) -> tuple[Optics, ...]:
    """From its dictionary of tags. Damage here loses only the optics."""
    file.seek(min(start, 2**62))
    with suppress(InputError):
        while file.tell() + 4 < start + length and (key := _text(file, _take(file, "L")[0])):
            value = _text(file, _take(file, "L")[0])
            if key == "imspector":
                return imspector.optics_of(value, name)
    return ()


def _series(
    name: str,
    sizes: Any,
    lengths: Any,
    offsets: Any,
    footer: _Footer,
    dtype: np.dtype[Any],
    source: Any,
) -> Recording:
    used = [k for k in reversed(range(len(sizes))) if sizes[k] != 1]
    # A lifetime stack has its bins of arrival time before all other axes.
    timed = len(used) > 2 and used[-1] == 0 and footer.labels[0].startswith("SPCM")
    axes = "".join(
        axis_of(footer.labels[k], footer.units[k + 1].metres, k - timed) if k >= timed else "H"
        for k in used
    )
    steps, starts = {}, {}
    for axis, k in zip(axes, used, strict=True):
        factor = footer.units[k + 1].factor
        steps[axis] = factor * lengths[k] / max(sizes[k], 1)
        if axis in SPACE:
            starts[axis] = 1e6 * factor * offsets[k]
    shape = tuple(sizes[k] for k in used)
    plainly_labelled = all(
        re.fullmatch(r"(.*\s)?([XYZT]|TIME)\s*|\s*", footer.labels[k].upper()) for k in used
    )
    return Recording(
        name,
        in_one_run(axes, shape, dtype, source),
        axes,
        known({axis: 1e6 * steps.get(axis, 0) for axis in SPACE}),
        steps.get("T") or None,
        position=starts if any(starts.values()) else {},
        auxiliary="it holds times, not intensities" if footer.units[0].seconds else "",
        appended=not plainly_labelled or len(footer.chunks) > 1,
    )


def axis_of(label: str, in_metres: bool, dimension: int) -> str:
    """Labels are like `ExpControl X` or `x [m]`. An axis in seconds that is not T is a lifetime."""
    words = re.sub(r"\s*(\[[^]]*]|\([^,)]*\))\s*$", "", label).upper().replace("_", " ").split()
    last = words[-1] if words else ""
    if last in ("X", "Y", "Z", "T", "TIME") and not {"TCSPC", "FLIM"} & set(words):
        return last[0]
    return "XYZ"[dimension] if in_metres and dimension < 3 and not words else "?"


def _with_detector(entry: Recording, everything: list[Recording]) -> Recording:
    """Each detector of one measurement is a stack of its own, named like `Ch1 {3}`."""

    def measurement(series: Recording) -> str:
        return "".join(re.findall(r"\{\d+\}", series.name))

    folder = path_and_name(entry.name)[0]
    alike = [
        s
        for s in everything
        if (s.axes, s.shape) == (entry.axes, entry.shape)
        and not s.auxiliary
        and path_and_name(s.name)[0] == folder
    ]
    same = [s for s in alike if measurement(s) == measurement(entry)]
    group = same if len(same) > 1 else alike
    positions = [k for k, series in enumerate(group) if series is entry]
    return replace(entry, detector=(positions[0], len(group))) if positions else entry
