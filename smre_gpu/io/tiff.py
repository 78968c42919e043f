"""ImageJ, OME, LSM and plain TIFF."""

import math
import struct
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from smre_gpu.backend.arrays import Array, Box, Shape
from smre_gpu.errors import InputError
from smre_gpu.io.series import Contents, Reader, Series, frame_reader
from smre_gpu.io.tiff_metadata import Calibration, Ome, lsm_calibration, tag_calibration

_LOSSY = ("JPEG", "OJPEG", "ALT_JPEG", "JPEG_LOSSY", "JPEG_2000_LOSSY")
_BEST_COMPRESSION = 50_000
_DAMAGED = "the file is truncated or damaged ({}); copy or export it again"


def read_tiff(path: Path, stack: ExitStack) -> Contents:
    """The entries as the file labels them. `stack` keeps the file open."""
    tiff = stack.enter_context(tifffile.TiffFile(path))
    _require_whole_chain(tiff)
    ome = Ome(tiff.ome_metadata)
    if ome.master and (master := path.with_name(Path(ome.master).name)) != path:
        if not master.is_file():
            raise InputError(
                f"its metadata are in {master.name}, which is missing; put it beside it"
            )
        if master.suffix.lower() in (".tif", ".tiff"):
            path, tiff = master, stack.enter_context(tifffile.TiffFile(master))
            ome = Ome(tiff.ome_metadata)
        else:
            ome = Ome(xml := master.read_text("utf-8-sig", "replace"))
            tiff = stack.enter_context(tifffile.TiffFile(path, omexml=xml))
    notes: tuple[str, ...] = ()
    files = [path]
    if ome.pixels and not _ome_agrees(tiff, ome, path):
        tiff = stack.enter_context(tifffile.TiffFile(path, is_ome=False))
        notes = ("the OME metadata contradict the pages, so the pages were read as they are",)
    elif len(ome.file_names) > 1:
        members = (path.with_name(Path(name).name) for name in sorted(ome.file_names))
        files += [member for member in members if member != path]
    contents = Contents(files=files)
    promised = (tiff.imagej_metadata or {}).get("images", 1)
    if tiff.is_imagej and tiff.series[0].kind != "imagej" and len(tiff.pages) < promised:
        raise InputError(_DAMAGED.format(f"{promised} planes are promised"))
    for number, series in enumerate(tiff.series):
        if number and _is_thumbnail(series, tiff.series[0]):
            contents.passed_over.append(f"entry {number} was passed over: it is a thumbnail")
            continue
        _require_data(series)
        calibration = _calibration(tiff, series, ome, number)
        entry = Series(
            series.name or "",
            series.axes,
            tuple(series.shape),
            np.dtype(series.dtype).newbyteorder("="),
            _reader(series),
            calibration.spacing,
            calibration.interval,
            calibration.channel_names,
            notes,
            lossy=getattr(series.keyframe.compression, "name", "") in _LOSSY,
        )
        contents.series.append(_without_sign_offset(entry, tiff.imagej_metadata or {}))
    return contents


def _calibration(tiff: Any, series: Any, ome: Ome, number: int) -> Calibration:
    if ome.pixels:
        return ome.calibration(number)
    if tiff.is_lsm:
        return lsm_calibration(tiff.lsm_metadata)
    return tag_calibration(series.keyframe, tiff.imagej_metadata or {})


def _ome_agrees(tiff: Any, ome: Ome, path: Path) -> bool:
    several = len(ome.file_names) > 1
    if ome.references > ome.planes:
        return False
    missing = sorted(n for n in ome.file_names if not path.with_name(Path(n).name).is_file())
    if several and missing:
        raise InputError(f"its OME set lacks {missing[0]}; put all files of the set side by side")
    present = sum(
        page.keyframe.samplesperpixel for page in tiff.pages if not page.keyframe.is_reduced
    )
    if not several and ome.planes != present:
        return False
    return all(s.kind == "ome" and None not in list(s.pages) for s in tiff.series)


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


def _require_data(series: Any) -> None:
    keyframe = series.keyframe
    size = keyframe.parent.filehandle.size
    stored = keyframe.size * np.max(keyframe.bitspersample) // 8
    if stored > size * (1 if keyframe.compression == 1 else _BEST_COMPRESSION):
        raise InputError(_DAMAGED.format(f"{size} bytes cannot hold planes of {keyframe.shape}"))
    if (start := _contiguous_start(series)) is not None:
        complete = start + series.nbytes <= size
    else:
        complete = len(series.pages) * keyframe.size == series.size and all(
            len(page.dataoffsets) >= math.prod(keyframe.chunked)
            and np.max(np.add(page.dataoffsets, page.databytecounts)) <= page.parent.filehandle.size
            for page in series.pages
        )
    if not complete:
        raise InputError(_DAMAGED.format("pixel data are missing"))


def _contiguous_start(series: Any) -> int | None:
    return None if series.is_multifile or series.dataoffset is None else int(series.dataoffset)


def _reader(series: Any) -> Reader:
    shape, keyframe = tuple(series.shape), series.keyframe
    split = next(k for k in range(len(shape) + 1) if math.prod(shape[k:]) <= keyframe.size)
    start, handle = _contiguous_start(series), keyframe.parent.filehandle
    stored = np.dtype(series.dtype).newbyteorder(keyframe.parent.byteorder)

    def read_frame(index: Shape) -> Array:
        number = int(np.ravel_multi_index(index, shape[:split])) if index else 0
        if start is not None:  # mapped, so that a tile of a huge plane costs only its own rows
            offset = start + number * keyframe.size * stored.itemsize
            return np.memmap(handle.path, stored, "r", offset, (keyframe.size,))
        page = series.pages[number]
        if not page.parent.filehandle.closed:
            return page.asarray()
        page.parent.filehandle.open()  # another file of the set
        try:
            return page.asarray()
        finally:
            page.parent.filehandle.close()

    return frame_reader(shape, len(shape) - split, read_frame)


def _without_sign_offset(entry: Series, imagej: dict[str, Any]) -> Series:
    """ImageJ saves signed 16 bit as unsigned with 32768 added."""
    if entry.dtype != np.uint16:
        return entry
    if (imagej.get("c0"), imagej.get("c1", 1)) != (-32768, 1):
        first = entry.reader(
            tuple(
                slice(0, min(n, 512) if a in "YX" else 1)
                for a, n in zip(entry.axes, entry.shape, strict=True)
            )
        )
        if not (32768 <= first.min() < 32768 + 256 and np.median(first) < 32768 + 4096):
            return entry

    def read(box: Box) -> Array:
        return (entry.reader(box) ^ np.uint16(32768)).view(np.int16)

    signed = replace(entry, dtype=np.dtype(np.int16), reader=read)
    return signed.noted("the offset of 32768 that ImageJ adds to signed images was removed")
