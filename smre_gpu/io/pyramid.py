"""Writing OME-Zarr with a pyramid. It is version 0.4, which the most viewers open."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from smre_gpu.core.arrays import Array
from smre_gpu.core.recording import AXES
from smre_gpu.io.formats.streams import optional
from smre_gpu.io.writing import Header

_CHUNK = 1024
_SMALLEST = 64
"""Levels halve in y and x until the longer side is at most this."""
_KINDS = {"T": "time", "C": "channel"}


def is_zarr_name(path: Path) -> bool:
    return path.name.lower().endswith(".ome.zarr")


def zarr_library() -> Any:
    return optional("zarr", "writing OME-Zarr")


def write_zarr(folder: Path, header: Header, planes: Iterable[Array], dtype: Any) -> None:
    """`planes` come in the header's order, and are stored in the order TCZYX."""
    group = zarr_library().open_group(folder, mode="w", zarr_format=2)
    axes = [a for a in AXES if a in header.axes]
    sides = [np.array(header.shape[-2:])]
    while len(sides) < 2 or sides[-1].max() > _SMALLEST:
        sides.append(-(-sides[-1] // 2))
    levels = [
        group.create_array(
            str(level),
            shape=(*map(header.count, axes[:-2]), *side.tolist()),
            chunks=(*[1] * (len(axes) - 2), *np.minimum(side, _CHUNK).tolist()),
            dtype=dtype,
            chunk_key_encoding={"name": "v2", "separator": "/"},
        )
        for level, side in enumerate(sides)
    ]
    ranges = np.zeros((header.count("C"), 2))
    for index, plane in zip(np.ndindex(*header.shape[:-2]), planes, strict=True):
        place = dict(zip(header.axes, index, strict=False))
        seen = ranges[place.get("C", 0)]
        seen[:] = min(seen[0], plane.min()), max(seen[1], plane.max())
        for level in levels:
            level[(*(place[axis] for axis in axes[:-2]), ...)] = plane
            plane = _halved(plane)
    scales = [{"offset": offset, "step": step} for offset, step in header.scales]
    ours = {"scales": scales, "optics": [optics.known() for optics in header.optics]}
    ours = {name: value for name, value in ours.items() if value}
    standard = {"multiscales": [_multiscale(header, axes, len(levels))]}
    shown = {"omero": {"channels": _channels(header, ranges)}}
    group.attrs.update(standard | shown | ({"smre-gpu": ours} if ours else {}))


def _halved(plane: Array) -> Array:
    even = np.pad(plane, [(0, n % 2) for n in plane.shape], "edge").astype(np.float32)
    means = (even[::2, ::2] + even[1::2, ::2] + even[::2, 1::2] + even[1::2, 1::2]) / 4
    return (means if plane.dtype.kind == "f" else np.rint(means)).astype(plane.dtype)


def _multiscale(header: Header, axes: list[str], levels: int) -> dict[str, Any]:
    steps = dict(header.spacing) | ({"T": header.interval} if header.interval else {})
    described = [
        {"name": a.lower(), "type": _KINDS.get(a, "space")}
        | ({"unit": "second" if a == "T" else "micrometer"} if a in steps else {})
        for a in axes
    ]
    datasets = []
    for level in range(levels):
        scale = [steps.get(a, 1.0) * (2**level if a in "YX" else 1) for a in axes]
        origin = [
            (header.position.get(a, 0.0) if a in steps else 0.0) + (s - steps.get(a, 1.0)) / 2
            for a, s in zip(axes, scale, strict=True)
        ]
        moves = [{"type": "scale", "scale": scale}, {"type": "translation", "translation": origin}]
        datasets.append({"path": str(level), "coordinateTransformations": moves})
    return {"version": "0.4", "axes": described, "datasets": datasets, "type": "mean"}


def _channels(header: Header, ranges: Array) -> list[dict[str, Any]]:
    return [
        {
            "label": header.channel_names[k] if header.channel_names else f"Channel {k}",
            "color": f"{(header.colors[k] if header.colors else None) or 0xFFFFFF:06X}",
            "window": {"min": low, "max": high, "start": low, "end": high},
            "active": True,
        }
        for k, (low, high) in enumerate(ranges.tolist())
    ]
