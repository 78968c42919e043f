"""`check`: the multiscale test of a recording against anybody's restoration."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import ndimage

from smre_gpu.calibration.channel import Channel
from smre_gpu.calibration.crosstalk.leak import where_known
from smre_gpu.calibration.crosstalk.mixing import settle_mixing
from smre_gpu.calibration.layout import images_in, locate
from smre_gpu.calibration.model import ChannelModel, build_model
from smre_gpu.calibration.psf import PsfSearch
from smre_gpu.calibration.zero_fill import with_unseen_margins, zero_filled
from smre_gpu.core.arrays import Array, Box, Image, Shape, Store
from smre_gpu.core.errors import InputError
from smre_gpu.core.noise import Flicker, Noise, Validity
from smre_gpu.core.notes import Note
from smre_gpu.core.options import Options
from smre_gpu.core.recording import Pixels, Recording, box_shape
from smre_gpu.core.saturation import saturation_level
from smre_gpu.io.record import Scale
from smre_gpu.physics.model import ImagingModel
from smre_gpu.physics.observation import Observation
from smre_gpu.physics.tiles import Demand, Tile
from smre_gpu.physics.units import Units
from smre_gpu.solvers.convolution import Grid
from smre_gpu.statistics.region import Region

_TILE_BYTES, _ARRAYS = 5 * 10**8, 16
"""The memory that a check takes by default, and its peak in double-precision arrays."""
_BOUNDLESS = 1e4
_BRIGHTEST_OUTSIDE = 4.0
"""Past the frame, the specimen may be this many times as bright as anything nearby within it."""


@dataclass(frozen=True, eq=False)
class Verdict:
    """What `check` found.

    Attributes
    ----------
    consistent : bool
        Whether the restoration is consistent with the photon counts.
    violation : float
        The worst window's excess over its interval, as a share of that interval's half-width.
    map : ndarray
        For each pixel, the worst excess of the windows over it. It is positive where the
        restoration is too bright, and negative where it is too dark.
    scale : float
        The factor that was applied to the restoration.
    noise : Poisson or Gaussian
        The noise model that was used.
    validity : str
        How far the confidence holds: `"exact"`, `"approximate"`, or `"void"` for not at all.
    notes : sequence of Note
        What was assumed, changed or noticed. Each is text with a `code` and a `severity`.
    flicker : Flicker or None
        Noise along the scan's lines that was found, and allowed for.

    Examples
    --------
    >>> import numpy as np
    >>> import smre_gpu
    >>> counts = np.random.default_rng(1).poisson(20, (64, 64))
    >>> round(smre_gpu.check(counts, np.full((64, 64), 2.0), fit_scale=True).scale)
    10
    """

    consistent: bool
    violation: float
    map: Array = field(repr=False)
    scale: float
    noise: Noise
    validity: Validity
    notes: tuple[Note, ...]
    flicker: Flicker | None = None


@dataclass(frozen=True)
class _Testing:
    """What the test of a tile needs."""

    options: Options
    window: int
    period: Shape = (1, 1, 1)

    def peak_bytes(self, model: ImagingModel, shape: Shape, on_gpu: bool) -> int:
        grid = Grid(shape, None if model.psf is None else model.psf.shape, self.options.boundary)
        return 8 * _ARRAYS * math.prod(grid.shape)

    def margins(self, model: ImagingModel) -> list[int]:
        """They hold a whole window and its blur, so that each window lies in some tile."""
        return [reach + self.window for reach in model.reach]


class Check:
    """The test that a channel's time points make, applied tile by tile."""

    def __init__(self, model: ChannelModel, recording: Recording, may_hold_leak: bool) -> None:
        """Where it is not stated, a restoration may have allowed for a leak, or else hold it."""
        self._model, self._recording, self._may_hold_leak = model, recording, may_hold_leak
        self._images = model.images(recording.volumes(model.number))
        self._units = Units(model.noise.noise, "float64")
        demand = Demand(
            model.shape, model.sample.model, _Testing(model.options, max(model.windows))
        )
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
        for number, tile, observed, specimen, filled, saturated in self._parts(time, restored):
            specimen = (scale * specimen - units.specimen(0.0)) / units.scale
            least, most = map(observed.model.of_blurred, self._limits(observed, specimen, filled))
            if self._may_hold_leak and self._model.leak is not None:
                without = units.of_model(self._model.imaging_of([number], tile.outer))
                least += without.background - observed.background
            # A saturated pixel may have had any light more, so no window with one is too bright.
            least = np.where(saturated, -_BOUNDLESS * observed.data, least)
            region = Region(
                observed.data, units.poisson, self._model.windows, self._model.threshold
            )
            rejected = region.rejection_map(least, most)[0][tile.kept]
            _, box = locate(self._model.layout, number, tile.inner)
            store(box, rejected.reshape(box_shape(box)))
            violation = max(violation, float(np.abs(rejected).max()))
        noise, consistent = self._model.noise, violation <= self._model.options.tol
        return Verdict(
            consistent, violation, None, scale, noise.noise, noise.validity, (), noise.flicker
        )

    def _parts(
        self, time: int, restored: Image
    ) -> Iterator[tuple[int, Tile, Observation, Array, Array, Array]]:
        layout, units = self._model.layout, self._units
        for number, candidate in enumerate(images_in([restored], layout), time * layout.count):
            for tile in self._tiles:
                raw = self._images[number][tile.outer]
                specimen = candidate[tile.outer][None].astype(np.float64)
                if not np.isfinite(specimen).all():
                    raise InputError("the restored image holds NaN or infinite values")
                filled, ceiling = with_unseen_margins(zero_filled(raw), raw), saturation_level(raw)
                filled = (np.zeros(raw.shape, bool) if filled is None else filled)[None]
                leak = self._model.leaked(self._recording, [number], tile.outer)
                data = where_known(np.where(filled, np.nan, units.data(raw)), leak)
                imaging = self._model.imaging_of([number], tile.outer, leak)
                observed = Observation(data, units.of_model(imaging))
                yield (
                    number,
                    tile,
                    observed,
                    specimen,
                    filled,
                    raw[None] == (np.nan if ceiling is None else ceiling),
                )

    def _totals(
        self, tile: Tile, observed: Observation, specimen: Array, filled: Array, saturated: Array
    ) -> tuple[float, float]:
        """The predicted and the observed light in the tile's own part."""
        measured = ~(np.isnan(observed.data) | saturated)
        # Away from the edges the prediction does not depend on what lies outside.
        trust = measured * self._blurred(observed.model, 1.0 - filled) ** 16
        predicted = self._blurred(observed.model, specimen, extend=True)
        predicted = predicted if observed.model.gain is None else predicted * observed.model.gain
        observed = self._units.specimen(np.where(measured, observed.data - observed.background, 0))
        totals = (float((trust * own)[0][tile.kept].sum()) for own in (predicted, observed))
        return next(totals), next(totals)

    def _blurred(self, model: ImagingModel, specimen: Array, extend: bool = False) -> Array:
        """Past the frame, the specimen is zero, or else goes on as at its edge."""
        if model.psf is None:
            return specimen
        grid = Grid(specimen.shape[1:], model.psf.shape, self._model.options.boundary)
        padded = grid.extend(specimen) if extend else grid.embed(specimen, 0)
        return grid.crop(model.with_arrays(0.0, None).on(grid).apply(padded))

    def _limits(self, observed: Observation, specimen: Array, filled: Array) -> tuple[Array, Array]:
        """The blurred specimen at its least and most, whatever lies past the frame or a fill."""
        inside, psf = self._blurred(observed.model, specimen * ~filled), observed.model.psf
        if psf is None or (self._model.options.boundary == "periodic" and not filled.any()):
            return inside, inside
        leak = _BRIGHTEST_OUTSIDE * np.maximum(1 - self._blurred(observed.model, 1.0 - filled), 0)
        size = (1, *psf.shape)
        brightest = ndimage.maximum_filter(np.maximum(np.fmax(specimen, observed.data), 0), size)
        darkest = ndimage.minimum_filter(np.minimum(specimen, 0), size)
        return inside + leak * darkest, inside + leak * brightest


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
            f"by {1 + abs(self.worst):.2f} times what the noise allows"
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
    # A factor that is fitted with a leak would not suit a restoration that holds it.
    unstated = options.crosstalk == "auto"
    mixing = None if unstated and fit_scale else settle_mixing(recording, options)
    for place, number in enumerate(channels):
        channel = Channel.of(recording, number, options, mixing=mixing)
        if isinstance(channel.psf, PsfSearch) and channel.psf.widths is None:
            raise InputError(
                "a check needs the PSF that was used; give it as `psf`, `fwhm` or `microscope`"
            )
        model = build_model(channel)
        test = Check(model, channel.recording, unstated)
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


def as_recorded(candidate: Recording, recorded: Recording, scales: Sequence[Scale]) -> Recording:
    """On the raw image's spatial axes and in its units. It is read one volume at a time."""

    def read(box: Box) -> Array:
        time = box[0].start
        channel = box[1].start
        spans = dict(zip(recorded.space, box[2:], strict=True))
        scale = scales[channel] if channel < len(scales) else Scale(0.0, 1.0)
        own = tuple(spans.get(axis, slice(0, 1)) for axis in candidate.space)
        values = candidate.volume(time, channel, own).astype(np.float64)
        return scale.offset + scale.step * values.reshape(box_shape(box))

    shape = recorded.count("T"), candidate.count("C"), *recorded.volume_shape
    return Recording("", Pixels(shape, np.dtype(float), read), "TC" + recorded.space)
