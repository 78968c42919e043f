"""Writing files so that none is ever half there, and TIFFs that Fiji and napari open calibrated."""

import math
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import tifffile

from smre_gpu.backend.arrays import Array, Shape
from smre_gpu.io.series import SPACE, Series

_IMAGEJ_AXES = "TZCYX"
_CLASSIC_TIFF_BYTES = 2**32 - 2**26


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A hidden file to write, which takes the name `path` only if the block ends without error."""
    path.parent.mkdir(parents=True, exist_ok=True)
    prefix = f".{path.name[:120]}.partial-"
    for name in os.listdir(path.parent):
        owner = name.removeprefix(prefix)
        if name.startswith(prefix) and owner.isdecimal() and not psutil.pid_exists(int(owner)):
            path.with_name(name).unlink(missing_ok=True)  # left by a run that was killed
    partial = path.with_name(f"{prefix}{os.getpid()}")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str, encoding: str = "utf-8") -> None:
    with replacing(path) as partial:
        partial.write_bytes(text.encode(encoding, "replace"))


@dataclass(frozen=True)
class Header:
    """Everything about a TIFF but its pixels. `axes` ends in YX."""

    axes: str
    shape: Shape
    spacing: Mapping[str, float] = field(default_factory=dict)
    interval: float | None = None
    channel_names: tuple[str, ...] = ()

    @classmethod
    def like(cls, series: Series, channels: list[int]) -> "Header":
        """A TIFF's planes are YX, so other scans (such as xz) are put in ImageJ's order."""
        axes = series.axes
        if not axes.endswith("YX"):
            axes = "".join(axis for axis in _IMAGEJ_AXES if axis in axes + "YX")
        if len(channels) == 1:
            axes = axes.replace("C", "")
        shape = tuple(len(channels) if axis == "C" else series.count(axis) for axis in axes)
        named = len(series.channel_names) == series.count("C")
        names = tuple(series.channel_names[c] for c in channels) if named else ()
        return cls(axes, shape, series.spacing, series.interval, names)


def write_tiff(
    file: Path, header: Header, planes: Iterable[Array], dtype: Any = np.float32, ome: bool = False
) -> None:
    """An ImageJ hyperstack, or OME-TIFF where that is asked for or ImageJ cannot hold the image."""
    spacing = header.spacing
    large = math.prod(header.shape) * np.dtype(dtype).itemsize > _CLASSIC_TIFF_BYTES
    ordered = header.axes == "".join(axis for axis in _IMAGEJ_AXES if axis in header.axes)
    lateral = {"Y", "X"} <= set(spacing)
    holds = ordered and not large and (lateral or not spacing) and np.dtype(dtype).char in "BHf"
    options: dict[str, Any] = {}
    metadata: dict[str, Any] = {"axes": header.axes}
    if ome or not holds:
        options |= {"ome": True, "bigtiff": large}
        metadata |= {f"PhysicalSize{axis}": size for axis, size in spacing.items()}
        metadata |= {f"PhysicalSize{axis}Unit": "µm" for axis in spacing}
        metadata |= {"TimeIncrement": header.interval} if header.interval else {}
        if header.channel_names:
            names = ["".join(filter(str.isprintable, name)) for name in header.channel_names]
            metadata["Channel"] = {"Name": names}
    else:
        options["imagej"] = True
        if lateral:
            # A resolution of 1 by 1 would read as unknown.
            unit, factor = ("nm", 1000) if spacing["X"] == spacing["Y"] == 1 else ("um", 1)
            options["resolution"] = tuple(1 / (factor * spacing[axis]) for axis in "XY")
            metadata |= {"unit": unit} | (
                {"spacing": factor * spacing["Z"]} if "Z" in spacing else {}
            )
        metadata |= {"finterval": header.interval} if header.interval else {}
    tifffile.imwrite(
        file,
        iter(planes),
        shape=header.shape,
        dtype=dtype,
        photometric="minisblack",
        metadata=metadata,
        **options,
    )


def is_ome_name(path: Path) -> bool:
    return path.name.lower().endswith((".ome.tif", ".ome.tiff"))


def save_image(path: Path, image: Array, header: Header) -> None:
    planes = image.reshape(-1, *header.shape[-2:])
    with replacing(path) as partial:
        write_tiff(partial, header, planes, image.dtype, is_ome_name(path))


class Spool:
    """A float32 image that is filled piece by piece in a nameless file, never whole in memory."""

    def __init__(self, header: Header, folder: Path) -> None:
        self._header = header
        self._file = tempfile.TemporaryFile(dir=folder, prefix=".smre-")  # noqa: SIM115
        self._file.truncate(4 * math.prod(header.shape))

    def close(self) -> None:
        self._file.close()

    def put(self, time: int, channel: int, box: Mapping[str, slice], values: Array) -> None:
        """Store `values`, whose axes are those of `box` in the order Z, Y, X."""
        depths, rows, columns = (box.get(axis, slice(0, 1)) for axis in SPACE)
        layers = values.reshape([part.stop - part.start for part in (depths, rows, columns)])
        height, width = self._header.shape[-2:]
        for z, layer in enumerate(layers, depths.start):
            index = [{"T": time, "C": channel, "Z": z}[axis] for axis in self._header.axes[:-2]]
            plane = int(np.ravel_multi_index(index, self._header.shape[:-2])) if index else 0
            for y, row in enumerate(layer.astype(np.float32), rows.start):
                self._file.seek(4 * ((plane * height + y) * width + columns.start))
                self._file.write(row.tobytes())

    def planes(self) -> Iterator[Array]:
        self._file.seek(0)
        shape = self._header.shape
        for _ in range(math.prod(shape[:-2])):
            data = self._file.read(4 * shape[-2] * shape[-1])
            yield np.frombuffer(data, np.float32).reshape(shape[-2:])
