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
SOURCE_KEY = "smre-gpu source"
"""Under this one it keeps all channels, which may leak into it, and the number of its own."""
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
        own = recording.channel_name(k) or f"channel {k}" * (len(channels) > 1)
        alone = replace(recording, image=channel, axes=axes, origin=None)
        detector = (k, len(channels)) if "C" in recording.axes else recording.detector
        alone = replace(alone, detector=detector, **recording.of_channels([k]))
        options = {
            "name": " ".join(filter(None, (path.stem, recording.name, own))),
            "scale": [recording.spacing.get(axis, 1.0) for axis in axes],
            "units": ["um" if axis in recording.spacing else "pixel" for axis in axes],
            "translate": [
                recording.position.get(axis, 0.0) if axis in recording.spacing else 0.0
                for axis in axes
            ],
            "metadata": {METADATA_KEY: alone, SOURCE_KEY: (recording, k)},
            "axis_labels": list(axes.lower()),
            "blending": "additive" if len(channels) > 1 else "translucent",
            "rgb": False,
        }
        color = recording.colors[k] if recording.colors else None
        yield channel, options | ({"colormap": f"#{color:06x}"} if color else {}), "image"
