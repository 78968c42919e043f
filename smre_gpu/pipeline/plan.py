"""All that is decided for a channel before it is restored: its model, its prior and its pieces."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from smre_gpu.backend.devices import select_backend, usable_memory
from smre_gpu.calibration.channel import Channel
from smre_gpu.calibration.model import ChannelModel, build_model
from smre_gpu.calibration.sampling import SURVEYED_PIXELS
from smre_gpu.core.arrays import Shape
from smre_gpu.core.notes import Note, detail
from smre_gpu.core.options import Options
from smre_gpu.core.psfs import is_left_open
from smre_gpu.core.recording import Recording
from smre_gpu.core.regularizers import Learned
from smre_gpu.physics.tiles import Demand, Tile
from smre_gpu.pipeline.across_time import ALONE, pooling_bytes, time_notes
from smre_gpu.pipeline.result import Result
from smre_gpu.priors.base import Prior
from smre_gpu.priors.choice import choose_prior, fallback_prior
from smre_gpu.psf.arrays import Psf

_MILDER = detail(
    "milder psf",
    "the image was restored with the PSF that the image supports, and tested with the stated one",
)
_MOST_FAILED = 0.5
"""Past this share of an image, a failure with no known cause is put down to the prior."""

_PLAN_OVERHEAD, _PSF_SEARCH = 35_000, 90_000
_USUAL_MARGINS = 4, 20, 20
"""What a usual PSF adds to a volume, along z, y and x."""
_MORE_ARRAYS = 10
"""What a gate, a leak or a PSF that varies with depth adds to the memory, at most."""
_ITERATING = 5
"""The other priors iterate, and take about this many times as long as the learned one."""


@dataclass(frozen=True)
class Plan:
    model: ChannelModel
    prior: Prior
    memory: int
    device: str
    """Both are those of the machine that made the plan, which is one of those that do the work."""
    time_notes: tuple[Note, ...] = ()
    milder_psf: Psf | None = None
    """Asked to undo more blur than there is, the network breaks lines into spikes. So it is told
    this one where the model's is too wide."""

    @property
    def options(self) -> Options:
        """With all of the regulariser's parameters filled in."""
        return self.prior.options

    @property
    def pools_frames(self) -> bool:
        return self.model.options.across_time and self.options.regularizer.pools_frames

    @property
    def is_gated(self) -> bool:
        return self.model.gating is not None and self.prior.guesses

    @property
    def notes(self) -> tuple[Note, ...]:
        milder = () if self.milder_psf is None else (_MILDER,)
        notes = self.model.notes
        if self.is_gated and (gating := self.model.gating):
            notes = *(note for note in notes if note.code != "bins summed"), gating.note
        return *notes, *self.time_notes, *self.prior.notes, *milder

    def demand(self, shape: Shape, on_gpu: bool = False) -> Demand:
        arrays = _MORE_ARRAYS * (self.is_gated or bool(self.model.depth_psf or self.model.leak))
        beside = partial(_bytes_of, arrays) if arrays else None
        return Demand(shape, self.model.sample.model, self.prior, on_gpu, beside)

    def pieces(self) -> list["Piece"]:
        demand, count, memory = self.demand(self.model.shape), self.model.layout.count, self.memory
        if self.pools_frames:
            # A limit that the fit can keep is never refused for the pooling's sake.
            demand.tiles(memory)
            demand = replace(demand, beside=partial(pooling_bytes, self.model.shape))
            memory = max(memory, demand.least_bytes())
        images = [time * count + k for time in self.model.times for k in range(count)]
        return Piece(self, images, demand.whole(), 1).split(demand, memory, self.device)


@dataclass(frozen=True)
class Piece:
    """The same tile of some of a channel's images."""

    plan: Plan
    images: list[int]
    tile: Tile
    tiles: int
    """How many make up an image."""

    def split(self, demand: Demand, budget: int, device: str) -> list["Piece"]:
        """Into pieces that fit the budget: large images in tiles, and small ones in batches."""
        tiles = [part for own in demand.tiles(budget) if (part := self.tile.part(own))]
        size = demand.batch_size(budget, device)
        return [
            Piece(self.plan, self.images[first : first + size], tile, self.tiles * len(tiles))
            for first in range(0, len(self.images), size)
            for tile in tiles
        ]


def _bytes_of(arrays: int, shape: Shape) -> int:
    return 4 * arrays * math.prod(shape)


def make_plan(channel: Channel) -> Plan:
    model = build_model(channel)
    prior = choose_prior(
        model.shape, model.sample, model.units.scale, model.options, model.noise.flicker
    )
    memory = model.options.memory or usable_memory(select_backend("cpu"))
    device, images = select_backend(model.options.device).name, model.images(channel.volumes)
    return Plan(model, prior, memory, device, time_notes(images, model, prior))


def revised_plan(plan: Plan, results: Sequence[Result] | None) -> Plan | None:
    """Another prior for the whole channel, if its results call for one.

    `results` has one for each time point, and is `None` where the prior diverged.
    """
    if plan.is_gated:  # The gate's PSF is only derived, so it is the first to be doubted.
        return replace(plan, model=replace(plan.model, gating=None))
    if results is None or any(map(_defeats_the_prior, results)):
        notes = (ALONE,) if plan.model.options.across_time else ()
        prior = fallback_prior(plan.prior, plan.model.sample)
        return replace(plan, prior=prior, time_notes=notes, milder_psf=None)
    narrower = plan.model.general_cause.narrower_psf
    return None if narrower is None else replace(plan, milder_psf=narrower)


def may_need_revising(plan: Plan, results: Sequence[Result] | None) -> bool:
    """A quick look, which spares most channels the search for a cause."""
    if results is None:
        return True
    causes = {result.diagnosis.cause for result in results if result.diagnosis is not None}
    if plan.is_gated:
        return bool(causes)
    doubted = "psf too wide" in causes or any(map(_defeats_the_prior, results))
    return doubted and plan.prior.guesses and plan.milder_psf is None


def _defeats_the_prior(result: Result) -> bool:
    unexplained = result.diagnosis is not None and result.diagnosis.cause == "unknown"
    return unexplained and result.failed_share > _MOST_FAILED


def workload(recording: Recording, options: Options) -> tuple[float, float]:
    """The work of making the plans, and that of the whole run."""
    part = options.part.of_recording(recording)
    shape, channels = part.volume_shape, len(options.read.channel) or part.count("C")
    voxels = math.prod(shape) * recording.count("T")
    planning = _PLAN_OVERHEAD + 0.35 * min(voxels, SURVEYED_PIXELS)
    if not options.microscope and any(map(is_left_open, options.psf)):
        planning += _PSF_SEARCH + 0.55 * min(voxels, SURVEYED_PIXELS)
    if options.searches_strength:
        planning += min(3 * voxels, SURVEYED_PIXELS)
    margins = _USUAL_MARGINS[-len(shape) :]
    restoring = part.count("T") * math.prod(map(sum, zip(shape, margins, strict=True)))
    return channels * planning, channels * (planning + restoring)


def effort(work: float, options: Options) -> float:
    """The `work` in voxels of a default run, which is what a choice of device goes by."""
    return work if isinstance(options.regularizer, Learned) else _ITERATING * work
