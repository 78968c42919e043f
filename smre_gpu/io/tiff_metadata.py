"""Voxel sizes and names from the dialects of TIFF."""

import math
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

from smre_gpu.io.lengths import micrometres_per, plausible
from smre_gpu.io.series import known

_SECONDS = {"s": 1.0, "sec": 1.0, "ms": 1e-3, "msec": 1e-3, "min": 60.0, "h": 3600.0}
_TAG_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}
_PRINT_PIXEL = 20.0
"""A resolution tag with larger pixels, in micrometres, is about printing: 72 dpi and the like."""


@dataclass(frozen=True)
class Calibration:
    spacing: dict[str, float] = field(default_factory=dict)
    interval: float | None = None
    channel_names: tuple[str, ...] = ()


class Ome:
    """The parts of OME-XML that matter here; malformed XML counts as empty."""

    def __init__(self, xml: str | None) -> None:
        try:
            self._root = ElementTree.fromstring(xml or "<none/>")
        except ElementTree.ParseError:
            self._root = ElementTree.Element("none")
        self.pixels = self._root.findall("{*}Image/{*}Pixels")

    @property
    def master(self) -> str | None:
        """The file with the metadata, where this one holds only pixels."""
        pointer = self._root.find("{*}BinaryOnly")
        return None if pointer is None else pointer.get("MetadataFile")

    @property
    def file_names(self) -> set[str]:
        names = (uuid.get("FileName") for uuid in self._root.iterfind(".//{*}TiffData/{*}UUID"))
        return {name for name in names if name}

    @property
    def planes(self) -> int:
        """How many planes the metadata promise, counting each sample of a pixel."""
        sizes = ([_number(p.get(f"Size{axis}")) or 1 for axis in "ZCT"] for p in self.pixels)
        return round(sum(map(math.prod, sizes)))

    @property
    def references(self) -> int:
        return len(self._root.findall(".//{*}TiffData"))

    def calibration(self, image: int) -> Calibration:
        if image >= len(self.pixels):
            return Calibration()
        pixels = self.pixels[image]
        spacing = {
            axis: _length(
                pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "um")
            )
            for axis in "ZYX"
        }
        interval = _seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))
        names = tuple(channel.get("Name", "") for channel in pixels.findall("{*}Channel"))
        return Calibration(known(spacing), interval, names if any(names) else ())


def lsm_calibration(metadata: dict[str, Any]) -> Calibration:
    spacing = {axis: _length(metadata.get(f"VoxelSize{axis}"), "m") for axis in "ZYX"}
    return Calibration(known(spacing), _seconds(metadata.get("TimeIntervall"), "s"))


def tag_calibration(page: Any, imagej: dict[str, Any]) -> Calibration:
    """From the resolution tags, with ImageJ's units and z step where it wrote them."""
    across, down = (_number(value) for value in page.resolution)
    unit = imagej.get("unit") or _TAG_UNITS.get(int(page.resolutionunit))
    spacing = {"Z": _length(imagej.get("spacing"), imagej.get("zunit", imagej.get("unit")))}
    if across and down and (across, down) != (1, 1):
        lateral = {
            "X": _length(1 / across, unit),
            "Y": _length(1 / down, imagej.get("yunit", unit)),
        }
        printed = (micrometres_per(unit) or 0) >= 1e4 and (lateral["X"] or 0) > _PRINT_PIXEL
        spacing |= {} if printed else lateral
    return Calibration(known(spacing), _seconds(imagej.get("finterval"), imagej.get("tunit", "s")))


def _number(value: Any) -> float | None:
    try:
        number = float(value)
    except (TypeError, ValueError):
        return None
    return number if math.isfinite(number) else None


def _length(value: Any, unit: object) -> float | None:
    return plausible((_number(value) or 0) * (micrometres_per(unit) or 0))


def _seconds(value: Any, unit: object) -> float | None:
    return max(_number(value) or 0, 0) * _SECONDS.get(str(unit), 0) or None
