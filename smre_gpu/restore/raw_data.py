"""What the raw data show by themselves, with no prior and no PSF: `evidence` and `resolution`."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from smre_gpu.backend.arrays import Array, Box, Image, three_axes, to_host
from smre_gpu.backend.base import Backend
from smre_gpu.backend.devices import like_input, on_device_or_cpu, select_backend
from smre_gpu.calibration.noise import settle_noise
from smre_gpu.calibration.sampling import survey
from smre_gpu.calibration.zero_fill import zero_filled
from smre_gpu.errors import InputError
from smre_gpu.model.settings import Settings
from smre_gpu.model.units import Units
from smre_gpu.statistics import probes
from smre_gpu.statistics.noise import Noise, Validity
from smre_gpu.statistics.rings import ring_resolution
from smre_gpu.tiling.images import images_in, locate
from smre_gpu.tiling.layout import Layout, checked_image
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
    """In sigmas, for each scale."""
    confidence: float
    """The chance that nothing is marked in an image with no spot or ridge."""
    noise: Noise
    validity: Validity
    notes: tuple[str, ...]


def evidence(
    image: Array,
    *,
    noise: Noise | Literal["auto", "poisson", "gaussian"] = "auto",
    confidence: float = 0.9,
    spacing: Sequence[float] | None = None,
    device: str = "auto",
) -> Evidence:
    """Map the spots and ridges of a raw image, at a confidence for all places and scales at once.

    The keywords are those of `deconvolve`.

    >>> expected = np.full((48, 48), 2.0)
    >>> expected[23:26, 23:26] += 20
    >>> found = evidence(np.random.default_rng(0).poisson(expected)).map
    >>> int(found[24, 24]), int(found[:15].max())
    (3, 0)
    """
    settings = Settings.from_keywords(
        noise=noise, confidence=confidence, spacing=spacing, device=device
    )
    settings = replace(settings, device=select_backend(settings.device, like=image).name)
    values = checked_image(image)
    found = np.empty(values.shape, np.uint8)

    def store(box: Box, part: Array) -> None:
        found[box] = part

    return replace(Prover([values], settings).of(0, store), map=like_input(found, image))


class Prover:
    """Finds the evidence in a channel's time points, tile by tile."""

    def __init__(self, volumes: Sequence[Image], settings: Settings) -> None:
        layout = self._layout = Layout.of(volumes[0].shape, None)
        self._images, self._settings = images_in(volumes, layout), layout.settings(settings)
        self._finding = settle_noise(survey(self._images), settings, blurred=True)
        spacing = self._settings.spacing or (1.0,) * len(layout.shape)
        self._scales = probes.plan_scales(
            three_axes(layout.shape, 1), three_axes(spacing, 1.0), settings.confidence
        )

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
        notes = *finding.notes, *["the image is too small for any probe"] * (not sides)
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
    image: Array,
    *,
    noise: Noise | Literal["auto", "poisson", "gaussian"] = "auto",
    spacing: Sequence[float] | None = None,
) -> float:
    """The lateral resolution of a raw image, by Fourier ring correlation of its split photons.

    It is the period at which the correlation falls to 1/7, in pixels or in the unit of `spacing`,
    and infinite if the image shows nothing. The planes of a stack are pooled.

    Raises:
        InputError: The image has no independent noise. A restored or smoothed image has none, and
            its correlation would measure the smoothing.
    """
    settings, values = Settings.from_keywords(noise=noise, spacing=spacing), checked_image(image)
    layout = Layout.of(values.shape, None)
    if min(layout.shape[-2:]) < _SHORTEST_SIDE:
        raise InputError(
            f"image must have planes of at least {_SHORTEST_SIDE} x {_SHORTEST_SIDE} pixels"
        )
    (volume,), steps = layout.images(values), layout.settings(settings).spacing or (1.0, 1.0)
    finding = settle_noise(survey([volume]), settings, blurred=True)
    if finding.validity == "void":
        raise InputError(f"resolution needs a raw image, but {finding.notes[-1]}")
    units, counts = (
        Units(finding.noise, "float64"),
        [-(-n // _RING_TILE) for n in volume.shape[-2:]],
    )
    spans = [
        [slice(k * (n // c), (k + 1) * (n // c)) for k in range(c)]
        for n, c in zip(volume.shape[-2:], counts, strict=True)
    ]
    planes = volume.reshape(-1, *volume.shape[-2:])
    parts = (_measured(plane[box], units) for plane in planes for box in itertools.product(*spans))
    return ring_resolution(parts, units.poisson, steps[-2:])


def _measured(raw: Array, units: Units) -> Array:
    data = units.data(raw)
    if (filled := zero_filled(raw)) is not None:
        data[filled] = np.nan
    return data
