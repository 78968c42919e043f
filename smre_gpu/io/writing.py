"""An output's header, and TIFFs that Fiji and napari open calibrated, named and coloured."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from smre_gpu.core.arrays import Array, Shape
from smre_gpu.core.notes import RESTORED_LINE
from smre_gpu.core.optics import Optics, optics_lines
from smre_gpu.core.recording import Recording

_CLASSIC_TIFF_BYTES = 2**32 - 2**26
_WHITE = 0xFFFFFF
IMAGEJ_AXES = "TZCYX"


@dataclass(frozen=True)
class Header:
    """`axes` ends in YX. The other fields are those of a `Recording`."""

    axes: str
    shape: Shape
    spacing: Mapping[str, float] = field(default_factory=dict)
    interval: float | None = None
    channel_names: tuple[str, ...] = ()
    colors: tuple[int | None, ...] = ()
    position: Mapping[str, float] = field(default_factory=dict)
    optics: tuple[Optics, ...] = ()
    scales: tuple[tuple[float, float], ...] = ()
    """For 16-bit output, each channel's offset and step: a value is `offset + step * stored`."""
    ranges: tuple[tuple[float, float], ...] = ()
    """For each channel, the stored values that a viewer should show as black and as white."""
    restored: bool = False

    @classmethod
    def like(cls, series: Recording, channels: Sequence[int]) -> "Header":
        """A TIFF's planes are YX, so other scans (such as xz) are put in ImageJ's order."""
        axes = series.axes
        if not axes.endswith("YX"):
            axes = "".join(axis for axis in IMAGEJ_AXES if axis in axes + "YX")
        if len(channels) == 1:
            axes = axes.replace("C", "")
        shape = tuple(len(channels) if axis == "C" else series.count(axis) for axis in axes)

        own = series.of_channels(channels)
        own = {name: items if any(getattr(series, name)) else () for name, items in own.items()}
        names = ("".join(filter(str.isprintable, name)) for name in own["channel_names"])
        own |= {"channel_names": tuple(names), "position": series.position}
        return cls(axes, shape, series.spacing, series.interval, **own)

    def count(self, axis: str) -> int:
        return self.shape[self.axes.index(axis)] if axis in self.axes else 1

    def channels(self) -> Iterator[int]:
        """That of each plane, in turn."""
        for index in np.ndindex(*self.shape[:-2]):
            yield index[self.axes.index("C")] if "C" in self.axes else 0

    def description(self) -> list[str]:
        """Lines for what a TIFF has no field of its own for."""
        scales = [
            f"Channel {k}: value = {offset!r} + {step!r} * stored"
            for k, (offset, step) in enumerate(self.scales)
        ]
        return optics_lines(self.optics) + scales + [RESTORED_LINE] * self.restored


def write_tiff(
    file: Path,
    header: Header,
    planes: Iterable[Array],
    dtype: Any = np.float32,
    ome: bool = False,
    software: str | None = None,
) -> None:
    """An ImageJ hyperstack, or OME-TIFF where that is asked for or ImageJ cannot hold the image."""
    large = math.prod(header.shape) * np.dtype(dtype).itemsize > _CLASSIC_TIFF_BYTES
    ordered = header.axes == "".join(axis for axis in IMAGEJ_AXES if axis in header.axes)
    lateral = {"Y", "X"} <= set(header.spacing)
    holds = (
        ordered and not large and (lateral or not header.spacing) and np.dtype(dtype).char in "BHf"
    )
    if holds and not ome:
        options = _imagej(header)
    else:
        options = {"ome": True, "bigtiff": large, "metadata": _ome(header)}
    options |= {"photometric": "minisblack", "software": software}
    tifffile.imwrite(file, iter(planes), shape=header.shape, dtype=dtype, **options)


def is_ome_name(path: Path) -> bool:
    return path.name.lower().endswith((".ome.tif", ".ome.tiff"))


def save_image(
    file: Path, image: Array, header: Header, ome: bool = False, software: str | None = None
) -> None:
    write_tiff(file, header, image.reshape(-1, *header.shape[-2:]), image.dtype, ome, software)


def _would_read_as_unknown(header: Header) -> bool:
    return header.spacing.get("X") == header.spacing.get("Y") == 1


def _ome(header: Header) -> dict[str, Any]:
    metadata: dict[str, Any] = {"axes": header.axes}
    unit, factor = ("nm", 1000) if _would_read_as_unknown(header) else ("µm", 1)
    for axis, size in header.spacing.items():
        metadata |= {f"PhysicalSize{axis}": factor * size, f"PhysicalSize{axis}Unit": unit}
    metadata |= {"TimeIncrement": header.interval} if header.interval else {}
    rgba = [
        int.from_bytes(((color or _WHITE) << 8 | 255).to_bytes(4), signed=True)
        for color in header.colors
    ]
    listed = {"Name": list(header.channel_names), "Color": rgba}
    channels: dict[str, Any] = {key: values for key, values in listed.items() if values}
    for name in ("excitation", "emission"):
        wavelengths = [getattr(optics, name) for optics in header.optics]
        if wavelengths and all(wavelengths):
            channels[f"{name.title()}Wavelength"] = wavelengths
    metadata |= {"Channel": channels} if channels else {}
    planes = math.prod(header.shape[:-2])
    for axis, at in header.position.items():
        stage = {f"Position{axis}": [at] * planes, f"Position{axis}Unit": ["µm"] * planes}
        metadata.setdefault("Plane", {}).update(stage)
    lines = header.description()
    return metadata | ({"Description": "\n".join(lines)} if lines else {})


def _imagej(header: Header) -> dict[str, Any]:
    spacing, metadata = header.spacing, dict[str, Any](axes=header.axes)
    options = {"imagej": True, "metadata": metadata}
    if spacing:
        unit, factor = ("nm", 1000) if _would_read_as_unknown(header) else ("um", 1)
        options["resolution"] = tuple(1 / (factor * spacing[axis]) for axis in "XY")
        metadata |= {"unit": unit} | ({"spacing": factor * spacing["Z"]} if "Z" in spacing else {})
    metadata |= {"finterval": header.interval} if header.interval else {}
    if header.channel_names:
        metadata["Labels"] = list(header.channel_names) * (
            math.prod(header.shape[:-2]) // header.count("C")
        )
    if header.colors:
        ramps = (
            np.outer(list((color or _WHITE).to_bytes(3)), np.arange(256)) // 255
            for color in header.colors
        )
        metadata |= {"LUTs": [ramp.astype(np.uint8) for ramp in ramps]}
    if header.colors or header.count("C") > 1:
        metadata["mode"] = "composite"
    if header.ranges:
        metadata["min"], metadata["max"] = header.ranges[0]
        if len(header.ranges) > 1:
            metadata["Ranges"] = [end for ends in header.ranges for end in ends]
    position = [f"Position{axis} = {at!r} um" for axis, at in header.position.items()]
    if lines := position + header.description():
        metadata["Info"] = "\n".join(lines)
    return options
