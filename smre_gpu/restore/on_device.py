"""Restoring images held in host memory, in as many pieces as the device needs."""

from dataclasses import replace

from smre_gpu import progress
from smre_gpu.backend.base import Backend
from smre_gpu.backend.devices import select_backend, usable_memory
from smre_gpu.errors import TooLittleMemoryError
from smre_gpu.model.notes import Note
from smre_gpu.priors.observation import Observation
from smre_gpu.restore.assembly import Assembly
from smre_gpu.restore.engine import restore_batch
from smre_gpu.restore.plan import Plan
from smre_gpu.restore.restoration import Restoration
from smre_gpu.solvers.driver import Callback
from smre_gpu.tiling.plan import Demand, Tile

_SHRINKING = 2, 3
"""After each lack of memory, the pieces that failed are made this many times smaller."""


def restore_on_device(raw: Observation, plan: Plan, callback: Callback | None) -> list[Restoration]:
    """One result per image of a host batch that fits in the plan's memory.

    A GPU with less memory gets smaller tiles. If it still runs out, the CPU takes over.
    """
    backend, count = select_backend(plan.settings.device), len(raw.data)
    demand = Demand(raw.data.shape[1:], plan.prior, on_gpu=backend.name != "cpu")
    if backend.name == "cpu":
        return _in_pieces(raw, plan, backend, [demand.whole()], count, callback)
    budget, notes = min(usable_memory(backend), plan.memory), list[Note]()
    for factor in (*_SHRINKING, 1):
        try:
            tiles, size = demand.tiles(budget), min(demand.batch_size(budget, backend.name), count)
            results = _in_pieces(raw, plan, backend, tiles, size, callback)
            return [result.noted(*notes) for result in results]
        except TooLittleMemoryError:
            break
        except MemoryError:
            notes = [Note("gpu memory", "the GPU ran out of memory, so smaller tiles were used")]
            budget = size * demand.peak_bytes(tiles[0].shape) // factor
            backend.release_memory()
    results = _in_pieces(raw, plan, select_backend("cpu"), [demand.whole()], count, callback)
    return [
        result.noted(Note("gpu memory", "the GPU ran out of memory, so the CPU was used"))
        for result in results
    ]


def _in_pieces(
    raw: Observation,
    plan: Plan,
    backend: Backend,
    tiles: list[Tile],
    size: int,
    callback: Callback | None,
) -> list[Restoration]:
    count, shape = len(raw.data), raw.data.shape[1:]
    shares = progress.portions(-(-count // size) * len(tiles))

    def restore(index: tuple[slice, ...]) -> list[Restoration]:
        with backend.activated(), progress.portion(*next(shares)):
            return restore_batch(raw.mapped(lambda a: a[index]), plan, backend, callback)

    if len(tiles) == 1:
        return [r for k in range(0, count, size) for r in restore((slice(k, k + size),))]
    assembly = Assembly.in_memory((count, 1, *shape), plan.settings.dtype)
    for k in range(count):
        for tile in tiles:
            (part,) = restore((slice(k, k + 1), *tile.outer))
            assembly.add(k, 0, tile.inner, part.of_tile(tile, len(tiles)))
    assert assembly.fitted is not None
    return [
        replace(assembly.result(k, 0), image=assembly.image[k, 0], fitted=assembly.fitted[k, 0])
        for k in range(count)
    ]
