"""TIFFs that Fiji and napari open calibrated, named and coloured."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from smre_gpu.core.arrays import Array
from smre_gpu.io.header import IMAGEJ_AXES, Header

_CLASSIC_TIFF_BYTES = 2**32 - 2**26
_WHITE = 0xFFFFFF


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
    options = (
        _imagej(header)
        if holds and not ome
        else {"ome": True, "bigtiff": large, "metadata": _ome(header)}
    )
    tifffile.imwrite(
        file,
        iter(planes),
        shape=header.shape,
        dtype=dtype,
        photometric="minisblack",
        software=software,
        **options,
    )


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
    channels = {
        key: list(values)
        for key, values in (("Name", header.channel_names), ("Color", rgba))
        if values
    }
    for name in ("excitation", "emission"):
        if (wavelengths := [getattr(optics, name) for optics in header.optics]) and all(
            wavelengths
        ):
            channels[f"{name.title()}Wavelength"] = wavelengths
    metadata |= {"Channel": channels} if channels else {}
    place = {
        f"Position{axis}{end}": v
        for axis, at in header.position.items()
        for end, v in (("", at), ("Unit", "µm"))
    }
    metadata |= (
        {"Plane": {key: [v] * math.prod(header.shape[:-2]) for key, v in place.items()}}
        if place
        else {}
    )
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
    if (
        lines := [f"Position{axis} = {at!r} um" for axis, at in header.position.items()]
        + header.description()
    ):
        metadata["Info"] = "\n".join(lines)
    return options
