"""A channel's restoration in two halves: a plan made once, and pieces that can run anywhere."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from smre_gpu.arrays import Array, Image
from smre_gpu.backend.devices import select_backend
from smre_gpu.calibration.channel import Calibration, calibrate
from smre_gpu.calibration.psf import PsfSearch
from smre_gpu.calibration.sampling import survey
from smre_gpu.calibration.scan import Alignment, Bleaching, find_bleaching
from smre_gpu.priors.observation import Observation
from smre_gpu.psf.arrays import Psf, normalized
from smre_gpu.regularizers import Learned
from smre_gpu.restore.across_time import ALONE, TESTED_ALONE, can_pool, pooled_frames, time_notes
from smre_gpu.restore.channel import Channel
from smre_gpu.restore.on_device import restore_on_device, usable_memory
from smre_gpu.restore.psf_notes import psf_notes
from smre_gpu.restore.result import Result, relocated
from smre_gpu.solvers.driver import Callback
from smre_gpu.tiling.images import images_in
from smre_gpu.tiling.layout import Layout
from smre_gpu.tiling.plan import Demand, Tile

PLANE_BY_PLANE = "the PSF has fewer axes than the image, so it was restored plane by plane"
_MOST_FAILED = 0.5
"""Past this share of an image, a failure with no known cause is put down to the network."""


@dataclass(frozen=True)
class Plan:
    """All that is decided for a channel."""

    channel: int
    times: list[int]
    layout: Layout
    alignment: Alignment
    calibration: Calibration
    bleaching: Bleaching
    psf: Psf | None
    """It has the axes of a volume."""
    memory: int
    across_time: bool = False

    @property
    def background(self) -> Array:
        """A number, or an array like one volume."""
        background = self.calibration.background
        return background.reshape(self.layout.outer) if np.ndim(background) else background

    def pieces(self) -> list["Piece"]:
        """Large images go in tiles, and small ones in batches."""
        prior, count = self.calibration.prior, self.layout.count
        demand = Demand(self.layout.shape, prior)
        size = demand.batch_size(self.memory, select_backend(prior.settings.device).name)
        images = [time * count + k for time in self.times for k in range(count)]
        tiles = demand.tiles(self.memory)
        return [
            Piece(self, images[first : first + size], tile, len(tiles))
            for first in range(0, len(images), size)
            for tile in tiles
        ]


@dataclass(frozen=True)
class Piece:
    """The same tile of some of a channel's images."""

    plan: Plan
    images: list[int]
    tile: Tile
    tiles: int
    """How many make up an image."""


def make_plan(channel: Channel) -> Plan:
    """It surveys all time points, so a result does not depend on which others are asked for."""
    layout, alignment = channel.layout(), channel.alignment()
    volumes, request = alignment.applied(channel.volumes), channel.request
    images = images_in(volumes, layout)
    calibration = _calibrate(images, layout, channel, "shifted lines" in alignment.remaining)
    dark = calibration.units.specimen(0.0) + float(np.mean(calibration.background))
    bleaching = find_bleaching(
        volumes, dark, calibration.units.scale, channel.has_depth, request.correct
    )
    gains = bleaching.gains(len(volumes), layout.outer)
    finding = calibration.finding.of_file(channel.recording.lossy)
    notes = (
        *channel.notes,
        *([PLANE_BY_PLANE] if layout.count > 1 else []),
        *request.cautions(),
        *alignment.notes,
        *bleaching.notes,
        *finding.notes,
        *calibration.notes,
        *psf_notes(channel, layout, calibration),
        *time_notes(images, layout.count, calibration, request.across_time),
    )
    calibration = replace(
        calibration,
        finding=finding,
        notes=tuple(dict.fromkeys(notes)),
        faults=(*alignment.remaining, *bleaching.remaining),
        sample_gain=None if gains is None else survey(images_in(gains, layout), fills=False),
    )
    given = channel.blur is not None and not isinstance(channel.blur, PsfSearch)
    psf = normalized(channel.blur) if given else layout.outer_psf(calibration.psf)
    memory = request.memory or usable_memory(select_backend("cpu"))
    return Plan(
        channel.number,
        channel.times,
        layout,
        alignment,
        calibration,
        bleaching,
        psf,
        memory,
        request.across_time,
    )


def _calibrate(
    images: Sequence[Image], layout: Layout, channel: Channel, shifted_lines: bool
) -> Calibration:
    settings, blur = channel.settings_on(layout), channel.blur
    if isinstance(blur, PsfSearch):
        widths = blur.widths and layout.inner_widths(blur.widths)
        deep = channel.has_depth and 0 in layout.axes and len(layout.axes) > 1
        blur = replace(blur, widths=widths, axial=deep)
    elif blur is not None:
        blur = layout.psf(blur, settings)
    return calibrate(images, blur, channel.background_on(layout), settings, shifted_lines)


def with_psf_found(channel: Channel) -> Channel:
    """The channel with its PSF settled, for a test or a measurement, which need no prior."""
    if not isinstance(channel.blur, PsfSearch):
        return channel
    plan = make_plan(replace(channel, request=replace(channel.request, regularizer=Learned(1, 1))))
    return replace(channel, blur=plan.psf, notes=plan.calibration.notes)


def revised_plan(plan: Plan, results: Sequence[Result] | None) -> Plan | None:
    """Another prior for the whole channel, if the network's results call for one.

    `results` has one for each time point, and is `None` where the network diverged.
    """
    calibration = plan.calibration
    if results is None or any(map(_defeats_the_network, results)):
        calibration = calibration.without_network()
        said = [note for note in calibration.notes if not note.endswith(TESTED_ALONE)]
        notes = (*said, ALONE) if plan.across_time else calibration.notes
        return replace(plan, calibration=replace(calibration, notes=notes))
    milder = calibration.with_milder_network()
    return None if milder is None else replace(plan, calibration=milder)


def may_need_revising(results: Sequence[Result] | None) -> bool:
    """A quick look, which spares most channels the search for a cause."""
    return results is None or any(
        result.weights is not None
        and result.diagnosis is not None
        and (result.diagnosis.cause == "psf too wide" or _defeats_the_network(result))
        for result in results
    )


def _defeats_the_network(result: Result) -> bool:
    unexplained = result.diagnosis is not None and result.diagnosis.cause == "unknown"
    return unexplained and result.failed_share > _MOST_FAILED


def read_piece(volumes: Sequence[Image], piece: Piece) -> Observation:
    """On the host and in the image's own units. `volumes` are all time points of its channel."""
    plan, background = piece.plan, piece.plan.background

    def cut(of: Sequence[Image]) -> Array:
        images = images_in(of, plan.layout)
        return np.stack([images[k][piece.tile.outer] for k in piece.images])

    if np.ndim(background):
        background = cut([background] * len(volumes))
    gains = plan.bleaching.gains(len(volumes), plan.layout.outer)
    gain = None if gains is None else cut(gains)
    data = cut(plan.alignment.applied(volumes))
    raw = Observation(data, background, plan.calibration.units.poisson, gain)
    if not (plan.across_time and can_pool(plan.calibration)):
        return raw
    images, box = images_in(plan.alignment.applied(volumes), plan.layout), piece.tile.outer
    shared = pooled_frames(images, plan.layout.count, piece.images, box, plan.calibration)
    return replace(raw, **shared)


def restore_piece(raw: Observation, piece: Piece, callback: Callback | None) -> list[Result]:
    """A result for each image, with the arrays of the kept part and the places of its volume."""
    plan, results = piece.plan, []
    restored = restore_on_device(raw, plan.calibration, plan.memory, callback)
    for image, result in zip(piece.images, restored, strict=True):
        in_volume = partial(plan.layout.corner, image % plan.layout.count)
        results.append(relocated(result.of_tile(piece.tile, piece.tiles), in_volume))
    return results
