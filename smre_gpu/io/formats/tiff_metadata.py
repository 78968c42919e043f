"""What ImageJ, LSM and plain TIFF files say of their image, as fields of a `Recording`."""

import re
from typing import Any

import numpy as np

from smre_gpu.core.lengths import length, micrometres_per, number, seconds
from smre_gpu.core.optics import optics_in_lines
from smre_gpu.core.recording import SPACE
from smre_gpu.io.entries import known
from smre_gpu.io.formats import optics

_TAG_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}
_PRINT_PIXEL = 20.0
"""A resolution tag with larger pixels, in micrometres, is about printing: 72 dpi and the like."""
_NAMES_THE_IMAGE = re.compile(
    r"^\w+:\d+/\d+\b|^C\d+-|\.(tiff?|lif|czi|lsm|nd2|msr|obf|oi[bfr]|ics|ims|png)\b", re.IGNORECASE
)
"""Such labels differ from file to file. Bio-Formats writes `c:1/2 - Series004`, and ImageJ labels
the planes that it joins with the titles of their windows, such as `C1-cell` or `cell.tif`."""


def lsm_description(metadata: dict[str, Any]) -> dict[str, Any]:
    channels = metadata.get("ChannelColors") or {}
    return {
        "spacing": known({axis: length(metadata.get(f"VoxelSize{axis}"), "m") for axis in SPACE}),
        "interval": seconds(metadata.get("TimeIntervall"), "s"),
        "channel_names": tuple(channels.get("ColorNames", ())),
        "colors": tuple(_packed(rgba) for rgba in channels.get("Colors", ())),
        "optics": optics.of_lsm(metadata),
    }


def tag_description(page: Any, imagej: dict[str, Any]) -> dict[str, Any]:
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
    places = re.findall(r"^Position([ZYX]) = (\S+) um$", str(imagej.get("Info", "")), re.MULTILINE)
    return {
        "spacing": known(spacing),
        "interval": seconds(imagej.get("finterval"), imagej.get("tunit", "s")),
        "channel_names": _channel_names(imagej),
        "optics": optics_in_lines(str(imagej.get("Info", ""))),
        "colors": tuple(
            _packed(table[:, -1]) for table in np.reshape(imagej.get("LUTs", ()), (-1, 3, 256))
        ),
        "position": {axis: place for axis, text in places if (place := number(text)) is not None},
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
