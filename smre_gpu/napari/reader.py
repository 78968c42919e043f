"""Opening the microscope makers' files as layers."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import smre_gpu

Layer = tuple[Any, dict[str, Any], str]

METADATA_KEY = "smre-gpu"
"""Under this key, a layer keeps what its file says and napari has no place for."""
SUFFIXES = (".msr", ".obf", ".lif", ".czi", ".nd2", ".ics", ".ids", ".ims", ".oib", ".oif", ".ptu")


def get_reader(path: str | list[str]) -> Callable[[str | list[str]], list[Layer]] | None:
    paths = [path] if isinstance(path, str) else path
    return read_layers if all(str(name).lower().endswith(SUFFIXES) for name in paths) else None


def read_layers(path: str | list[str]) -> list[Layer]:
    """One for each channel of each image."""
    paths = [path] if isinstance(path, str) else path
    return [
        layer
        for name in paths
        for recording in smre_gpu.read(name)
        for layer in _layers(Path(name), recording)
    ]


def _layers(path: Path, recording: smre_gpu.Recording) -> Iterator[Layer]:
    axes, image = recording.axes.replace("C", ""), recording.image
    channels = (
        np.moveaxis(image, recording.axes.index("C"), 0) if "C" in recording.axes else image[None]
    )
    for k, channel in enumerate(channels):
        own = (
            recording.channel_names[k]
            if recording.channel_names
            else (f"channel {k}" if len(channels) > 1 else "")
        )
        options = {
            "name": " ".join(filter(None, (path.stem, recording.name, own))),
            "scale": [recording.spacing.get(axis, 1.0) for axis in axes],
            "units": ["um" if axis in recording.spacing else "pixel" for axis in axes],
            "translate": [
                recording.position.get(axis, 0.0) if axis in recording.spacing else 0.0
                for axis in axes
            ],
            "metadata": {METADATA_KEY: _described(recording, k, channel, axes)},
            "axis_labels": list(axes.lower()),
            "blending": "additive" if len(channels) > 1 else "translucent",
            "rgb": False,
        }
        color = recording.colors[k] if recording.colors else None
        yield channel, options | ({"colormap": f"#{color:06x}"} if color else {}), "image"


def _described(
    recording: smre_gpu.Recording, number: int, image: Any, axes: str
) -> smre_gpu.Recording:
    """One channel as a recording of its own."""
    one = slice(number, number + 1)
    names, colors = recording.channel_names[one], recording.colors[one]
    return replace(
        recording,
        image=image,
        axes=axes,
        channel_names=names,
        colors=colors,
        optics=recording.optics[one],
        detector=(number, recording.count("C")) if "C" in recording.axes else recording.detector,
        origin=None,
    )
