"""Imaris's `.ims` from version 5.5 on, through h5py. Of its pyramid, the full size is read."""

import re
from contextlib import ExitStack, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from smre_gpu.core import limits
from smre_gpu.core.arrays import Array, Box
from smre_gpu.core.lengths import micrometres_per, number
from smre_gpu.core.optics import Optics
from smre_gpu.core.recording import Pixels, Recording, box_shape
from smre_gpu.io.entries import Contents, known
from smre_gpu.io.formats.streams import optional


def read(path: Path, stack: ExitStack) -> Contents:
    file = stack.enter_context(optional("h5py", "reading Imaris").File(path, "r"))
    level, info = file["DataSet/ResolutionLevel 0"], file["DataSetInfo"]
    image, first = info["Image"], level["TimePoint 0/Channel 0"]
    # The stored arrays are padded to whole chunks, so only these attributes give the size.
    sizes = {a: int(_text(first, f"ImageSize{a}") or _text(image, a)) for a in "ZYX"}
    if any(n > stored for n, stored in zip(sizes.values(), first["Data"].shape, strict=True)):
        raise ValueError("it states a larger size than it holds")
    shape = len(level), len(level["TimePoint 0"]), *sizes.values()
    limits.require_image_within((shape[0] * shape[1], *shape[2:]))
    dtype = np.dtype(first["Data"].dtype).newbyteorder("=")

    def read_box(box: Box) -> Array:
        volumes = [
            level[f"TimePoint {time}/Channel {channel}/Data"][box[2:]]
            for time in range(box[0].start, box[0].stop)
            for channel in range(box[1].start, box[1].stop)
        ]
        return np.array(volumes, dtype).reshape(box_shape(box))

    unit = micrometres_per(_text(image, "Unit") or "um") or 0
    starts, stops = (
        {a: unit * (number(_text(image, f"Ext{end}{k}")) or 0) for k, a in enumerate("XYZ")}
        for end in ("Min", "Max")
    )
    channels = [info.get(f"Channel {k}") for k in range(shape[1])]
    recording = Recording(
        "",
        Pixels(shape, dtype, read_box),
        "TCZYX",
        known({a: (stops[a] - starts[a]) / max(sizes[a], 1) for a in "ZYX"}),
        _interval(info.get("TimeInfo"), shape[0]),
        tuple(_text(channel, "Name") for channel in channels),
        tuple(_color(_text(channel, "Color")) for channel in channels),
        optics=tuple(_optics(image, channel) for channel in channels),
        position=starts if any(starts.values()) else {},
    )
    return Contents([recording], files=[path])


def _optics(image: Any, channel: Any) -> Optics:
    def wavelength(name: str) -> float | None:
        """It may have a unit, or be a band such as 500-550."""
        ends = [float(end) for end in re.findall(r"\d+\.?\d*", _text(channel, name))[:2]]
        return sum(ends) / len(ends) if ends else None

    return Optics.of(
        _text(channel, "MicroscopyMode") or _text(image, "MicroscopeMode"),
        numerical_aperture=_text(channel, "NumericalAperture") or _text(image, "NumericalAperture"),
        excitation=wavelength("LSMExcitationWavelength"),
        emission=wavelength("LSMEmissionWavelength"),
    )


def _text(group: Any, name: str) -> str:
    """Imaris stores text as an array of single bytes."""
    value = b"" if group is None else group.attrs.get(name, b"")
    if isinstance(value, np.ndarray) and value.dtype.kind == "S":
        value = b"".join(value.tolist())
    return (value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)).strip()


def _color(text: str) -> int | None:
    parts = [number(part) for part in text.split()]
    if len(parts) != 3:
        return None
    return int.from_bytes(bytes(round(255 * min(max(part or 0, 0), 1)) for part in parts))


def _interval(times: Any, count: int) -> float | None:
    with suppress(ValueError, ZeroDivisionError):
        first, last = (datetime.fromisoformat(_text(times, f"TimePoint{k}")) for k in (1, count))
        return max((last - first).total_seconds() / (count - 1), 0) or None
    return None
