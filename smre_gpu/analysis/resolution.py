"""The resolution of a raw image, by Fourier ring correlation of its split photons.

With `P` the image's power in a ring and `N` that of its noise, the halves' correlation is
`(P - N) / (P + N)` on average over all ways to split them, so no split has to be drawn.
"""

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np
import scipy.fft
from scipy import ndimage

from smre_gpu.calibration.channel import Channel
from smre_gpu.calibration.layout import Layout, images_in
from smre_gpu.calibration.model import build_model
from smre_gpu.calibration.zero_fill import measured_data
from smre_gpu.core.arrays import Array
from smre_gpu.core.errors import InputError
from smre_gpu.core.noise import Flicker
from smre_gpu.core.options import Options
from smre_gpu.core.recording import Recording, whole_box
from smre_gpu.physics.units import Units

THRESHOLD = 1 / 7
_FADE = 0.125
"""The share of each side that fades to zero, lest the edges pass for fine detail."""
_MOST_RINGS = 128
"""More would each hold too few frequencies."""
_SMOOTHING = 1.2
"""The curve is smoothed over this many rings."""

_RING_TILE = 1024
"""Larger planes are pooled in parts, which bounds the memory."""
_SHORTEST_SIDE = 16
"""A smaller plane has too few rings."""


def ring_resolution(
    planes: Iterable[Array], poisson: bool, spacing: Sequence[float], flicker: Flicker | None
) -> float:
    """The period at which the correlation falls to `THRESHOLD`, over equally shaped host planes."""
    power: Array = 0.0
    noise = 0.0
    for plane in planes:
        measured = np.isfinite(plane)
        fades = (
            np.minimum(np.minimum(np.arange(n) + 0.5, n - 0.5 - np.arange(n)) / (_FADE * n), 1)
            for n in plane.shape
        )
        inside = (
            1.0
            if measured.all()
            else ndimage.uniform_filter(ndimage.minimum_filter(measured, 9) * 1.0, 9)
        )
        window, values = np.sin(np.pi / 2 * np.outer(*fades) * inside) ** 2, np.nan_to_num(plane)
        mean = np.sum(values * window) / (window.sum() + 1e-30)
        power = power + np.abs(scipy.fft.rfft2((values - mean) * window)) ** 2
        noise += np.sum(window**2 * (values if poisson else 1))
    y, x = np.fft.fftfreq(plane.shape[0], spacing[0]), np.fft.rfftfreq(plane.shape[1], spacing[1])
    if flicker is not None:  # Both halves of the photons share it, so it would pass for detail.
        fast = x * spacing[1] if flicker.axis == "x" else y[:, None] * spacing[0]
        power = power - noise * flicker.excess * np.exp(-((2 * np.pi * flicker.sigma * fast) ** 2))
    count = min(min(plane.shape) // 2, _MOST_RINGS)
    width = 0.5 / max(spacing) / count
    rings = np.rint(np.hypot(y[:, None], x) / width).astype(int).ravel()
    mean_power = (np.bincount(rings, np.ravel(power)) / np.maximum(np.bincount(rings), 1))[
        1 : count + 1
    ]
    curve = ndimage.gaussian_filter1d(
        (mean_power - noise) / (mean_power + noise + 1e-300), _SMOOTHING
    )
    # The fall that leaves the most above the threshold before it; a chance dip is passed over.
    last = int(np.argmax(np.cumsum(curve - THRESHOLD)))
    if curve[: last + 1].max() < 2 * THRESHOLD:
        return math.inf
    if last == count - 1:
        return float(2 * max(spacing))
    return float(
        1 / (width * (last + 1 + (curve[last] - THRESHOLD) / (curve[last] - curve[last + 1])))
    )


def resolution_of(recording: Recording, options: Options) -> float:
    number, *others = options.channels_of(recording)
    if others:
        raise InputError("the image has several channels; pick one with channel=")
    layout = Layout.of(recording.volume_shape, None)
    if min(layout.shape[-2:]) < _SHORTEST_SIDE:
        raise InputError(
            f"image must have planes of at least {_SHORTEST_SIDE} x {_SHORTEST_SIDE} pixels"
        )
    images, steps = images_in(recording.volumes(number), layout), layout.spacing(options.spacing)
    noise = build_model(Channel.of(recording, number, options), blurred=True).noise
    if noise.validity == "void":
        raise InputError(f"resolution needs a raw image, but {noise.notes[-1]}")
    units = Units(noise.noise, "float64")
    counts = [-(-n // _RING_TILE) for n in layout.shape[-2:]]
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
