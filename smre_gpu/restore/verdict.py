"""The multiscale test of anybody's restoration."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from smre_gpu.arrays import Array, Box, Image
from smre_gpu.calibration.channel import settle_windows
from smre_gpu.calibration.noise import settle_background, settle_noise
from smre_gpu.calibration.sampling import survey
from smre_gpu.calibration.scan.alignment import Alignment
from smre_gpu.calibration.scan.bleaching import Bleaching, find_bleaching
from smre_gpu.calibration.zero_fill import zero_filled
from smre_gpu.errors import InputError
from smre_gpu.noise import Flicker, Noise, Validity
from smre_gpu.operators.convolution import Convolution, Grid
from smre_gpu.priors.classical.prior import ClassicalPrior
from smre_gpu.priors.observation import Observation
from smre_gpu.priors.scales import Scales
from smre_gpu.psf.arrays import Psf
from smre_gpu.regularizers import L2
from smre_gpu.restore.channel import Channel
from smre_gpu.settings import Boundary
from smre_gpu.statistics.region import Region
from smre_gpu.statistics.units import Units
from smre_gpu.tiling.images import images_in, locate
from smre_gpu.tiling.plan import Demand, Tile

_TILE_BYTES = 10**9
"""As the planner counts them for a solve; a check takes about a third of that."""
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
    notes: tuple[str, ...]
    flicker: Flicker | None = None
    """Noise along the scan's lines that was found, and allowed for."""


class Check:
    """The test that a channel's time points make, applied tile by tile."""

    def __init__(self, channel: Channel, alignment: Alignment | None = None) -> None:
        """The channel's PSF must be given, and not left to be found."""
        layout = self._layout = channel.layout()
        settings, psf, volumes = channel.settings_on(layout), channel.blur, channel.volumes
        self._psf = None if psf is None else layout.psf(psf, settings)
        if alignment is None:
            alignment = channel.alignment() if settings.correct else Alignment()
        volumes = alignment.applied(volumes)
        self._images = images_in(volumes, layout)
        blocks = survey(self._images)
        self._finding = settle_noise(blocks, settings, blurred=psf is not None).of_file(
            channel.recording.lossy
        )
        units = self._units = Units(self._finding.noise, "float64")
        self._background, _ = settle_background(
            channel.background_on(layout), units.data(blocks), units, settings
        )
        self._settings, self._test = (
            settings,
            settle_windows(layout.shape, settings, self._finding.flicker),
        )
        self._bleaching = Bleaching()
        if "bleaching" in settings.correct:
            dark = units.specimen(0.0) + float(np.mean(self._background))
            self._bleaching = find_bleaching(
                volumes, dark, units.scale, channel.has_depth, settings.correct
            )
        # Margins then hold a whole window, so that each window lies in some tile.
        like_a_solve = replace(
            settings, regularizer=L2(), dtype="float64", windows=(2 * max(self._test[0]),)
        )
        prior = ClassicalPrior(like_a_solve, self._psf, Scales(1, 1, 1, 3), None, ())
        demand = Demand(layout.shape, prior)
        least = 2 * demand.peak_bytes(tuple(min(n, 96) for n in layout.shape))
        whole = settings.boundary == "periodic"
        self._tiles = (
            [demand.whole()]
            if whole
            else demand.tiles(settings.memory or max(_TILE_BYTES, 8 * least))
        )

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
        for number, tile, seen, specimen, filled in self._parts(time, restored):
            specimen = (scale * specimen - units.specimen(0.0)) / units.scale
            limits = _predictions(specimen, seen.data, filled, self._psf, self._settings.boundary)
            region = Region(seen.data, units.poisson, *self._test)
            rejected = region.rejection_map(*map(seen.expected, limits))[0][tile.kept]
            _, box = locate(self._layout, number, tile.inner)
            store(box, rejected.reshape([part.stop - part.start for part in box]))
            violation = max(violation, float(np.abs(rejected).max()))
        finding, notes = self._finding, (*self._settings.cautions(), *self._finding.notes)
        return Verdict(
            violation <= self._settings.tol,
            violation,
            None,
            scale,
            finding.noise,
            finding.validity,
            notes,
            finding.flicker,
        )

    def _parts(
        self, time: int, restored: Image
    ) -> Iterator[tuple[int, Tile, Observation, Array, Array]]:
        layout, units, background = self._layout, self._units, self._background
        gain = self._bleaching.gain(time, layout.outer)
        for number, candidate in enumerate(images_in([restored], layout)):
            for tile in self._tiles:
                raw, specimen = (
                    a[tile.outer] for a in (self._images[time * layout.count + number], candidate)
                )
                if not np.isfinite(specimen).all():
                    raise InputError("the restored image holds NaN or infinite values")
                data, filled = units.data(raw), zero_filled(raw)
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
                )

    def _totals(
        self, tile: Tile, seen: Observation, specimen: Array, filled: Array
    ) -> tuple[float, float]:
        """The predicted and the observed light in the tile's own part."""
        measured, optics = ~np.isnan(seen.data), (self._psf, self._settings.boundary)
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
