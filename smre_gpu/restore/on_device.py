"""Restoring images held in host memory, in as many pieces as the device needs.

Only the fit takes a turn at the device. What comes before and after it overlaps another's turn.
"""

from dataclasses import dataclass, replace
from functools import partial

from smre_gpu import progress
from smre_gpu.backend.base import Backend
from smre_gpu.backend.devices import select_backend, usable_memory
from smre_gpu.errors import TooLittleMemoryError
from smre_gpu.model.notes import Note
from smre_gpu.priors.observation import Observation
from smre_gpu.restore.assembly import Assembly
from smre_gpu.restore.engine import Tested, restore_batch
from smre_gpu.restore.executor import with_the_device
from smre_gpu.restore.masking import Masked, masked
from smre_gpu.restore.plan import Plan
from smre_gpu.restore.restoration import Restoration
from smre_gpu.restore.verdict import judge
from smre_gpu.solvers.driver import Callback
from smre_gpu.tiling.plan import Demand, Tile

_SHRINKING = 2, 3
"""After each lack of memory, the pieces that failed are made this many times smaller."""
_SMALLER = Note("gpu memory", "the GPU ran out of memory, so smaller tiles were used")
_ON_THE_CPU = Note("gpu memory", "the GPU ran out of memory, so the CPU was used")


@dataclass(frozen=True)
class _Fitted:
    tiles: list[Tile]
    images: list[list[Tested]]
    """For each tile, every image of the batch."""
    notes: tuple[Note, ...] = ()


def restore_on_device(raw: Observation, plan: Plan, callback: Callback | None) -> list[Restoration]:
    """One result per image of a host batch that fits in the plan's memory."""
    batch = masked(raw, plan)
    fitted = with_the_device(partial(_fitted, batch, plan, callback))
    return [_judged(k, batch, fitted, plan).noted(*fitted.notes) for k in range(len(raw.data))]


def _fitted(batch: Masked, plan: Plan, callback: Callback | None) -> _Fitted:
    """A GPU with less memory gets smaller tiles. If it still runs out, the CPU takes over."""
    backend, (count, *shape) = select_backend(plan.settings.device), batch.raw.shape
    demand = Demand(tuple(shape), plan.prior, on_gpu=backend.name != "cpu")
    on = partial(_in_pieces, batch, plan, callback)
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
    batch: Masked,
    plan: Plan,
    callback: Callback | None,
    backend: Backend,
    tiles: list[Tile],
    size: int,
) -> _Fitted:
    starts, images = range(0, len(batch.raw), size), [list[Tested]() for _ in tiles]
    shares = progress.portions(len(starts) * len(tiles))
    for tile, own in zip(tiles, images, strict=True):
        for first in starts:
            with progress.portion(*next(shares)):
                part = batch.cut(slice(first, first + size), tile.outer)
                own += restore_batch(part, plan, backend, callback)
    return _Fitted(tiles, images)


def _judged(number: int, batch: Masked, fitted: _Fitted, plan: Plan) -> Restoration:
    parts = [
        judge(own[number], batch.cut(slice(number, number + 1), tile.outer), plan)
        for tile, own in zip(fitted.tiles, fitted.images, strict=True)
    ]
    if len(parts) == 1:
        return parts[0]
    assembly = Assembly.in_memory((1, 1, *batch.raw.shape[1:]), plan.settings.dtype)
    for tile, part in zip(fitted.tiles, parts, strict=True):
        assembly.add(0, 0, tile.inner, part.of_tile(tile, len(parts)))
    assert assembly.fitted is not None
    return replace(assembly.result(0, 0), image=assembly.image[0, 0], fitted=assembly.fitted[0, 0])
