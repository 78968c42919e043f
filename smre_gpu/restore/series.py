"""Restoring images held in host memory, in as many pieces as the device needs."""

from dataclasses import replace

import numpy as np

from smre_gpu import progress
from smre_gpu.backend.base import Backend
from smre_gpu.backend.devices import select_backend
from smre_gpu.calibration.channel import Calibration
from smre_gpu.errors import TooLittleMemoryError
from smre_gpu.model.observation import Observation
from smre_gpu.restore.engine import restore_batch
from smre_gpu.restore.result import Result, merge, relocated
from smre_gpu.solvers.driver import Callback
from smre_gpu.tiling.plan import Demand, Tile

_USABLE_SHARE = 0.8
"""Of free memory; the rest is for FFT plans, fragmentation and other programs."""
_SHRINKING = 2, 3
"""After each lack of memory, the pieces that failed are made this many times smaller."""


def restore_series(
    raw: Observation, calibration: Calibration, memory: int, callback: Callback | None
) -> list[Result]:
    """One result per image of a host batch that the host can restore within `memory` bytes.

    A GPU with less memory gets smaller tiles. If it still runs out, the CPU takes over.
    """
    backend = select_backend(calibration.settings.device)
    demand = Demand(
        raw.data.shape[1:], calibration.psf, calibration.settings, calibration.prior.proposer
    )
    if backend.name == "cpu":
        return _in_pieces(raw, calibration, backend, [demand.whole()], len(raw.data), callback)
    demand, note = replace(demand, on_gpu=True), None
    budget = min(usable_memory(backend), memory)
    for factor in (*_SHRINKING, 1):
        try:
            tiles, size = (
                demand.tiles(budget),
                min(demand.batch_size(budget, backend.name), len(raw.data)),
            )
            return _noted(_in_pieces(raw, calibration, backend, tiles, size, callback), note)
        except TooLittleMemoryError:
            break
        except MemoryError:
            note = "the GPU ran out of memory, so smaller tiles were used"
            budget = size * demand.peak_bytes(tiles[0].shape) // factor
            backend.release_memory()
    on_cpu = replace(calibration, settings=replace(calibration.settings, device="cpu"))
    return _noted(
        restore_series(raw, on_cpu, memory, callback),
        "the GPU ran out of memory, so the CPU was used",
    )


def usable_memory(backend: Backend) -> int:
    return int(_USABLE_SHARE * backend.free_memory())


def _noted(results: list[Result], note: str | None) -> list[Result]:
    return [replace(r, notes=(*r.notes, note)) for r in results] if note else results


def _in_pieces(
    raw: Observation,
    calibration: Calibration,
    backend: Backend,
    tiles: list[Tile],
    size: int,
    callback: Callback | None,
) -> list[Result]:
    count, shape, dtype = len(raw.data), raw.data.shape[1:], calibration.settings.dtype
    shares = progress.portions(-(-count // size) * len(tiles))

    def restore(index: tuple[slice, ...]) -> list[Result]:
        with backend.activated(), progress.portion(*next(shares)):
            return restore_batch(
                raw.mapped(lambda array: array[index]), calibration, backend, callback
            )

    if len(tiles) == 1:
        return [r for k in range(0, count, size) for r in restore((slice(k, k + size),))]
    results = []
    for k in range(count):
        image, fitted, parts = np.empty(shape, dtype), np.empty(shape, dtype), []
        for tile in tiles:
            (part,) = restore((slice(k, k + 1), *tile.outer))
            image[tile.inner], fitted[tile.inner] = part.image[tile.kept], part.fitted[tile.kept]
            parts.append(relocated(replace(part, image=None, fitted=None), tile.place))
        results.append(merge(parts, image, fitted))
    return _noted(results, f"restored in {len(tiles)} overlapping tiles")
