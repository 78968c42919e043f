"""What the raw data show by themselves, with no prior and no PSF: `evidence` and `resolution`."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal, get_args

import numpy as np

from smre_gpu import defaults
from smre_gpu.arrays import Array, Box, Image, three_axes, to_host
from smre_gpu.backend.base import Backend
from smre_gpu.backend.devices import like_input, on_device_or_cpu, select_backend
from smre_gpu.calibration.noise.finding import settle_noise
from smre_gpu.calibration.sampling import survey
from smre_gpu.calibration.zero_fill import zero_filled
from smre_gpu.errors import InputError
from smre_gpu.noise import Noise, Validity
from smre_gpu.recording import Recording, whole_box
from smre_gpu.request import Request
from smre_gpu.restore.arguments import understood
from smre_gpu.restore.assembly import Store
from smre_gpu.restore.channel import Channel
from smre_gpu.restore.provenance import with_axes
from smre_gpu.settings import Settings
from smre_gpu.statistics import probes
from smre_gpu.statistics.rings import ring_resolution
from smre_gpu.statistics.units import Units
from smre_gpu.tiling.images import images_in, locate
from smre_gpu.tiling.layout import Layout
from smre_gpu.tiling.plan import Tile, even_tiles

_TILE = {2: (1, 768, 768), 3: (48, 320, 320)}
"""Small enough for the cache to help, and large beside the margins."""
_RING_TILE = 1024
"""Larger planes are pooled in parts, which bounds the memory."""
_SHORTEST_SIDE = 16
"""A smaller plane has too few rings."""


@dataclass(frozen=True, eq=False)
class Evidence:
    """The spots and ridges that the raw data prove."""

    map: Array = field(repr=False)
    """At each pixel, the finest scale in pixels at which they show one; 0 where they show none."""
    scales: tuple[int, ...]
    threshold: tuple[float, ...]
    """The threshold for each scale, in sigmas."""
    confidence: float
    """The chance that nothing is marked in an image with no spot or ridge."""
    noise: Noise
    validity: Validity
    notes: tuple[str, ...]


def evidence(
    image: Array | Recording,
    *,
    noise: Noise | Literal["auto", "poisson", "gaussian"] = defaults.NOISE,
    confidence: float = defaults.CONFIDENCE,
    spacing: Sequence[float] | None = None,
    device: str = defaults.DEVICE,
    axes: str | None = None,
) -> Evidence:
    """Map the spots and ridges of a raw image, at a confidence for all places and scales at once.

    The keywords are those of `deconvolve`.

    >>> expected = np.full((48, 48), 2.0)
    >>> expected[23:26, 23:26] += 20
    >>> found = evidence(np.random.default_rng(0).poisson(expected)).map
    >>> int(found[24, 24]), int(found[:15].max())
    (3, 0)
    """
    recording, request = understood(**locals())
    request = replace(request, device=select_backend(request.device, like=image).name)
    maps = np.empty((recording.count("T"), recording.count("C"), *recording.volume_shape), np.uint8)
    parts = [found for _, _, found, _ in prove(recording, request, maps)]
    return replace(
        parts[0],
        map=like_input(with_axes(maps, recording.space, recording.axes), image),
        validity=max((part.validity for part in parts), key=get_args(Validity).index),
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
    )


def prove(
    recording: Recording, request: Request, maps: Store
) -> Iterator[tuple[int, int, Evidence, float]]:
    """For each channel and time point: their numbers, the evidence, and the share that it marks."""

    def store(volume: tuple[int, int], marked: list[int], box: Box, part: Array) -> None:
        maps[(*volume, *box)] = part
        marked.append(int(np.count_nonzero(part)))

    for place, number in enumerate(request.channels_of(recording)):
        channel = Channel.of(recording, number, request)
        prover = Prover(channel.volumes, channel.request, recording.lossy)
        for step, time in enumerate(channel.times):
            marked: list[int] = []
            found = prover.of(time, partial(store, (step, place), marked))
            found = replace(found, notes=(*channel.notes, *found.notes) if step == 0 else ())
            yield number, time, found, sum(marked) / math.prod(channel.recording.volume_shape)


class Prover:
    """Finds the evidence in a channel's time points, tile by tile."""

    def __init__(self, volumes: Sequence[Image], settings: Settings, lossy: bool = False) -> None:
        layout = self._layout = Layout.of(volumes[0].shape, None)
        self._images, self._settings = images_in(volumes, layout), settings
        self._finding = settle_noise(survey(self._images), settings, blurred=True).of_file(lossy)
        spacing = layout.spacing(settings.spacing) or (1.0,) * len(layout.shape)
        self._scales = probes.plan_scales(
            three_axes(layout.shape, 1), three_axes(spacing, 1.0), settings.confidence
        )
        if (flicker := self._finding.flicker) is not None:
            # The longest probe is three boxes in a row.
            self._scales = [
                replace(scale, threshold=flicker.widened([3 * scale.side], [scale.threshold])[0])
                for scale in self._scales
            ]

    def of(self, time: int, store: Callable[[Box, Array], None]) -> Evidence:
        """Its map is not kept, but given to `store` box by box."""
        ndim, finding = len(self._layout.shape), self._finding
        for tile in even_tiles(
            self._layout.shape, _TILE[ndim][-ndim:], probes.margins(self._scales)[-ndim:]
        ):
            _, box = locate(self._layout, time, tile.inner)
            store(
                box,
                self._in_tile(self._images[time], tile).reshape(
                    [part.stop - part.start for part in box]
                ),
            )
        sides, thresholds = (
            tuple(getattr(s, name) for s in self._scales) for name in ("side", "threshold")
        )
        notes = finding.notes if sides else (*finding.notes, "the image is too small for any probe")
        return Evidence(
            None,
            sides,
            thresholds,
            self._settings.confidence,
            finding.noise,
            finding.validity,
            notes,
        )

    def _in_tile(self, image: Image, tile: Tile) -> Array:
        units = Units(self._finding.noise, "float32")
        data = _measured(image[tile.outer], units)

        def find(backend: Backend) -> Array:
            volume = backend.asarray(data.reshape(three_axes(data.shape, 1)))
            return to_host(probes.finest_scales(volume, units.poisson, self._scales))

        return (
            on_device_or_cpu(self._settings.device, find)
            .reshape(data.shape)[tile.kept]
            .astype(np.uint8)
        )


def resolution(
    image: Array | Recording,
    *,
    noise: Noise | Literal["auto", "poisson", "gaussian"] = defaults.NOISE,
    spacing: Sequence[float] | None = None,
    axes: str | None = None,
    channel: int | None = None,
) -> float:
    """The lateral resolution of a raw image, by Fourier ring correlation of its split photons.

    It is the period at which the correlation falls to 1/7, in pixels or in the unit of `spacing`,
    and infinite if the image shows nothing. Planes and time points are pooled.

    Raises:
        InputError: The image has no independent noise. A restored or smoothed image has none, and
            its correlation would measure the smoothing.
    """
    recording, request = understood(**locals())
    number, *others = request.channels_of(recording)
    if others:
        raise InputError("the image has several channels; pick one with channel=")
    layout = Layout.of(recording.volume_shape, None)
    if min(layout.shape[-2:]) < _SHORTEST_SIDE:
        raise InputError(
            f"image must have planes of at least {_SHORTEST_SIDE} x {_SHORTEST_SIDE} pixels"
        )
    images, steps = images_in(recording.volumes(number), layout), layout.spacing(request.spacing)
    finding = settle_noise(survey(images), request, blurred=True).of_file(recording.lossy)
    if finding.validity == "void":
        raise InputError(f"resolution needs a raw image, but {finding.notes[-1]}")
    units, counts = (
        Units(finding.noise, "float64"),
        [-(-n // _RING_TILE) for n in layout.shape[-2:]],
    )
    spans = [
        [slice(k * (n // c), (k + 1) * (n // c)) for k in range(c)]
        for n, c in zip(layout.shape[-2:], counts, strict=True)
    ]
    volumes = (image[whole_box(layout.shape)] for image in images)
    planes = (plane for volume in volumes for plane in volume.reshape(-1, *layout.shape[-2:]))
    parts = (_measured(plane[box], units) for plane in planes for box in itertools.product(*spans))
    return ring_resolution(parts, units.poisson, (steps or (1.0, 1.0))[-2:], finding.flicker)


def _measured(raw: Array, units: Units) -> Array:
    data = units.data(raw)
    if (filled := zero_filled(raw)) is not None:
        data[filled] = np.nan
    return data
