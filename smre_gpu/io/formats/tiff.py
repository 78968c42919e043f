"""ImageJ, OME, LSM and plain TIFF."""

import itertools
import math
import re
import struct
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from smre_gpu.core import limits
from smre_gpu.core.arrays import Array, Box, Shape
from smre_gpu.core.errors import InputError
from smre_gpu.core.lengths import length, micrometres_per, number, seconds
from smre_gpu.core.notes import RESTORED, RESTORED_LINE, Note, caution
from smre_gpu.core.optics import optics_in_lines
from smre_gpu.core.recording import SPACE, Pixels, Recording
from smre_gpu.io.arrivals import with_arrivals
from smre_gpu.io.entries import (
    CHANNELS_LAST,
    Contents,
    as_far_as_written,
    has_channels_last,
    in_frames,
    known,
)
from smre_gpu.io.formats import optics
from smre_gpu.io.formats.ome import Ome, find_member

_SIGN_OFFSET = 32768
_LOSSY = ("JPEG", "OJPEG", "ALT_JPEG", "JPEG_LOSSY", "JPEG_2000_LOSSY")
_BEST_COMPRESSION = 50_000
_DAMAGED = "the file is truncated or damaged ({}); copy or export it again"
_TAG_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}
_PRINT_PIXEL = 20.0
"""A resolution tag with larger pixels, in micrometres, is about printing: 72 dpi and the like."""
_NAMES_THE_IMAGE = re.compile(
    r"^\w+:\d+/\d+\b|^C\d+-|\.(tiff?|lif|czi|lsm|nd2|msr|obf|oi[bfr]|ics|ims|png)\b", re.IGNORECASE
)
"""Such labels differ from file to file. Bio-Formats writes `c:1/2 - Series004`, and ImageJ labels
the planes that it joins with the titles of their windows, such as `C1-cell` or `cell.tif`."""


def read(path: Path, stack: ExitStack) -> Contents:
    tiff = stack.enter_context(tifffile.TiffFile(path))
    _require_whole_chain(tiff)
    _require_few_series(tiff)
    tiff, ome, files, notes = _with_its_set(tiff, path, stack)
    promised = (tiff.imagej_metadata or {}).get("images", 1)
    if tiff.is_imagej and tiff.series[0].kind != "imagej" and len(tiff.pages) < promised:
        raise InputError(_DAMAGED.format(f"{promised} planes are promised"))
    described = f"{(tiff.imagej_metadata or {}).get('Info')} {tiff.ome_metadata}"
    notes += (RESTORED,) * (RESTORED_LINE in described)
    contents = Contents(files=files, planes_apart=_written_plane_by_plane(tiff))
    for index, series in enumerate(tiff.series):
        if index and _is_thumbnail(series, tiff.series[0]):
            text = f"entry {index} was passed over: it is a thumbnail"
            contents.passed_over.append(Note("passed over", text))
            continue
        written = _require_data(series)
        entry = Recording(
            series.name or "",
            _pixels(series),
            series.axes,
            notes=(*notes, *ome.notes(index)),
            lossy=getattr(series.keyframe.compression, "name", "") in _LOSSY,
            **_description(tiff, series, ome, index),
        )
        entry = as_far_as_written(entry, written)
        entry = _of_an_array(entry) if series.kind == "shaped" else entry
        bins = ome.lifetime_axis(index) or "H"
        if bins in entry.axes and 0 not in entry.shape:
            entry = replace(with_arrivals(entry, bins, ome.lifetime_step()), appended=bins == "H")
        contents.series.append(_without_sign_offset(entry, tiff.imagej_metadata or {}))
    return contents


def _of_an_array(entry: Recording) -> Recording:
    """Given a bare array, tifffile goes by its shape alone, and stores 3 or 4 planes as RGB."""
    if entry.axes == "QYX" and has_channels_last(entry.shape):
        return replace(entry, axes="YXC").noted(CHANNELS_LAST)
    if not entry.axes.endswith("SYX"):
        return entry
    channels, planes = (entry.axes.replace("Q", "T").replace("S", axis) for axis in "CZ")
    text = (
        f"its {entry.count('S')} planes are stored as the colours of an RGB image; if they are "
        f'a stack give `axes="{planes}"`, and otherwise `axes="{channels}"`'
    )
    return entry.noted(caution("axes", text))


def _with_its_set(
    tiff: Any, path: Path, stack: ExitStack
) -> tuple[Any, Ome, list[Path], tuple[Note, ...]]:
    """The file opened to give the right pages, its OME metadata, the set's files, and notes."""
    own = ome = Ome(tiff.ome_metadata)
    head = path
    if own.master and own.master[0] != path.name:
        master = find_member(path.with_name(own.master[0]), own.master[1])
        ome = Ome.of_file(master)
        head = master if master.suffix.lower() in (".tif", ".tiff") else path
    if not ome.pixels:
        return tiff, ome, [path], ()
    doubt = Note(
        "file", "the OME metadata contradict the pages, so the pages were read as they are"
    )
    if ome.references <= ome.planes <= limits.PLANES:
        members = ome.located(path, own.identity)
        if members is None:
            doubt = caution(
                "file",
                "its OME metadata list other files and not this one, so its own "
                "pages were read as they are",
            )
        else:
            described = stack.enter_context(tifffile.TiffFile(head, omexml=ome.xml))
            if _agrees(described, ome, len(members) > 1):
                return described, ome, list(dict.fromkeys([head, *members])), ()
    return stack.enter_context(tifffile.TiffFile(path, is_ome=False)), ome, [path], (doubt,)


def _agrees(tiff: Any, ome: Ome, several: bool) -> bool:
    """Whether the pages are those promised, or the first of them, as when a scan was stopped."""
    present = sum(
        page.keyframe.samplesperpixel for page in tiff.pages if not page.keyframe.is_reduced
    )
    if (not several and ome.planes < present) or any(s.kind != "ome" for s in tiff.series):
        return False
    missing = [[page is None for page in series.pages] for series in tiff.series]
    used = sum(
        gaps.count(False) * s.keyframe.samplesperpixel
        for gaps, s in zip(missing, tiff.series, strict=True)
    )
    return all(gaps == sorted(gaps) for gaps in missing) and (several or used == present)


def _description(tiff: Any, series: Any, ome: Ome, number: int) -> dict[str, Any]:
    if ome.pixels:
        return ome.description(number)
    if tiff.is_lsm:
        return _lsm_description(tiff.lsm_metadata)
    return _tag_description(series.keyframe, tiff.imagej_metadata or {})


def _written_plane_by_plane(tiff: Any) -> bool:
    """A program that appends one plane at a time leaves each as a nameless series."""
    kinds = {(s.kind, s.axes, s.shape, s.dtype, s.name) for s in tiff.series}
    first = tiff.series[0]
    return (
        len(tiff.series) > 1 == len(kinds)
        and first.kind == "shaped"
        and first.axes == "YX"
        and not first.name
    )


def _is_thumbnail(series: Any, first: Any) -> bool:
    smaller = series.keyframe.imagewidth < first.keyframe.imagewidth
    named = (series.name or "").lower() in ("thumbnail", "label", "macro", "preview")
    return bool(smaller and (series.keyframe.is_reduced or named))


def _require_whole_chain(tiff: Any) -> None:
    """A chain of pages that breaks off would otherwise pass for a shorter stack."""
    if len(tiff.pages) == 0:
        raise InputError(_DAMAGED.format("it has no pages"))
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    pointer = tiff.filehandle.read(tiff.tiff.offsetsize)
    if len(pointer) < tiff.tiff.offsetsize or struct.unpack(tiff.tiff.offsetformat, pointer)[0]:
        raise InputError(_DAMAGED.format(f"it breaks off after page {len(tiff.pages)}"))


def _require_few_series(tiff: Any) -> None:
    """tifffile would take up to a minute to list too many."""
    if len(tiff.pages) <= limits.SERIES:
        return
    limits.require_series_within(len(re.findall(r"<(?:\w+:)?Pixels\b", tiff.ome_metadata or "")))
    if tiff.pages[1].is_shaped:
        pages = itertools.islice(tiff.pages, limits.SERIES + 1)
        shapes = [page.shape for page in pages if page.is_shaped]
        # Those of one shape are the planes of one stack.
        if len(set(shapes)) > 1:
            limits.require_series_within(len(shapes))


def _require_data(series: Any) -> int:
    """How many samples were written."""
    keyframe = series.keyframe
    size = keyframe.parent.filehandle.size
    stored = keyframe.size * np.max(keyframe.bitspersample) // 8
    if stored > size * (1 if keyframe.compression == 1 else _BEST_COMPRESSION):
        raise InputError(_DAMAGED.format(f"{size} bytes cannot hold planes of {keyframe.shape}"))
    written = series.size
    if (start := _contiguous_start(series)) is not None:
        complete = start + series.nbytes <= size
    else:
        pages = [page for page in series.pages if page is not None or series.kind != "ome"]
        written = len(pages) * keyframe.size
        complete = len(series.pages) * keyframe.size == series.size and all(
            len(page.dataoffsets) >= math.prod(keyframe.chunked)
            and np.max(np.add(page.dataoffsets, page.databytecounts)) <= page.parent.filehandle.size
            for page in pages
        )
    if not complete:
        raise InputError(_DAMAGED.format("pixel data are missing"))
    return int(written)


def _contiguous_start(series: Any) -> int | None:
    return None if series.is_multifile or series.dataoffset is None else int(series.dataoffset)


def _pixels(series: Any) -> Pixels:
    shape, keyframe = tuple(series.shape), series.keyframe
    split = next(k for k in range(len(shape) + 1) if math.prod(shape[k:]) <= keyframe.size)
    start, handle = _contiguous_start(series), keyframe.parent.filehandle
    stored = np.dtype(series.dtype).newbyteorder(keyframe.parent.byteorder)

    def read_frame(index: Shape) -> Array:
        number = int(np.ravel_multi_index(index, shape[:split])) if index else 0
        # It is mapped, so that a tile of a huge plane costs only its own rows.
        if start is not None:
            offset = start + number * keyframe.size * stored.itemsize
            return np.memmap(handle.path, stored, "r", offset, (keyframe.size,))
        page = series.pages[number]
        if not page.parent.filehandle.closed:
            return page.asarray()
        page.parent.filehandle.open()  # The page is in another file of the set.
        try:
            return page.asarray()
        finally:
            page.parent.filehandle.close()

    return in_frames(shape, stored, len(shape) - split, read_frame)


def _looks_offset(entry: Recording) -> bool:
    """Whether every channel starts just above the offset, with less noise than such counts have."""
    for end in (0, 1):
        box = (
            slice(0, min(n, 512)) if a in "YXCS" else slice(end * (n - 1), end * (n - 1) + 1)
            for a, n in zip(entry.axes, entry.shape, strict=True)
        )
        values = entry.image.reader(tuple(box)).astype(np.int32) - _SIGN_OFFSET
        if values.min() < 0 or (end == 0 and not (values.min() < 256 and np.median(values) < 4096)):
            return False
    steps = np.abs(np.diff(values, axis=entry.axes.find("X")))
    return not steps.size or bool(np.median(steps) < math.sqrt(_SIGN_OFFSET) / 2)


def _without_sign_offset(entry: Recording, imagej: dict[str, Any]) -> Recording:
    """ImageJ saves signed 16 bit as unsigned with 32768 added."""
    stated = (imagej.get("c0"), imagej.get("c1", 1)) == (-_SIGN_OFFSET, 1)
    if entry.dtype != np.uint16 or 0 in entry.shape or not (stated or _looks_offset(entry)):
        return entry

    def read(box: Box) -> Array:
        return (entry.image.reader(box) ^ np.uint16(_SIGN_OFFSET)).view(np.int16)

    signed = entry.reading(read, dtype=np.int16)
    text = "the offset of 32768 that ImageJ adds to signed images was removed"
    return signed.noted(Note("file", text))


def _lsm_description(metadata: dict[str, Any]) -> dict[str, Any]:
    channels = metadata.get("ChannelColors") or {}
    return {
        "spacing": known({axis: length(metadata.get(f"VoxelSize{axis}"), "m") for axis in SPACE}),
        "interval": seconds(metadata.get("TimeIntervall"), "s"),
        "channel_names": tuple(channels.get("ColorNames", ())),
        "colors": tuple(_packed(rgba) for rgba in channels.get("Colors", ())),
        "optics": optics.of_lsm(metadata),
    }


def _tag_description(page: Any, imagej: dict[str, Any]) -> dict[str, Any]:
    """From the resolution tags, with ImageJ's units, z step, labels and colours where it wrote
    them.
    """
    across, down = (number(value) for value in page.resolution)
    unit = imagej.get("unit") or _TAG_UNITS.get(int(page.resolutionunit))
    spacing = {"Z": length(imagej.get("spacing"), imagej.get("zunit", imagej.get("unit")))}
    if across and down and (across, down) != (1, 1):
        lateral = {"X": length(1 / across, unit), "Y": length(1 / down, imagej.get("yunit", unit))}
        printed = (micrometres_per(unit) or 0) >= 1e4 and (lateral["X"] or 0) > _PRINT_PIXEL
        spacing |= {} if printed else lateral
    positions = re.findall(
        r"^Position([ZYX]) = (\S+) um$", str(imagej.get("Info", "")), re.MULTILINE
    )
    return {
        "spacing": known(spacing),
        "interval": seconds(imagej.get("finterval"), imagej.get("tunit", "s")),
        "channel_names": _channel_names(imagej),
        "optics": optics_in_lines(str(imagej.get("Info", ""))),
        "colors": tuple(
            _packed(table[:, -1]) for table in np.reshape(imagej.get("LUTs", ()), (-1, 3, 256))
        ),
        "position": {
            axis: position for axis, text in positions if (position := number(text)) is not None
        },
    }


def _channel_names(imagej: dict[str, Any]) -> tuple[str, ...]:
    """ImageJ labels planes. The labels name channels if they repeat with them."""
    labels, count = imagej.get("Labels", ()), int(imagej.get("channels", 1))
    labels = [
        str(label).partition("\n")[0] for label in ([labels] if isinstance(labels, str) else labels)
    ]
    if any(map(_NAMES_THE_IMAGE.search, labels[:count])):
        return ()
    repeating = all(label in ("", labels[k % count]) for k, label in enumerate(labels))
    return tuple(labels[:count]) if repeating else ()


def _packed(rgb: Any) -> int | None:
    return int(rgb[0]) << 16 | int(rgb[1]) << 8 | int(rgb[2]) or None
