"""Restoring a batch in as many pieces as the device needs.

Only the fit and its test take a turn at the device. Reading and the verdict overlap another's turn.
"""

from dataclasses import dataclass, replace
from functools import partial

from smre_gpu import progress
from smre_gpu.arrays import Shape, is_on_gpu
from smre_gpu.backend.base import Backend
from smre_gpu.backend.devices import select_backend, usable_memory
from smre_gpu.backend.threads import beside_other_runs
from smre_gpu.errors import TooLittleMemoryError
from smre_gpu.model.notes import Note
from smre_gpu.priors.observation import Observation
from smre_gpu.restore.assembly import Assembly, Mosaic
from smre_gpu.restore.engine import Tested, Wishes, restore_batch
from smre_gpu.restore.executor import with_the_device
from smre_gpu.restore.plan import Plan
from smre_gpu.restore.restoration import Restoration
from smre_gpu.restore.verdict import judge
from smre_gpu.tiling.plan import Demand, Tile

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
    if small and select_backend(plan.settings.device).name == "cpu":
        with beside_other_runs():
            fitted = fit()
    else:
        fitted = with_the_device(fit)
    return [_judged(k, shape[1:], fitted, plan).noted(*fitted.notes) for k in range(shape[0])]


def _fitted(batch: Observation, plan: Plan, wishes: Wishes) -> _Fitted:
    """A GPU with less memory gets smaller tiles. If it still runs out, the CPU takes over."""
    backend, (count, *shape) = select_backend(plan.settings.device), batch.data.shape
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
    image, blurred = (Mosaic((1, 1, *shape), plan.settings.dtype) for _ in range(2))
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
