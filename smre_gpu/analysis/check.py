"""`check`: the multiscale test of a recording against anybody's restoration."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import ndimage

from smre_gpu.calibration.channel import Channel
from smre_gpu.calibration.layout import images_in, locate
from smre_gpu.calibration.model import ChannelModel, build_model
from smre_gpu.calibration.psf import PsfSearch
from smre_gpu.calibration.zero_fill import with_unseen_margins, zero_filled
from smre_gpu.core.arrays import Array, Box, Image, Shape, Store
from smre_gpu.core.errors import InputError
from smre_gpu.core.noise import Flicker, Noise, Validity
from smre_gpu.core.notes import Note
from smre_gpu.core.options import Boundary, Options
from smre_gpu.core.recording import Recording
from smre_gpu.core.saturation import saturation_level
from smre_gpu.physics.observation import Observation
from smre_gpu.physics.tiles import Demand, Tile
from smre_gpu.physics.units import Units
from smre_gpu.psf.arrays import Psf, trimmed
from smre_gpu.solvers.convolution import Convolution, Grid
from smre_gpu.statistics.region import Region

_TILE_BYTES, _ARRAYS = 5 * 10**8, 16
"""The memory that a check takes by default, and its peak in double-precision arrays."""
_BOUNDLESS = 1e4
_BRIGHTEST_OUTSIDE = 4.0
"""Past the frame, the specimen may be this many times as bright as anything nearby within it."""


@dataclass(frozen=True, eq=False)
class Verdict:
    """Whether the raw data accept a restoration."""

    consistent: bool
    violation: float
    """The worst window's excess over its interval, as a share of that interval's half-width."""
    map: Array = field(repr=False)
    """Per pixel, the worst excess of the windows over it: positive where the restoration puts
    light that the data lack, negative where it lacks light that the data have."""
    scale: float
    """The factor that was applied to the restoration."""
    noise: Noise
    validity: Validity
    notes: tuple[Note, ...]
    flicker: Flicker | None = None
    """Noise along the scan's lines that was found, and allowed for."""


@dataclass(frozen=True)
class _Testing:
    """What the test of a tile needs."""

    options: Options
    psf: Psf | None
    window: int
    period: Shape = (1, 1, 1)

    def peak_bytes(self, shape: Shape, on_gpu: bool) -> int:
        grid = Grid(shape, None if self.psf is None else self.psf.shape, self.options.boundary)
        return 8 * _ARRAYS * math.prod(grid.shape)

    def margins(self, ndim: int) -> list[int]:
        """They hold a whole window and its blur, so that each window lies in some tile."""
        sides = (1,) * ndim if self.psf is None else trimmed(self.psf, 0.01).shape
        return [side // 2 + self.window for side in sides]


class Check:
    """The test that a channel's time points make, applied tile by tile."""

    def __init__(self, model: ChannelModel, volumes: Sequence[Image]) -> None:
        self._model, self._images = model, model.images(volumes)
        self._units = Units(model.noise.noise, "float64")
        demand = Demand(model.shape, _Testing(model.options, model.psf, max(model.windows)))
        least = 16 * demand.peak_bytes(tuple(min(n, 96) for n in model.shape))
        whole = model.options.boundary == "periodic"
        memory = model.options.memory or max(_TILE_BYTES, least)
        self._tiles = [demand.whole()] if whole else demand.tiles(memory)

    def of(
        self, time: int, restored: Image, fit_scale: bool, store: Callable[[Box, Array], None]
    ) -> Verdict:
        """The verdict on one time point. Its map is not kept, but given to `store` box by box."""
        units, scale, violation = self._units, 1.0, 0.0
        if fit_scale:
            predicted, observed = np.sum(
                [self._totals(*part[1:]) for part in self._parts(time, restored)], axis=0
            )
            if not predicted * observed > 0:
                raise InputError("no positive scale matches the restored image to the raw one")
            scale = float(observed / predicted)
        for number, tile, seen, specimen, filled, saturated in self._parts(time, restored):
            specimen = (scale * specimen - units.specimen(0.0)) / units.scale
            limits = _predictions(
                specimen, seen.data, filled, self._model.psf, self._model.options.boundary
            )
            least, most = map(seen.expected, limits)
            # A saturated pixel may have had any light more, so no window with one is too bright.
            least = np.where(saturated, -_BOUNDLESS * seen.data, least)
            region = Region(seen.data, units.poisson, self._model.windows, self._model.threshold)
            rejected = region.rejection_map(least, most)[0][tile.kept]
            _, box = locate(self._model.layout, number, tile.inner)
            store(box, rejected.reshape([part.stop - part.start for part in box]))
            violation = max(violation, float(np.abs(rejected).max()))
        noise, consistent = self._model.noise, violation <= self._model.options.tol
        return Verdict(
            consistent, violation, None, scale, noise.noise, noise.validity, (), noise.flicker
        )

    def _parts(
        self, time: int, restored: Image
    ) -> Iterator[tuple[int, Tile, Observation, Array, Array, Array]]:
        layout, units, background = self._model.layout, self._units, self._model.background
        gain = self._model.bleaching.gain(time, layout.outer)
        for number, candidate in enumerate(images_in([restored], layout)):
            for tile in self._tiles:
                raw, specimen = (
                    a[tile.outer] for a in (self._images[time * layout.count + number], candidate)
                )
                if not np.isfinite(specimen).all():
                    raise InputError("the restored image holds NaN or infinite values")
                data, filled, ceiling = units.data(raw), zero_filled(raw), saturation_level(raw)
                filled = with_unseen_margins(filled, raw) if raw.ndim > 1 else filled
                filled = np.zeros(raw.shape, bool) if filled is None else filled
                seen = Observation(
                    np.where(filled, np.nan, data),
                    units.background(
                        background[number][tile.outer] if np.ndim(background) else background
                    ),
                    units.poisson,
                    None if gain is None else images_in([gain], layout)[number][tile.outer],
                )
                yield (
                    number,
                    tile,
                    seen.mapped(lambda a: a[None]),
                    specimen[None].astype(np.float64),
                    filled[None],
                    (raw == (np.nan if ceiling is None else ceiling))[None],
                )

    def _totals(
        self, tile: Tile, seen: Observation, specimen: Array, filled: Array, saturated: Array
    ) -> tuple[float, float]:
        """The predicted and the observed light in the tile's own part."""
        measured = ~(np.isnan(seen.data) | saturated)
        optics = self._model.psf, self._model.options.boundary
        # Away from the edges the prediction does not depend on what lies outside.
        trust = measured * _blur(1.0 - filled, *optics, extend=False) ** 16
        predicted = _blur(specimen, *optics, extend=True) * (1 if seen.gain is None else seen.gain)
        observed = self._units.specimen(np.where(measured, seen.data - seen.background, 0))
        return float((trust * predicted)[0][tile.kept].sum()), float(
            (trust * observed)[0][tile.kept].sum()
        )


def _blur(specimen: Array, psf: Psf | None, boundary: Boundary, extend: bool) -> Array:
    if psf is None:
        return specimen
    grid = Grid(specimen.shape[1:], psf.shape, boundary)
    padded = grid.extend(specimen) if extend else grid.embed(specimen, 0)
    return grid.crop(Convolution(psf, grid.shape).apply(padded))


def _predictions(
    specimen: Array, data: Array, filled: Array, psf: Psf | None, boundary: Boundary
) -> tuple[Array, Array]:
    """The least and the most light that the specimen can give, whatever lies past the frame or a
    fill.
    """
    inside = _blur(specimen * ~filled, psf, boundary, extend=False)
    if psf is None or (boundary == "periodic" and not filled.any()):
        return inside, inside
    leak = np.maximum(1 - _blur(1.0 - filled, psf, boundary, extend=False), 0)
    size = (1, *psf.shape)
    brightest = ndimage.maximum_filter(np.maximum(np.fmax(specimen, data), 0), size)
    darkest = ndimage.minimum_filter(np.minimum(specimen, 0), size)
    return (
        inside + _BRIGHTEST_OUTSIDE * leak * darkest,
        inside + _BRIGHTEST_OUTSIDE * leak * brightest,
    )


@dataclass
class Rejection:
    """What a map of failed windows says, gathered box by box."""

    space: str
    failed: int = 0
    pixels: int = 0
    worst: float = 0.0
    place: tuple[int, ...] = ()

    def add(self, box: Box, part: Array) -> None:
        sizes = np.abs(part)
        self.failed, self.pixels = (
            self.failed + int(np.count_nonzero(sizes)),
            self.pixels + sizes.size,
        )
        if sizes.max() > abs(self.worst):
            middle = np.median(np.argwhere(sizes == sizes.max())[:4096], axis=0)
            self.place = tuple(int(k) + span.start for k, span in zip(middle, box, strict=True))
            self.worst = float(part.flat[sizes.argmax()])

    def __str__(self) -> str:
        where = ", ".join(f"{a.lower()} {k}" for a, k in zip(self.space, self.place, strict=True))
        return (
            f"failed windows cover {self.failed / self.pixels:.2%} of the image, "
            f"and the worst, near {where}, is too {'bright' if self.worst > 0 else 'dim'} "
            f"by {abs(self.worst):.2f} half-widths"
        )


@dataclass(frozen=True)
class CheckedVolume:
    channel: int
    time: int
    verdict: Verdict
    rejection: Rejection


def check_recording(
    recording: Recording,
    candidate: Recording,
    options: Options,
    fit_scale: bool,
    maps: Store | None,
) -> Iterator[CheckedVolume]:
    """`candidate` is a restoration of the part that is asked for, of all channels or the chosen."""
    channels = options.channels_of(recording)
    for place, number in enumerate(channels):
        channel = Channel.of(recording, number, options)
        if isinstance(channel.blur, PsfSearch) and channel.blur.widths is None:
            raise InputError(
                "a check needs the PSF that was used; give it as `psf`, `fwhm` or `microscope`"
            )
        model = build_model(channel)
        test = Check(model, channel.volumes)
        has_all = candidate.count("C") == recording.count("C") > len(channels)
        volumes = candidate.volumes(number if has_all else place)
        for step, (time, volume) in enumerate(zip(channel.times, volumes, strict=True)):
            rejection = Rejection(recording.space)
            verdict = test.of(
                time, volume, fit_scale, partial(_store, rejection, maps, (step, place))
            )
            notes = model.notes if step == 0 else ()
            yield CheckedVolume(number, time, replace(verdict, notes=notes), rejection)


def _store(
    rejection: Rejection, maps: Store | None, volume: tuple[int, int], box: Box, part: Array
) -> None:
    rejection.add(box, part)
    if maps is not None:
        maps[(*volume, *box)] = part
