"""Restoring one piece of a channel, which any machine can do.

Only the fit and its test take a turn at the device. Reading and the verdict overlap another's turn.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from smre_gpu.backend.base import Backend
from smre_gpu.backend.devices import select_backend, usable_memory
from smre_gpu.backend.threads import beside_other_runs
from smre_gpu.calibration.layout import images_in
from smre_gpu.core import progress
from smre_gpu.core.arrays import Array, Image, Shape, is_on_gpu, stacked
from smre_gpu.core.errors import TooLittleMemoryError
from smre_gpu.core.notes import Note
from smre_gpu.physics.observation import Observation
from smre_gpu.physics.tiles import Demand, Tile
from smre_gpu.pipeline.across_time import pooled_frames
from smre_gpu.pipeline.assembly import Assembly, Mosaic
from smre_gpu.pipeline.engine import Tested, Wishes, restore_batch
from smre_gpu.pipeline.executor import with_the_device
from smre_gpu.pipeline.judge import judge
from smre_gpu.pipeline.plan import Piece, Plan
from smre_gpu.pipeline.restoration import Restoration, relocated

_SHRINKING = 2, 3
"""After each lack of memory, the pieces that failed are made this many times smaller."""
_SMALL_SHARE = 1 / 40
"""Pieces that take no more of the memory need no turn on the CPU. Side by side they use the cores
better than they do with each loop split."""
_SMALLER = Note("gpu memory", "the GPU ran out of memory, so smaller tiles were used")
_ON_THE_CPU = Note("gpu memory", "the GPU ran out of memory, so the CPU was used")


@dataclass(frozen=True)
class _Fitted:
    backend: Backend
    tiles: list[Tile]
    images: list[list[Tested]]
    """For each tile, every image of the batch."""
    notes: tuple[Note, ...] = ()


def restore_on_device(batch: Observation, plan: Plan, wishes: Wishes) -> list[Restoration]:
    """One result per image of a batch, as it was stored, that fits in the plan's memory."""
    fit, shape = partial(_fitted, batch, plan, wishes), batch.data.shape
    small = shape[0] * plan.prior.peak_bytes(shape[1:], False) <= _SMALL_SHARE * plan.memory
    if small and select_backend(plan.options.device).name == "cpu":
        with beside_other_runs():
            fitted = fit()
    else:
        fitted = with_the_device(fit)
    return [_judged(k, shape[1:], fitted, plan).noted(*fitted.notes) for k in range(shape[0])]


def _fitted(batch: Observation, plan: Plan, wishes: Wishes) -> _Fitted:
    """A GPU with less memory gets smaller tiles. If it still runs out, the CPU takes over."""
    backend, (count, *shape) = select_backend(plan.options.device), batch.data.shape
    demand = Demand(tuple(shape), plan.prior, on_gpu=backend.name != "cpu")
    on = partial(_in_pieces, batch, plan, wishes)
    if not demand.on_gpu:
        return on(backend, [demand.whole()], count)
    planned, notes = plan.memory, tuple[Note, ...]()
    for factor in (*_SHRINKING, 1):
        budget = min(usable_memory(backend), plan.memory)
        try:
            planned = min(planned, budget)
            tiles, size = (
                demand.tiles(planned),
                min(demand.batch_size(planned, backend.name), count),
            )
            with backend.within(budget):
                return replace(on(backend, tiles, size), notes=notes)
        except TooLittleMemoryError:
            break
        except MemoryError:
            planned, notes = size * demand.peak_bytes(tiles[0].shape) // factor, (_SMALLER,)
    return replace(on(select_backend("cpu"), [demand.whole()], count), notes=(_ON_THE_CPU,))


def _in_pieces(
    batch: Observation, plan: Plan, wishes: Wishes, backend: Backend, tiles: list[Tile], size: int
) -> _Fitted:
    starts, images = range(0, len(batch.data), size), [list[Tested]() for _ in tiles]
    shares = progress.portions(len(starts) * len(tiles))
    for tile, own in zip(tiles, images, strict=True):
        for first in starts:
            with progress.portion(*next(shares)):
                part = batch.cut(slice(first, first + size), tile.outer)
                own += restore_batch(part, plan, backend, wishes)
    return _Fitted(backend, tiles, images)


def _judged(number: int, shape: Shape, fitted: _Fitted, plan: Plan) -> Restoration:
    parts = [judge(own[number], plan, fitted.backend) for own in fitted.images]
    if len(parts) == 1:
        return parts[0]
    image, blurred = (Mosaic((1, 1, *shape), plan.options.dtype) for _ in range(2))
    assembly = Assembly(image, None if parts[0].fitted is None else blurred)
    for tile, part in zip(fitted.tiles, parts, strict=True):
        assembly.add(0, 0, tile.inner, part.of_tile(tile, len(parts)))
    # A card that needed tiles has no room to keep what nobody may ask for.
    joined = Mosaic.in_place if is_on_gpu(parts[0].image) else Mosaic.on_host
    return replace(
        assembly.result(0, 0),
        image=joined(image)[0, 0],
        fitted=assembly.fitted and joined(blurred)[0, 0],
    )


def read_piece(volumes: Sequence[Image], piece: Piece) -> Observation:
    """In the image's own units, and where it lies. `volumes` are all time points of its channel."""
    model, box = piece.plan.model, piece.tile.outer
    layout, background, images = model.layout, model.volume_background, model.images(volumes)

    def cut(of: Sequence[Image]) -> Array:
        return stacked([of[k][box] for k in piece.images])

    if np.ndim(background):
        background = cut(images_in([background] * len(volumes), layout))
    gains = model.bleaching.gains(len(volumes), layout.outer)
    gain = None if gains is None else cut(images_in(gains, layout))
    if not piece.plan.pools_frames:
        return Observation(cut(images), background, model.units.poisson, gain)
    device = select_backend(model.options.device).name
    fields = pooled_frames(images, layout.count, piece.images, box, model, device)
    return Observation(background=background, poisson=model.units.poisson, gain=gain, **fields)


def restore_piece(raw: Observation, piece: Piece, wishes: Wishes) -> list[Restoration]:
    """A result for each image, with the arrays of the kept part and the places of its volume."""
    layout, results = piece.plan.model.layout, []
    for image, result in zip(piece.images, restore_on_device(raw, piece.plan, wishes), strict=True):
        in_volume = partial(layout.corner, image % layout.count)
        results.append(relocated(result.of_tile(piece.tile, piece.tiles), in_volume))
    return results
