"""The resolution of a raw image, by Fourier ring correlation of its split photons."""

import itertools

from smre_gpu.analysis.evidence import measured_data
from smre_gpu.calibration.channel import Channel
from smre_gpu.calibration.model import build_model
from smre_gpu.errors import InputError
from smre_gpu.model.recording import Recording, whole_box
from smre_gpu.model.request import Request
from smre_gpu.statistics.rings import ring_resolution
from smre_gpu.statistics.units import Units
from smre_gpu.tiling.images import images_in
from smre_gpu.tiling.layout import Layout

_RING_TILE = 1024
"""Larger planes are pooled in parts, which bounds the memory."""
_SHORTEST_SIDE = 16
"""A smaller plane has too few rings."""


def resolution_of(recording: Recording, request: Request) -> float:
    number, *others = request.channels_of(recording)
    if others:
        raise InputError("the image has several channels; pick one with channel=")
    layout = Layout.of(recording.volume_shape, None)
    if min(layout.shape[-2:]) < _SHORTEST_SIDE:
        raise InputError(
            f"image must have planes of at least {_SHORTEST_SIDE} x {_SHORTEST_SIDE} pixels"
        )
    images, steps = images_in(recording.volumes(number), layout), layout.spacing(request.spacing)
    noise = build_model(Channel.of(recording, number, request), blurred=True).noise
    if noise.validity == "void":
        raise InputError(f"resolution needs a raw image, but {noise.notes[-1]}")
    units, counts = (
        Units(noise.noise, "float64"),
        [-(-n // _RING_TILE) for n in layout.shape[-2:]],
    )
    spans = [
        [slice(k * (n // c), (k + 1) * (n // c)) for k in range(c)]
        for n, c in zip(layout.shape[-2:], counts, strict=True)
    ]
    volumes = (image[whole_box(layout.shape)] for image in images)
    planes = (plane for volume in volumes for plane in volume.reshape(-1, *layout.shape[-2:]))
    parts = (
        measured_data(plane[box], units) for plane in planes for box in itertools.product(*spans)
    )
    return ring_resolution(parts, units.poisson, (steps or (1.0, 1.0))[-2:], noise.flicker)
