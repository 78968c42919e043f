"""Reading and restoring one piece of a channel, which any machine can do."""

from dataclasses import replace
from functools import partial

from smre_gpu.backend.base import Backend
from smre_gpu.backend.cuda.probe import gpu_expected
from smre_gpu.backend.devices import select_backend, usable_memory
from smre_gpu.backend.threads import beside_other_runs
from smre_gpu.calibration.crosstalk.leak import where_known
from smre_gpu.calibration.layout import locate
from smre_gpu.core import progress
from smre_gpu.core.arrays import Box, relative, stacked
from smre_gpu.core.errors import TooLittleMemoryError
from smre_gpu.core.notes import Note, detail
from smre_gpu.core.recording import Recording
from smre_gpu.physics.observation import Observation
from smre_gpu.pipeline.across_time import pooled_frames
from smre_gpu.pipeline.engine import Wishes, restore_batch
from smre_gpu.pipeline.executor import with_the_device
from smre_gpu.pipeline.plan import Piece
from smre_gpu.pipeline.result import Result, relocated
from smre_gpu.pipeline.verdict import Clues, judged

_SHRINKING = 2, 3
"""After each lack of memory, the pieces that failed are made this many times smaller."""
_SMALL_SHARE = 1 / 40
"""Pieces that take no more of the memory need no turn on the CPU. Side by side they use the cores
better than they do with each loop split."""
_SMALLER = Note("gpu memory", "the GPU ran out of memory, so smaller tiles were used")
_ON_THE_CPU = Note("gpu memory", "the GPU ran out of memory, so the CPU was used")


Fitted = list[tuple[Piece, list[tuple[Result, Clues | None]]]]


def read_piece(recording: Recording, piece: Piece) -> Observation:
    """In the image's own units, and where it lies. The recording is cropped as it was asked."""
    plan, box = piece.plan, piece.tile.outer
    images = plan.model.images(recording.volumes(plan.model.number))
    if plan.pools_frames:
        device = select_backend(plan.options.device).name
        fields = pooled_frames(
            images, plan.model.layout.count, piece.images, box, plan.model, device
        )
    else:
        fields = {"data": stacked([images[k][box] for k in piece.images])}
    leak = plan.model.leaked(recording, piece.images, box)
    fields["data"] = where_known(fields["data"], leak)
    model = plan.model.imaging_of(piece.images, box, leak)
    gated = plan.model.gated(recording, piece.images, box) if plan.is_gated else None
    return Observation(model=model, milder_psf=plan.milder_psf, gated=gated, **fields)


def restore_piece(
    stored: Observation, piece: Piece, wishes: Wishes
) -> list[tuple[int, Box, Result]]:
    """Results for its kept part, each with its time point and its box in that volume.

    Only the fit and its test take a turn at the device. Reading and the verdict overlap another's.
    """
    plan, layout, results = piece.plan, piece.plan.model.layout, []
    backend, demand = select_backend(plan.options.device), plan.demand(piece.tile.shape)
    fit = partial(_fitted, stored, piece, wishes, backend)
    small = len(piece.images) * demand.peak_bytes(demand.shape) <= _SMALL_SHARE * plan.memory
    if small and backend.name == "cpu":
        with beside_other_runs():
            fitted, notes = fit()
    else:
        fitted, notes = with_the_device(fit)
    if backend.note:
        notes.append((Note if gpu_expected() else detail)("device", backend.note))
    for part, tested in fitted:
        for image, (result, clues) in zip(part.images, tested, strict=True):
            result = judged(result, clues, plan).noted(*notes).of_tile(part.tile, part.tiles)
            result = relocated(result, partial(layout.corner, image % layout.count))
            results.append((*locate(layout, image, part.tile.inner), result))
    return results


def _fitted(
    stored: Observation, piece: Piece, wishes: Wishes, backend: Backend
) -> tuple[Fitted, list[Note]]:
    """A GPU with less memory gets smaller pieces. If it still runs out, the CPU takes over."""
    on = partial(_on, stored, piece, wishes)
    if backend.name == "cpu":
        return on(backend, [piece]), []
    demand, planned, notes = (
        piece.plan.demand(piece.tile.shape, True),
        piece.plan.memory,
        list[Note](),
    )
    for factor in (*_SHRINKING, 1):
        budget = min(usable_memory(backend), piece.plan.memory)
        try:
            parts = piece.split(demand, planned := min(planned, budget), backend.name)
            with backend.within(budget):
                return on(backend, parts), notes
        except TooLittleMemoryError:
            break
        except MemoryError:
            failed = len(parts[0].images) * demand.peak_bytes(parts[0].tile.shape)
            planned, notes = failed // factor, [_SMALLER]
    return on(select_backend("cpu"), [piece]), [_ON_THE_CPU]


def _on(
    stored: Observation, piece: Piece, wishes: Wishes, backend: Backend, parts: list[Piece]
) -> Fitted:
    wishes, fitted = replace(wishes, has_room=parts[0].tiles == piece.tiles), []
    for part, share in zip(parts, progress.portions(len(parts)), strict=True):
        first, box = piece.images.index(part.images[0]), relative(part.tile.outer, piece.tile.outer)
        with progress.portion(*share):
            batch = stored.cut(slice(first, first + len(part.images)), box)
            fitted.append((part, restore_batch(batch, piece.plan, backend, wishes)))
    return fitted
