"""The run: from a recording and a request to a result. Every front end calls it."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial

from smre_gpu.backend.cuda.memory import holding_memory
from smre_gpu.calibration.channel import Channel
from smre_gpu.calibration.layout import locate
from smre_gpu.core import progress
from smre_gpu.core.arrays import Deferred, FromDevice, Store, is_on_gpu
from smre_gpu.core.options import Options
from smre_gpu.core.recording import Opener, Recording
from smre_gpu.pipeline.assembly import Assembly, Mosaic
from smre_gpu.pipeline.engine import Wishes
from smre_gpu.pipeline.executor import Executor, InTurn, with_the_device
from smre_gpu.pipeline.pieces import read_piece, restore_piece
from smre_gpu.pipeline.plan import Piece, Plan, make_plan, may_need_revising, revised_plan, workload
from smre_gpu.pipeline.provenance import Provenance, RestoredChannel
from smre_gpu.pipeline.restoration import Restoration
from smre_gpu.priors.base import DivergedError
from smre_gpu.solvers.driver import Callback

Outcomes = dict[int, list[Restoration] | None]
"""For each channel, a result for each time point; `None` where the prior diverged."""


@holding_memory()
def run(
    recording: Recording,
    options: Options,
    executor: Executor | None = None,
    *,
    reopen: Opener | None = None,
    store: Store | None = None,
    callback: Callback | None = None,
    device: str | None = None,
) -> Provenance:
    """Calibrate each channel, cut it, restore and judge the pieces, and assemble them.

    Tasks on other threads or machines get the recording from `reopen`. With a `store`, the
    restored pixels go there, and the result has no arrays. A `device` stands in for `"auto"`.
    """
    executor, channels = executor or InTurn(), options.channels_of(recording)
    wishes = Wishes(callback, store is None, is_on_gpu(recording.image))
    working = replace(options, device=device or options.device)
    tasks = _Tasks(reopen or (lambda: nullcontext(recording)), working, wishes)
    part, (planning, total) = options.part.of_recording(recording), workload(recording, options)
    shape = part.count("T"), len(channels), *part.volume_shape
    image, fitted = Mosaic(shape, options.dtype), Mosaic(shape, options.dtype)
    assembly = Assembly(image, fitted) if store is None else Assembly(store)

    with progress.portion(0, planning / total):
        plans = dict(zip(channels, executor.map(tasks.plan, channels), strict=True))
    with progress.portion(planning / total, 1):
        outcomes = _restore(list(plans.values()), channels, tasks, executor, assembly)
    # Where the prior has failed, the whole channel gets another prior, and never a tile alone.
    with progress.portion(1, 1):
        doubtful = [
            (plans[k], outcomes[k]) for k in channels if may_need_revising(plans[k], outcomes[k])
        ]
        while doubtful:
            revised = [plan for plan in executor.map(tasks.revise, doubtful) if plan is not None]
            plans |= {plan.model.number: plan for plan in revised}
            outcomes |= _restore(revised, channels, tasks, executor, assembly)
            # A milder prior may diverge too. The one that then follows cannot.
            doubtful = [(plan, None) for plan in revised if outcomes[plan.model.number] is None]

    corner = options.part.corner_in(recording)
    restored = tuple(RestoredChannel.of(plans[k], outcomes[k], corner) for k in channels)
    if store is not None:
        return Provenance(recording, options, restored, store, None)
    if not wishes.on_device:
        return Provenance(recording, options, restored, image.on_host(), Deferred(fitted.on_host))
    pictures, fits = FromDevice(image.in_place()), FromDevice(fitted.in_place())
    return Provenance(recording.on_host(), options, restored, pictures, Deferred(fits.whole))


@dataclass(frozen=True)
class _Tasks:
    """What an executor maps. Each task reads its own pixels, so that none travel to a worker."""

    reopen: Opener
    options: Options
    wishes: Wishes

    def plan(self, number: int) -> Plan:
        with self.reopen() as recording:
            planning = partial(make_plan, Channel.of(recording, number, self.options))
            # With no trial fits a plan takes one core of the host, beside the work on another file.
            return with_the_device(planning) if self.options.searches_strength else planning()

    def restore(self, piece: Piece) -> list[Restoration] | None:
        with self.reopen() as recording:
            volumes = self.options.part.field_of(recording).volumes(piece.plan.model.number)
            raw = read_piece(volumes, piece)
        try:
            return restore_piece(raw, piece, self.wishes)
        except DivergedError:
            return None

    def revise(self, doubtful: tuple[Plan, list[Restoration] | None]) -> Plan | None:
        return with_the_device(partial(revised_plan, *doubtful))


def _restore(
    plans: Sequence[Plan], channels: list[int], tasks: _Tasks, executor: Executor, into: Assembly
) -> Outcomes:
    pieces, diverged = [piece for plan in plans for piece in plan.pieces()], set()
    places = {time: place for plan in plans for place, time in enumerate(plan.model.times)}
    for plan in plans:
        into.forget(channels.index(plan.model.number))
    for piece, results in zip(pieces, executor.map(tasks.restore, pieces), strict=True):
        if results is None:
            diverged.add(piece.plan.model.number)
            continue
        for image, result in zip(piece.images, results, strict=True):
            time, box = locate(piece.plan.model.layout, image, piece.tile.inner)
            into.add(places[time], channels.index(piece.plan.model.number), box, result)
    outcomes: Outcomes = dict.fromkeys(diverged)
    for plan in plans:
        if plan.model.number not in diverged:
            place = channels.index(plan.model.number)
            outcomes[plan.model.number] = [into.result(time, place) for time in places.values()]
    return outcomes
