"""OME-XML: what it says of each image, and which files it really means."""

import math
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import tifffile

from smre_gpu.core.errors import InputError
from smre_gpu.core.lengths import length, micrometres_per, number, seconds
from smre_gpu.core.notes import Note
from smre_gpu.core.recording import SPACE
from smre_gpu.io.entries import known
from smre_gpu.io.formats import optics

_MOST_SEARCHED = 5000
_NO_PIXEL_SIZE = Note(
    "voxel size unknown",
    "its pixel size of 1 x 1 µm was taken as unknown; if you know it, give `pixel_size`",
)


class Ome:
    """Malformed XML counts as empty."""

    def __init__(self, xml: str | None) -> None:
        try:
            self._root = ElementTree.fromstring(xml or "<none/>")
        except ElementTree.ParseError:
            self._root = ElementTree.Element("none")
        self.pixels = self._root.findall("{*}Image/{*}Pixels")
        self._images = self._root.findall("{*}Image/{*}Pixels/..")
        self.identity = self._root.get("UUID")
        self._pointers = self._root.findall(".//{*}TiffData/{*}UUID")

    @classmethod
    def of_file(cls, path: Path) -> "Ome":
        if path.suffix.lower() not in (".tif", ".tiff"):
            return cls(path.read_text("utf-8-sig", "replace"))
        try:
            with tifffile.TiffFile(path) as tiff:
                return cls(tiff.ome_metadata)
        except tifffile.TiffFileError:
            return cls(None)

    @property
    def xml(self) -> str:
        """tifffile knows OME-XML by its last tag, which must have no prefix."""
        text = ElementTree.tostring(self._root, encoding="unicode")
        return text.replace("<ns0:", "<").replace("</ns0:", "</").replace("xmlns:ns0=", "xmlns=")

    @property
    def master(self) -> tuple[str, str | None] | None:
        """The name and identity of the file with the metadata, where this one holds only pixels."""
        if (pointer := self._root.find("{*}BinaryOnly")) is None:
            return None
        return Path(pointer.get("MetadataFile", "")).name, pointer.get("UUID")

    @property
    def members(self) -> dict[str, str | None]:
        """The files that hold the pixels: their identities by name."""
        return {
            Path(p.get("FileName", "")).name: p.text for p in self._pointers if p.get("FileName")
        }

    @property
    def planes(self) -> int:
        """How many planes the metadata promise, counting each sample of a pixel."""
        sizes = ([number(p.get(f"Size{axis}")) or 1 for axis in "ZCT"] for p in self.pixels)
        return round(sum(map(math.prod, sizes)))

    @property
    def references(self) -> int:
        return len(self._root.findall(".//{*}TiffData"))

    def located(self, opened: Path, identity: str | None) -> list[Path] | None:
        """The set's files, to which the XML is then made to point; `None` if `opened` is not of it.

        Names go stale when files are renamed or copied, and may now belong to another image, so
        a file's own identity decides. `identity` is that of `opened`.
        """
        members, found = self.members, {}
        alone = len(members) == 1 and identity in (None, *members.values())
        for name, wanted in members.items():
            own = alone or (wanted == identity if identity and wanted else name == opened.name)
            found[name] = opened if own else find_member(opened.with_name(name), wanted)
        for pointer in self._pointers:
            if name := Path(pointer.get("FileName", "")).name:
                pointer.set("FileName", found[name].name)
        holds_metadata_alone = identity is not None and identity == self.identity
        belongs = not found or opened in found.values() or holds_metadata_alone
        return sorted(set(found.values())) if belongs else None

    def lifetime_axis(self, image: int) -> str | None:
        """Imspector stores its third and fourth axes as z and time, whatever they are."""
        labels = self._images[image].find(".//{*}AxesLabels") if image < len(self._images) else None
        names = {} if labels is None else labels.attrib
        for name, axis in (("FirstAxis", "Z"), ("SecondAxis", "T")):
            if re.search(r"lifetime|tcspc t", names.get(name, ""), re.IGNORECASE):
                return axis
        return None

    def lifetime_step(self) -> float | None:
        """The length of a bin in nanoseconds, as OME's modulo annotation gives it."""
        for element in self._root.iterfind(".//*[@Type='lifetime']") if self._images else ():
            unit = {"ps": 1e-3, "ns": 1, "s": 1e9}.get(element.get("Unit", "").lower())
            if unit and (step := number(element.get("Step"))) and step > 0:
                return unit * step
        return None

    def notes(self, image: int) -> tuple[Note, ...]:
        unset = image < len(self.pixels) and _left_at_one(self.pixels[image])
        return (_NO_PIXEL_SIZE,) if unset else ()

    def description(self, image: int) -> dict[str, Any]:
        """Fields of a `Recording`."""
        if image >= len(self.pixels):
            return {}
        pixels = self.pixels[image]
        channels, planes = pixels.findall("{*}Channel"), pixels.findall("{*}Plane")
        sizes = {
            a: length(pixels.get(f"PhysicalSize{a}"), pixels.get(f"PhysicalSize{a}Unit", "um"))
            for a in SPACE
            if a not in _left_at_one(pixels)
        }
        colors = (number(channel.get("Color")) for channel in channels)
        first = planes[0] if planes else ElementTree.Element("none")
        positions = {a: number(first.get(f"Position{a}")) for a in SPACE}
        units = {a: micrometres_per(first.get(f"Position{a}Unit", "um")) for a in SPACE}
        return {
            "spacing": known(sizes),
            "interval": seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))
            or _interval(planes),
            "channel_names": tuple(channel.get("Name", "") for channel in channels),
            "colors": tuple(None if rgba is None else int(rgba) >> 8 & 0xFFFFFF for rgba in colors),
            "optics": optics.of_ome(self._root, self._images[image]),
            "position": {
                a: at * u for a, at in positions.items() if at is not None and (u := units[a])
            },
        }


def _left_at_one(pixels: Any) -> list[str]:
    """The axes whose size is the 1 that programs write where they know none."""
    ones = [a for a in SPACE if number(pixels.get(f"PhysicalSize{a}")) == 1]
    in_micrometres = micrometres_per(pixels.get("PhysicalSizeXUnit", "um")) == 1
    return ones if {"Y", "X"} <= set(ones) and in_micrometres else []


def find_member(named: Path, identity: str | None) -> Path:
    """The file of that identity: the one of that name, or else another beside it."""
    if named.is_file() and (identity is None or Ome.of_file(named).identity in (None, identity)):
        return named
    beside = sorted(
        p for p in named.parent.iterdir() if p.suffix.lower() in (".tif", ".tiff") and p.is_file()
    )
    for path in beside[:_MOST_SEARCHED] if identity else ():
        if Ome.of_file(path).identity == identity:
            return path
    state = ", for the file of that name is another image" if named.is_file() else ""
    raise InputError(
        f"its OME set lacks {named.name}{state}; put all files of the set side by side"
    )


def _interval(planes: list[Any]) -> float | None:
    """The mean step between the times at which the time points began."""
    starts: dict[float, float] = {}
    for plane in planes:
        time, when = number(plane.get("TheT")) or 0, number(plane.get("DeltaT"))
        if when is not None:
            when *= seconds(1, plane.get("DeltaTUnit", "s")) or 0
            starts[time] = min(starts.get(time, when), when)
    if len(starts) < 2:
        return None
    return seconds(
        f"{(starts[max(starts)] - starts[min(starts)]) / (max(starts) - min(starts)):.6g}", "s"
    )
