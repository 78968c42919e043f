"""OME-Zarr, versions 0.1 to 0.6, through zarr. Of a pyramid, the full size is read."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from smre_gpu.core import limits
from smre_gpu.core.errors import InputError
from smre_gpu.core.lengths import seconds
from smre_gpu.core.optics import Optics
from smre_gpu.core.recording import SPACE, Pixels, Recording
from smre_gpu.io.colors import hex_color
from smre_gpu.io.entries import Contents, in_micrometres, known
from smre_gpu.io.formats.streams import optional

_DEEPEST = 3
"""A plate has rows, wells and fields."""


def read(path: Path, stack: ExitStack) -> Contents:
    contents = Contents(files=[path])
    store = optional("zarr", "reading OME-Zarr").open_group(path, mode="r")
    for name, group, attributes in _images(store, 0):
        contents.series += [_series(name, group, attributes, m) for m in attributes["multiscales"]]
        limits.require_series_within(len(contents.series))
    if not contents.series:
        raise InputError("it is Zarr with no OME image in it; export it as OME-Zarr")
    return contents


def _images(group: Any, depth: int) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    attributes = dict(group.attrs)
    attributes = attributes.get("ome", attributes)
    if "multiscales" in attributes:
        yield group.path, group, attributes
    elif depth < _DEEPEST:
        for _, child in sorted(group.groups(), key=lambda item: (len(item[0]), item[0])):
            yield from _images(child, depth + 1)


def _series(
    name: str, group: Any, attributes: dict[str, Any], multiscale: dict[str, Any]
) -> Recording:
    dataset = multiscale["datasets"][0]
    array = group[dataset["path"]]
    described = [{"name": a} if isinstance(a, str) else a for a in _axes_of(multiscale)]
    axes = _letters(described)
    if len(axes) != array.ndim:
        raise ValueError(f"it names {len(axes)} axes for {array.ndim}")
    scale, origin = np.ones(array.ndim), np.zeros(array.ndim)
    # From 0.6 on, a multiscale's own transformations lead to other coordinate systems.
    own = (
        () if "coordinateSystems" in multiscale else multiscale.get("coordinateTransformations", ())
    )
    for step in _flattened([*dataset.get("coordinateTransformations", ()), *own]):
        scale = scale * step.get("scale", 1)
        origin = origin * step.get("scale", 1) + step.get("translation", 0)
    units = {axis: entry.get("unit") for axis, entry in zip(axes, described, strict=True)}
    steps = in_micrometres(dict(zip(axes, scale, strict=True)), units)
    starts = in_micrometres(dict(zip(axes, origin, strict=True)), units)
    channels = attributes.get("omero", {}).get("channels", ())
    dtype = np.dtype(array.dtype).newbyteorder("=")
    return Recording(
        name or str(multiscale.get("name") or ""),
        Pixels(tuple(array.shape), dtype, lambda box: np.asarray(array[box], dtype)),
        axes,
        known(steps),
        seconds(scale[axes.index("T")], units["T"]) if "T" in axes else None,
        tuple(str(channel.get("label") or "") for channel in channels),
        colors=tuple(hex_color(channel.get("color")) for channel in channels),
        optics=tuple(Optics.of(**k) for k in attributes.get("smre-gpu", {}).get("optics", ())),
        position=starts if any(starts.values()) else {},
    )


def _axes_of(multiscale: dict[str, Any]) -> Any:
    if not (systems := multiscale.get("coordinateSystems")):
        return multiscale.get("axes", "tczyx")
    target = multiscale["datasets"][0]["coordinateTransformations"][0].get("output")
    name = target.get("name") if isinstance(target, dict) else target
    return next((system for system in systems if system.get("name") == name), systems[0])["axes"]


def _flattened(steps: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    for step in steps:
        yield from _flattened(step["transformations"]) if "transformations" in step else [step]


def _letters(axes: list[dict[str, Any]]) -> str:
    """Spatial axes with names of their own are taken in the standard's order, which ends in x."""
    letters = [_letter(axis) for axis in axes]
    free = [letter for letter in SPACE if letter not in letters]
    for k in reversed(range(len(axes))):
        if letters[k] == "?" and axes[k].get("type") == "space" and free:
            letters[k] = free.pop()
    return "".join(letters)


def _letter(axis: dict[str, Any]) -> str:
    name = str(axis.get("name")).upper()
    named = name if name in (*"TCZYX",) else "?"
    return {"time": "T", "channel": "C"}.get(str(axis.get("type")), named)
