"""Restoring images held in host memory, in as many pieces as the device needs."""

from dataclasses import replace

from smre_gpu import progress
from smre_gpu.backend.base import Backend
from smre_gpu.backend.devices import select_backend
from smre_gpu.calibration.channel import Calibration
from smre_gpu.errors import TooLittleMemoryError
from smre_gpu.priors.observation import Observation
from smre_gpu.restore.assembly import Assembly
from smre_gpu.restore.engine import restore_batch
from smre_gpu.restore.result import Result
from smre_gpu.solvers.driver import Callback
from smre_gpu.tiling.plan import Demand, Tile

_USABLE_SHARE = 0.8
"""The share of free memory that is used. The rest is for FFT plans and other programs."""
_SHRINKING = 2, 3
"""After each lack of memory, the pieces that failed are made this many times smaller."""


def restore_on_device(
    raw: Observation, calibration: Calibration, memory: int, callback: Callback | None
) -> list[Result]:
    """One result per image of a host batch that the host can restore within `memory` bytes.

    A GPU with less memory gets smaller tiles. If it still runs out, the CPU takes over.
    """
    backend, count = select_backend(calibration.settings.device), len(raw.data)
    demand = Demand(raw.data.shape[1:], calibration.prior, on_gpu=backend.name != "cpu")
    if backend.name == "cpu":
        return _in_pieces(raw, calibration, backend, [demand.whole()], count, callback)
    budget, notes = min(usable_memory(backend), memory), list[str]()
    for factor in (*_SHRINKING, 1):
        try:
            tiles, size = demand.tiles(budget), min(demand.batch_size(budget, backend.name), count)
            results = _in_pieces(raw, calibration, backend, tiles, size, callback)
            return [result.noted(*notes) for result in results]
        except TooLittleMemoryError:
            break
        except MemoryError:
            notes = ["the GPU ran out of memory, so smaller tiles were used"]
            budget = size * demand.peak_bytes(tiles[0].shape) // factor
            backend.release_memory()
    results = _in_pieces(raw, calibration, select_backend("cpu"), [demand.whole()], count, callback)
    return [result.noted("the GPU ran out of memory, so the CPU was used") for result in results]


def usable_memory(backend: Backend) -> int:
    return int(_USABLE_SHARE * backend.free_memory())


def _in_pieces(
    raw: Observation,
    calibration: Calibration,
    backend: Backend,
    tiles: list[Tile],
    size: int,
    callback: Callback | None,
) -> list[Result]:
    count, shape = len(raw.data), raw.data.shape[1:]
    shares = progress.portions(-(-count // size) * len(tiles))

    def restore(index: tuple[slice, ...]) -> list[Result]:
        with backend.activated(), progress.portion(*next(shares)):
            return restore_batch(raw.mapped(lambda a: a[index]), calibration, backend, callback)

    if len(tiles) == 1:
        return [r for k in range(0, count, size) for r in restore((slice(k, k + size),))]
    assembly = Assembly.in_memory((count, 1, *shape), calibration.settings.dtype)
    for k in range(count):
        for tile in tiles:
            (part,) = restore((slice(k, k + 1), *tile.outer))
            assembly.add(k, 0, tile.inner, part.of_tile(tile, len(tiles)))
    assert assembly.fitted is not None
    return [
        replace(assembly.result(k, 0), image=assembly.image[k, 0], fitted=assembly.fitted[k, 0])
        for k in range(count)
    ]
