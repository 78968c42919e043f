"""Zeiss's `.czi`, through czifile. Each scene, and each tile of a mosaic, is an image."""

import math
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from smre_gpu.core import limits
from smre_gpu.core.arrays import Array, Box
from smre_gpu.core.errors import InputError
from smre_gpu.core.lengths import length, number, seconds
from smre_gpu.core.notes import caution
from smre_gpu.core.recording import SPACE, Pixels, Recording
from smre_gpu.io.colors import hex_color
from smre_gpu.io.entries import Contents, known, summed, without_channels
from smre_gpu.io.formats import optics
from smre_gpu.io.formats.streams import TRUNCATED, optional

_AXES = "HTCZYX0"
"""H runs over phases or the elements of a detector, and 0 over the samples of a colour pixel."""
_JPEG, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER = 1, 4, 5, 6
_SUBSAMPLED = "its pixels are stored only at a reduced size; export it from ZEN at full size"
_AIRYSCAN = caution(
    "airyscan",
    "it is raw Airyscan data, whose detector elements were summed to a confocal image; that gives "
    "up Airyscan's extra resolution",
)


@dataclass(frozen=True)
class _Block:
    """A subblock. czifile describes them in two ways: since 2026, and for Python 3.11."""

    start: dict[str, int]
    size: dict[str, int]
    entry: Any
    load: Callable[[], Array]

    @classmethod
    def of(cls, entry: Any, file: Any) -> "_Block":
        recent = hasattr(entry, "dims")
        axes = [axis.replace("S", "0") for axis in entry.dims] if recent else entry.axes
        start, size = (
            dict(zip(axes, values, strict=True)) for values in (entry.start, entry.shape)
        )
        start["M"] = max(entry.mosaic_index or 0, 0)
        if recent:
            start["S"] = max(entry.scene_index, 0)
        load = (lambda: entry.read_segment_data(file).data()) if recent else partial(_pixels, entry)
        return cls(start, size, entry, load)

    def span(self, axis: str) -> tuple[int, int]:
        return self.start.get(axis, 0), self.start.get(axis, 0) + self.size.get(axis, 1)

    def values(self) -> Array:
        present = [axis for axis in self.size if axis in _AXES]
        values = self.load().reshape([self.size[axis] for axis in present])
        order = np.argsort([_AXES.index(axis) for axis in present])
        return values.transpose(order).reshape([self.size.get(axis, 1) for axis in _AXES])


def read(path: Path, stack: ExitStack) -> Contents:
    file = stack.enter_context(optional("czifile", "reading CZI").CziFile(str(path)))
    header = file.header
    if not 0 < header.directory_position < path.stat().st_size > header.metadata_position:
        raise InputError(TRUNCATED)
    groups, scenes = defaultdict(list), set()
    for entry in file.subblock_directory:
        if entry.file_part:
            raise InputError("its pixels are spread over several files; export it from ZEN as one")
        block = _Block.of(entry, file)
        key = tuple((a, block.start.get(a, 0)) for a in "SBVIRM")
        scenes.add(key[:-1])
        if tuple(entry.stored_shape) == tuple(entry.shape):  # Or else it is a pyramid's level.
            groups[key].append(block)
    if scenes and not groups:
        raise InputError(_SUBSAMPLED)
    limits.require_series_within(len(groups))
    metadata = ElementTree.fromstring(file.metadata() or "<none/>")
    varying = {a for key in groups for a, k in key if k != dict(next(iter(groups)))[a]}
    names = {key: " ".join(f"{a}{k}" for a, k in key if a in varying) for key in groups}
    series = [_series(names[key], groups[key], metadata, "M" in varying) for key in sorted(groups)]
    if any(one.count("T") > 1 and not one.interval for one in series):
        series = [replace(one, interval=_interval(file, metadata)) for one in series]
    if any("AiryScanRaw" in (kind.text or "") for kind in metadata.iter("ChannelType")):
        series = [
            _as_confocal(one, groups[key]) if one.count("H") > 1 else one
            for one, key in zip(series, sorted(groups), strict=True)
        ]
    lost = scenes - {key[:-1] for key in groups}
    notes = [
        caution("passed over", f"scene {dict(key)['S']} was passed over: {_SUBSAMPLED}")
        for key in sorted(lost)
    ]
    return Contents(series, [*notes], [path])


def _as_confocal(airyscan: Recording, blocks: list[_Block]) -> Recording:
    """An LSM 880 adds a nameless preview of each track, which has no detector elements."""
    first = min(block.span("C")[0] for block in blocks)
    raw = {k - first for b in blocks if b.span("H")[1] > 1 for k in range(*b.span("C"))}
    copies = [
        k
        for k, name in enumerate(airyscan.channel_names[: airyscan.count("C")])
        if not name and k not in raw
    ]
    kept = without_channels(airyscan, copies, "it is ZEN's preview of an Airyscan channel")
    return summed(kept, "H", _AIRYSCAN)


def _interval(file: Any, metadata: Any) -> float | None:
    """The mean step between the time stamps."""
    listed = metadata.findtext("Metadata/Information/Image/Dimensions/T/Positions/List/Offsets")
    stamps = [number(text) or 0.0 for text in (listed or "").split()]
    for attachment in () if stamps else file.attachments():
        if attachment.attachment_entry.name == "TimeStamps":
            content = attachment.data(raw=True)
            count = min(int.from_bytes(content[4:8], "little"), len(content) // 8 - 1)
            stamps = np.frombuffer(content, "<f8", count, 8).tolist()
    return seconds((stamps[-1] - stamps[0]) / (len(stamps) - 1), "s") if len(stamps) > 1 else None


def _series(name: str, blocks: list[_Block], metadata: Any, tiled: bool) -> Recording:
    spans = np.array([[block.span(axis) for axis in _AXES] for block in blocks])
    origin = spans[..., 0].min(axis=0)
    spans, shape = spans - origin[:, None], tuple((spans[..., 1].max(axis=0) - origin).tolist())
    if math.prod(shape) > 8 * np.prod(np.diff(spans)[..., 0], axis=1, dtype=float).sum():
        raise InputError(TRUNCATED)
    dtype = np.result_type(*{np.dtype(block.entry.dtype).base for block in blocks}).newbyteorder(
        "="
    )

    def read_box(box: Box) -> Array:
        low, high = np.transpose([(part.start, part.stop) for part in box])
        out = np.zeros(high - low, dtype)
        starts, stops = np.maximum(spans[..., 0], low), np.minimum(spans[..., 1], high)
        for k in np.flatnonzero((stops > starts).all(axis=1)):
            inside = tuple(map(slice, starts[k] - spans[k, :, 0], stops[k] - spans[k, :, 0]))
            out[tuple(map(slice, starts[k] - low, stops[k] - low))] = blocks[k].values()[inside]
        return out

    steps = {
        a: metadata.findtext(f"Metadata/Scaling/Items/Distance[@Id='{a}']/Value") for a in SPACE
    }
    dimensions = "Metadata/Information/Image/Dimensions"
    channels = metadata.findall(f"{dimensions}/Channels/Channel")
    shown = metadata.findall("Metadata/DisplaySetting/Channels/Channel") or channels
    scene = metadata.find(
        f"{dimensions}/S/Scenes/Scene[@Index='{blocks[0].start.get('S', 0)}']/Positions/Position"
    )
    spacing = known({axis: length(step, "m") for axis, step in steps.items()})
    stage = (
        {} if scene is None else {a: v for a in SPACE if (v := number(scene.get(a))) is not None}
    )
    if tiled:  # A tile's first pixel is counted from the scene's position.
        for axis in set("YX") & set(spacing):
            stage[axis] = stage.get(axis, 0.0) + int(origin[_AXES.index(axis)]) * spacing[axis]
    return Recording(
        name,
        Pixels(shape, dtype, read_box),
        _AXES.replace("0", "S"),
        spacing,
        number(metadata.findtext(f"{dimensions}/T/Positions/Interval/Increment")) or None,
        tuple(channel.get("Name", "") for channel in channels),
        optics=optics.of_czi(metadata),
        lossy=any(int(block.entry.compression) in (_JPEG, _JPEG_XR) for block in blocks),
        colors=tuple(hex_color(channel.findtext("Color")) for channel in shown),
        position=stage,
    )


def _pixels(entry: Any) -> Array:
    """The czifile for Python 3.11 predates Zstandard, which ZEN now uses by default."""
    segment, dtype = entry.data_segment(), np.dtype(entry.dtype).base
    if entry.compression not in (_ZSTD, _ZSTD_WITH_HEADER):
        return segment.data()
    import imagecodecs

    packed = segment.data(raw=True)
    header = packed[: packed[0]] if entry.compression == _ZSTD_WITH_HEADER else b""
    data = np.frombuffer(imagecodecs.zstd_decode(packed[len(header) :]), np.uint8)
    # All low bytes come first, and then all high ones.
    if header[1:3] == b"\x01\x01" and dtype.itemsize == 2:
        data = data.reshape(2, -1).T.copy()
    return data.view(dtype).reshape(entry.shape)[..., ::-1]
