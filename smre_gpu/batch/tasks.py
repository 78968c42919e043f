"""The work that runs beside the device: calibrating a channel, and restoring a piece of it.

Tasks carry paths rather than pixels, so on a cluster each worker reads its own input.
"""

import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, TypeVar

import numpy as np

from smre_gpu.backend.devices import select_backend
from smre_gpu.batch.blur import psf_for
from smre_gpu.batch.discovery import Job
from smre_gpu.batch.recipe import Recipe
from smre_gpu.batch.stored import StoredImage, locate, stored_images
from smre_gpu.calibration.channel import Calibration, calibrate
from smre_gpu.errors import TooLittleMemoryError
from smre_gpu.io.reading import open_images
from smre_gpu.io.series import Series
from smre_gpu.restore.api import PLANE_BY_PLANE
from smre_gpu.restore.result import Result
from smre_gpu.restore.series import USABLE_SHARE, restore_series
from smre_gpu.solvers.driver import Callback
from smre_gpu.tiling.layout import Layout
from smre_gpu.tiling.plan import Tile, batch_size, plan_tiles

Value = TypeVar("Value")

PROGRAM_BYTES = 290 * 10**6
"""What Python, Numba and the libraries take before any image is read."""
_CALIBRATION_BYTES = 80 * 10**6
_LOSSY = "the file is JPEG-compressed, so the confidence statement is void; use the raw counts"


@dataclass(frozen=True)
class Piece:
    """The same tile of some of a channel's images."""

    images: range
    tile: Tile


@dataclass(frozen=True)
class ChannelPlan:
    channel: int
    layout: Layout
    calibration: Calibration
    pieces: list[Piece]
    memory: int


def plan_channel(job: Job, recipe: Recipe, channel: int) -> ChannelPlan:
    with _opened(job, recipe) as series:
        given, notes = psf_for(recipe.blurs, series, recipe.channels_of(series), channel)
        layout = Layout.of(series.volume_shape, given)
        settings = layout.settings(recipe.settings_for(series))
        psf = layout.psf(given, settings)
        images = stored_images(series, channel, layout)
        memory = _working_memory(recipe, series)
        tiles = plan_tiles(layout.shape, psf, settings, memory)
        calibration = _on_device(calibrate, images, psf, settings)
    notes = [
        *series.notes,
        *notes,
        *[PLANE_BY_PLANE] * (layout.count > 1),
        *[_LOSSY] * series.lossy,
    ]
    notes += [f"restored in {len(tiles)} overlapping tiles"] * (len(tiles) > 1)
    validity = "void" if series.lossy else calibration.validity
    calibration = replace(calibration, notes=(*notes, *calibration.notes), validity=validity)
    device = select_backend(settings.device).name
    size = batch_size(layout.shape, psf, settings, memory, device)
    groups = [range(len(images))[k : k + size] for k in range(0, len(images), size)]
    pieces = [Piece(group, tile) for group in groups for tile in tiles]
    return ChannelPlan(channel, layout, calibration, pieces, memory)


def restore_piece(
    job: Job,
    recipe: Recipe,
    plan: ChannelPlan,
    piece: Piece,
    shown: bool,
    callback: Callback | None,
) -> tuple[list[Result], str | None]:
    """The results for the kept part of the tile and, if the piece is `shown`, a report section."""
    with _opened(job, recipe) as series:
        stored = (StoredImage(series, plan.channel, plan.layout, k) for k in piece.images)
        images = np.stack([image[piece.tile.outer] for image in stored])
    results = _on_device(restore_series, images, plan.calibration, plan.memory, callback)
    section = None
    if shown:
        from smre_gpu.report.page import render_section  # Matplotlib is slow to import

        middle = len(images) // 2
        time, box = locate(plan.layout, piece.images[middle], piece.tile.outer)
        axes = "".join(series.space[axis] for axis in plan.layout.axes)
        view = images[middle], results[middle], plan.calibration, series, axes
        section = _on_device(render_section, *view, plan.channel, time, box)
    kept = piece.tile.kept
    return [
        replace(r, image=np.asarray(r.image[kept], np.float32), fitted=None) for r in results
    ], section


@contextmanager
def _opened(job: Job, recipe: Recipe) -> Iterator[Series]:
    with open_images(job.source, recipe.overrides) as contents:
        yield contents.series[job.series]


def _working_memory(recipe: Recipe, series: Series) -> int:
    if recipe.memory is None:
        return int(USABLE_SHARE * select_backend("cpu").free_memory())
    planes = math.prod(series.volume_shape[-2:]) * (4 + series.dtype.itemsize)
    if recipe.memory < (least := PROGRAM_BYTES + _CALIBRATION_BYTES + planes):
        raise TooLittleMemoryError(f"it needs at least --memory {math.ceil(least / 1e6)}MB")
    return recipe.memory - PROGRAM_BYTES - planes


@cache
def _device_thread(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1, thread_name_prefix=f"smre-device-{process}")


def _on_device(function: Callable[..., Value], *arguments: Any) -> Value:
    """One thread does all the heavy work in turn, so that one heap and one GPU context serve it."""
    return _device_thread(os.getpid()).submit(function, *arguments).result()
