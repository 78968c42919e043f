"""ImageJ's ROI files: outlines and lines as they were drawn, and measured objects as ovals."""

from __future__ import annotations

import io
import re
import struct
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Literal

import numpy as np

from smre_gpu.core.arrays import Array, Shape
from smre_gpu.core.errors import InputError
from smre_gpu.core.recording import Recording
from smre_gpu.io.outlines import filled, flattened, rounded_rectangle, spline_through

# roifile is loaded only for a file, so that the rest runs on a machine that lacks it.
if TYPE_CHECKING:
    from roifile import ImagejRoi

SUFFIXES = ".roi", ".zip"
OBJECT = "smre-"
"""The names of measured objects begin so. They are no cells, even in the same ROI Manager."""
Kind = Literal["outline", "line"]

_KINDS: dict[str, Kind] = {
    **dict.fromkeys(("LINE", "POLYLINE", "FREELINE"), "line"),
    **dict.fromkeys(("RECT", "OVAL", "POLYGON"), "outline"),
    **dict.fromkeys(("FREEHAND", "TRACED"), "outline"),
}
_ANNOTATIONS = "TEXT", "ARROW", "IMAGE"
_TOOLS = {
    "outline": "rectangles, ovals, polygons or freehand outlines",
    "line": "straight, segmented or freehand lines",
}
_SPLINE_FIT = 1
_LARGEST = 2**24
"""The bytes that are read of one ROI."""


@dataclass(frozen=True, eq=False)
class Roi:
    number: int
    """Its position in the ROI Manager, from 1."""
    name: str
    stored: ImagejRoi

    @property
    def kind(self) -> Kind | None:
        ignored = self.stored.subtype.name in _ANNOTATIONS or self.name.startswith(OBJECT)
        return None if ignored else _KINDS.get(self.stored.roitype.name)

    @property
    def width(self) -> float:
        return max(float(self.stored.float_stroke_width or self.stored.stroke_width), 1.0)

    @property
    def points(self) -> Array:
        """Along y and x. A line's count from a pixel's centre, and an outline's from its corner."""
        points = np.asarray(self.stored.coordinates(), float)[:, ::-1]
        fitted = self.stored.options & _SPLINE_FIT
        return spline_through(points, self.kind == "outline") if fitted else points

    def mask(self, shape: Shape) -> Array:
        """The pixels of a plane that ImageJ counts as inside."""
        roi = self.stored
        if roi.multi_coordinates is not None:
            return filled(flattened(roi.multi_coordinates), shape)
        if roi.roitype.name not in ("RECT", "OVAL"):
            return filled([self.points], shape)
        corner, sides = np.array(
            [[roi.top, roi.left], [roi.bottom - roi.top, roi.right - roi.left]]
        )
        if roi.roitype.name == "RECT":
            return filled([rounded_rectangle(corner, sides, roi.rounded_rect_arc_size)], shape)
        y, x = (
            (np.arange(length) + 0.5 - start - side / 2) ** 2 / max(side / 2, 1e-9) ** 2
            for length, start, side in zip(shape, corner, sides, strict=True)
        )
        return np.asarray(y[:, None] + x <= 1)

    def position_in(self, recording: Recording) -> tuple[int | None, int | None]:
        """Its frame and its slice, from 0. `None` stands for all."""
        roi, sizes = self.stored, [recording.count(axis) for axis in "TZC"]
        time, plane = roi.t_position, roi.z_position
        named = re.fullmatch(r"(\d{4,6})-\d{4,6}-\d{4,6}(-\d+)?", self.name)
        if (
            named
            and self.kind == "line"
            and not (time or plane or roi.position)
            and max(sizes[:2]) > 1
        ):
            # The ROI Manager's own names begin with the image's number, or a hyperstack's slice.
            time, plane = (0, int(named[1])) if sizes[1] > 1 else (int(named[1]), 0)
        elif roi.position > 0 and not (time or plane or roi.c_position):
            # In a plain stack it is one number, which counts through channels, slices and frames.
            time, plane = (k + 1 for k in divmod((roi.position - 1) // sizes[2], sizes[1]))
            time, plane = (time, plane) if sizes[0] > 1 else (0, (time - 1) * sizes[1] + plane)
        for number, size, name in ((time, sizes[0], "frame"), (plane, sizes[1], "slice")):
            if number > size > 1:
                raise InputError(
                    f"the ROI {self.name} lies in {name} {number}, and the image has {size}; check "
                    "that it was drawn on this image"
                )
        return (
            time - 1 if time > 0 and sizes[0] > 1 else None,
            plane - 1 if plane > 0 and sizes[1] > 1 else None,
        )


def is_roi_file(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES


def read_rois(path: Path) -> list[Roi]:
    from roifile import ImagejRoi

    try:
        entries = _entries(path) if zipfile.is_zipfile(path) else [(path.name, path.read_bytes())]
        stored = [(PurePosixPath(name).stem, ImagejRoi.frombytes(data)) for name, data in entries]
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); check the path") from error
    except (
        ValueError,
        TypeError,
        RuntimeError,
        struct.error,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(
            f"{path} is damaged, or is no ImageJ ROI file; save it again from the ROI Manager"
        ) from error
    # Measured objects go last, so that they never change the numbers of the user's own.
    stored.sort(key=lambda entry: entry[1].name.startswith(OBJECT))
    return [Roi(k + 1, roi.name or name, roi) for k, (name, roi) in enumerate(stored)]


def _entries(path: Path) -> list[tuple[str, bytes]]:
    with zipfile.ZipFile(path) as archive:
        names = [own for own in archive.infolist() if own.filename.lower().endswith(".roi")]
        # A set that was packed again on a Mac has a hidden twin of each entry.
        shown = (own for own in names if not PurePosixPath(own.filename).name.startswith("._"))
        return [(own.filename, archive.open(own).read(_LARGEST)) for own in shown]


def rois_of_kind(path: Path, kind: Kind) -> list[Roi]:
    """One file may hold both a study's cells and its lines."""
    if not (found := [roi for roi in read_rois(path) if roi.kind == kind]):
        raise InputError(f"{path} holds no {_TOOLS[kind]}; draw some, and save them again")
    return found


def oval(name: str, centre: Sequence[float], diameter: float, at: dict[str, int]) -> ImagejRoi:
    """`at` has its index along those of the axes C, Z and T that the image has."""
    from roifile import ROI_OPTIONS, ROI_TYPE, ImagejRoi

    top, left = (float(own) + 0.5 - diameter / 2 for own in centre)
    side = round(diameter)
    positions = {f"{axis.lower()}_position": at.get(axis, 0) + 1 for axis in "CZT" if at}
    roi = ImagejRoi(roitype=ROI_TYPE.OVAL, options=ROI_OPTIONS.SUB_PIXEL_RESOLUTION, name=name)
    roi.top, roi.left = round(top), round(left)
    roi.bottom, roi.right = roi.top + side, roi.left + side
    roi.xd, roi.yd, roi.widthd, roi.heightd = left, top, diameter, diameter
    # ImageJ numbers the images of a plain stack in another field than those of a hyperstack.
    plain = len(at) == 1 and "C" not in at
    vars(roi).update({"position": max(positions.values())} if plain else positions)
    return roi


def roi_set(rois: Mapping[str, ImagejRoi], comment: str = "") -> bytes:
    """By the names that the ROI Manager will show."""
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.comment = comment.encode()
        for name, roi in rois.items():
            archive.writestr(zipfile.ZipInfo(f"{name}.roi"), roi.tobytes())
    return file.getvalue()
