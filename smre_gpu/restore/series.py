"""Restoring images held in host memory, in as many pieces as the device needs."""

from dataclasses import replace

import numpy as np

from smre_gpu.backend.arrays import Array
from smre_gpu.backend.base import Backend
from smre_gpu.backend.devices import select_backend
from smre_gpu.calibration.channel import Calibration
from smre_gpu.errors import TooLittleMemoryError
from smre_gpu.restore.engine import restore_batch
from smre_gpu.restore.result import Result, merge, relocated
from smre_gpu.solvers.driver import Callback
from smre_gpu.tiling.plan import batch_size, plan_tiles

USABLE_SHARE = 0.8
"""Of free memory; the rest is for FFT plans, fragmentation and other programs."""


def restore_series(
    images: Array,
    calibration: Calibration,
    memory: int | None = None,
    callback: Callback | None = None,
) -> list[Result]:
    """One result per image along the first axis, using at most `memory` bytes of working space.

    A GPU that runs out of memory gets smaller tiles, and then the CPU takes over.
    """
    backend = select_backend(calibration.settings.device)
    note = None
    if backend.name != "cpu":
        budget = min(_usable(backend), memory or _usable(backend))
        for share in (1, 2, 6):
            try:
                with backend.activated():
                    results = _in_pieces(images, calibration, backend, budget // share, callback)
                return _noted(results, note)
            except (MemoryError, TooLittleMemoryError):
                note = "the GPU ran out of memory, so smaller tiles were used"
        backend = select_backend("cpu")
        note = "the GPU ran out of memory, so the CPU was used"
    budget = memory or _usable(backend)
    return _noted(_in_pieces(images, calibration, backend, budget, callback), note)


def _usable(backend: Backend) -> int:
    return int(USABLE_SHARE * backend.free_memory())


def _noted(results: list[Result], note: str | None) -> list[Result]:
    return [replace(r, notes=(*r.notes, note)) for r in results] if note else results


def _in_pieces(
    images: Array,
    calibration: Calibration,
    backend: Backend,
    budget: int,
    callback: Callback | None,
) -> list[Result]:
    settings, psf, shape = calibration.settings, calibration.psf, images.shape[1:]

    def restore(index: tuple[slice, ...]) -> list[Result]:
        background = settings.background
        background = background[index] if np.ndim(background) else background
        return restore_batch(images[index], background, calibration, backend, callback)

    tiles = plan_tiles(shape, psf, settings, budget)
    if len(tiles) == 1:
        size = batch_size(shape, psf, settings, budget, backend.name)
        return [r for k in range(0, len(images), size) for r in restore((slice(k, k + size),))]
    results = []
    for k in range(len(images)):
        image, fitted = np.empty(shape, settings.dtype), np.empty(shape, settings.dtype)
        parts = []
        for tile in tiles:
            (part,) = restore((slice(k, k + 1), *tile.outer))
            image[tile.inner], fitted[tile.inner] = part.image[tile.kept], part.fitted[tile.kept]
            parts.append(relocated(replace(part, image=None, fitted=None), tile.place))
        results.append(merge(parts, image, fitted))
    return _noted(results, f"restored in {len(tiles)} overlapping tiles")
