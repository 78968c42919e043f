"""What the raw data show by themselves, with no prior and no PSF."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from smre_gpu.backend.base import Backend
from smre_gpu.backend.devices import on_device_or_cpu
from smre_gpu.calibration.channel import Channel
from smre_gpu.calibration.layout import Layout, images_in, locate
from smre_gpu.calibration.model import ChannelModel, build_model
from smre_gpu.calibration.zero_fill import measured_data
from smre_gpu.core.arrays import Array, Box, Image, Store, three_axes, to_host
from smre_gpu.core.noise import Noise, Validity
from smre_gpu.core.notes import Note
from smre_gpu.core.options import Options
from smre_gpu.core.recording import Recording, box_shape
from smre_gpu.physics.tiles import Tile, even_tiles
from smre_gpu.physics.units import Units
from smre_gpu.statistics import probes

_TILE = {2: (1, 768, 768), 3: (48, 320, 320)}
"""Small enough for the cache to help, and large beside the margins."""


@dataclass(frozen=True, eq=False)
class Evidence:
    """The spots and ridges that are significant in the raw photons.

    Attributes
    ----------
    map : ndarray
        At each pixel, the finest scale in pixels at which one is significant; 0 where none is.
    scales : sequence of int
        Those that were tested, in pixels.
    threshold : sequence of float
        The threshold for each scale, in sigmas.
    confidence : float
        The chance that nothing is marked in an image with no spot or ridge.
    noise : Poisson or Gaussian
        The noise model that was used.
    validity : str
        How far the confidence holds: `"exact"`, `"approximate"`, or `"void"` for not at all.
    notes : sequence of Note
        What was assumed, changed or noticed. Each is text with a `code` and a `severity`.

    Examples
    --------
    >>> import numpy as np
    >>> import smre_gpu
    >>> counts = np.random.default_rng(0).poisson(5, (48, 48))
    >>> int(smre_gpu.evidence(counts).map.max())
    0
    """

    map: Array = field(repr=False)
    scales: tuple[int, ...]
    threshold: tuple[float, ...]
    confidence: float
    noise: Noise
    validity: Validity
    notes: tuple[Note, ...]


def evidence_in(
    recording: Recording, options: Options, maps: Store
) -> Iterator[tuple[int, int, Evidence, float]]:
    """For each channel and time point: their numbers, the evidence, and the share that it marks."""

    def store(volume: tuple[int, int], marked: list[int], box: Box, part: Array) -> None:
        maps[(*volume, *box)] = part
        marked.append(int(np.count_nonzero(part)))

    for place, number in enumerate(options.channels_of(recording)):
        channel = Channel.of(recording, number, options)
        model = build_model(channel, blurred=True)
        notes = tuple(note for note in model.notes if note.code != "bleaching")
        mapper = EvidenceMapper(model.alignment.applied(channel.volumes), model)
        for step, time in enumerate(channel.times):
            marked: list[int] = []
            found = mapper.of(time, partial(store, (step, place), marked))
            found = replace(found, notes=(*notes, *found.notes) if step == 0 else ())
            yield number, time, found, sum(marked) / math.prod(channel.recording.volume_shape)


class EvidenceMapper:
    """Finds the evidence in a channel's time points, tile by tile."""

    def __init__(self, volumes: Sequence[Image], model: ChannelModel) -> None:
        layout = self._layout = Layout.of(volumes[0].shape, None)
        self._images, self._noise = images_in(volumes, layout), model.noise
        options = self._options = model.options
        spacing = layout.spacing(model.volume_spacing) or (1.0,) * len(layout.shape)
        self._scales = probes.plan_scales(
            three_axes(layout.shape, 1), three_axes(spacing, 1.0), options.confidence
        )
        if (flicker := self._noise.flicker) is not None:
            # The longest probe is three boxes in a row.
            self._scales = [
                replace(scale, threshold=flicker.widened([3 * scale.side], [scale.threshold])[0])
                for scale in self._scales
            ]

    def of(self, time: int, store: Callable[[Box, Array], None]) -> Evidence:
        """Its map is not kept, but given to `store` box by box."""
        ndim, noise = len(self._layout.shape), self._noise
        margins = probes.margins(self._scales)[-ndim:]
        for tile in even_tiles(self._layout.shape, _TILE[ndim][-ndim:], margins):
            _, box = locate(self._layout, time, tile.inner)
            store(box, self._in_tile(self._images[time], tile).reshape(box_shape(box)))
        sides, thresholds = (
            tuple(getattr(s, name) for s in self._scales) for name in ("side", "threshold")
        )
        notes = () if sides else (Note("too small", "the image is too small for any probe"),)
        return Evidence(
            None,
            sides,
            thresholds,
            self._options.confidence,
            noise.noise,
            noise.validity,
            notes,
        )

    def _in_tile(self, image: Image, tile: Tile) -> Array:
        units = Units(self._noise.noise, "float32")
        data = measured_data(image[tile.outer], units)

        def find(backend: Backend) -> Array:
            volume = backend.asarray(data.reshape(three_axes(data.shape, 1)))
            return to_host(probes.finest_scales(volume, units.poisson, self._scales))

        scales = on_device_or_cpu(self._options.device, find).reshape(data.shape)
        return scales[tile.kept].astype(np.uint8)
