"""Where a run meets the pooling of frames: what it needs, what it reads, and what it says."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from smre_gpu.backend.base import Backend
from smre_gpu.backend.devices import on_device_or_cpu
from smre_gpu.calibration.model import ChannelModel
from smre_gpu.core.arrays import Array, Box, Image, Shape, relative, stacked
from smre_gpu.core.notes import Note, caution, detail
from smre_gpu.pipeline.executor import with_the_device
from smre_gpu.priors.base import Prior
from smre_gpu.priors.movies import FRAMES_EACH_WAY, Pool, neighbourhood
from smre_gpu.psf.arrays import measure_fwhm

_NO_BLUR = 3.0
"""Where there is no PSF, frames are compared as under one of this many pixels."""
_MARGIN = 128
"""Motion and brightness are judged over wide areas, so a tile is read with this many more
pixels."""
_ARRAYS = 90
"""A traced peak of 60, for each of two pieces under way, less what a fit is allowed already."""
_DIM = 25.0
"""A movie with more photons a pixel than this, where the light is, gains little."""
_HINT_BOX, _WORTH_A_HINT = (4, 128, 128), 2.0
"""So much of three frames is tried, and must be worth so many frames where the light is."""
ALONE = caution(
    "frames alone",
    "`across_time` needs the learned prior, so each frame was restored alone; leave out "
    "`regularizer` and `estimate`, and check the PSF",
)
_HINT = Note(
    "frames would help",
    "this movie is dim and its frames are alike, so `across_time` would give a clearer picture",
)


def pooling_bytes(whole: Shape, tile: Shape) -> int:
    """What pooling adds to the memory for a tile."""
    sides = (min(k + 2 * _MARGIN, n) for k, n in zip(tile[-2:], whole[-2:], strict=True))
    return 4 * _ARRAYS * math.prod((*tile[:-2], *sides))


def pooled_frames(
    images: Sequence[Image],
    per_time: int,
    chosen: Sequence[int],
    box: Box,
    model: ChannelModel,
    device: str,
) -> dict[str, Array]:
    """The data of a box of the chosen images, and the fields of an `Observation` that their
    neighbours give. All are left on the device."""
    units = replace(model.units, dtype="float32")
    sides = zip(box[-2:], images[0].shape[-2:], strict=True)
    wide = (
        *box[:-2],
        *(slice(max(s.start - _MARGIN, 0), min(s.stop + _MARGIN, n)) for s, n in sides),
    )
    kept = relative(box, wide)
    length = len(images) // per_time
    groups = {
        number: [
            t * per_time + number % per_time for t in neighbourhood(number // per_time, length)
        ]
        for number in chosen
    }
    frames = {k: images[k][wide] for k in sorted(set().union(*groups.values()))}

    def work(backend: Backend) -> list[Array]:
        pool, parts = _pool(model, backend), []
        stored = {number: backend.asarray(frame) for number, frame in frames.items()}
        held = {number: units.data(frame) for number, frame in stored.items()}
        for number, group in groups.items():
            around = [held[k] for k in group]
            arrays = stored[number], *pool.of(around, group.index(number)), pool.plain_mean(around)
            parts.append([array[kept] for array in arrays])
        return [backend.lasting(stacked(arrays)) for arrays in zip(*parts, strict=True)]

    # On the CPU it needs no turn, and overlaps the fit of other frames.
    pooling = partial(on_device_or_cpu, device, work, model.options.memory)
    arrays = pooling() if device == "cpu" else with_the_device(pooling)
    fields = dict(zip(("data", "pooled", "frames", "plain_mean"), arrays, strict=True))
    return fields | {"plain_count": np.array([len(group) for group in groups.values()])}


def time_notes(images: Sequence[Image], model: ChannelModel, prior: Prior) -> tuple[Note, ...]:
    per_time, can_pool = model.layout.count, prior.options.regularizer.pools_frames
    length = len(images) // per_time
    if model.options.across_time:
        text = (
            f"up to {min(2 * FRAMES_EACH_WAY + 1, length)} frames, its own among them, could touch "
            "each result; each frame was tested against its own photons alone"
        )
        return (detail("frames pooled", text) if can_pool else ALONE,)
    if length < 3 or not (can_pool and model.units.poisson) or prior.scales.level > _DIM:
        return ()
    shape, middle = images[0].shape, length // 2
    spans = zip(shape, _HINT_BOX[-len(shape) :], strict=True)
    box = tuple(slice(max((n - k) // 2, 0), min((n + k) // 2, n)) for n, k in spans)
    three = [images[t * per_time + per_time // 2] for t in range(middle - 1, middle + 2)]
    tried = pooled_frames(three, 1, [1], box, model, "cpu")
    intensity = np.maximum(tried["pooled"], 0) + 1e-9
    return (_HINT,) if np.average(tried["frames"], weights=intensity) > _WORTH_A_HINT else ()


def _pool(model: ChannelModel, backend: Backend) -> Pool:
    psf, ndim = model.psf, len(model.shape)
    widths = (_NO_BLUR,) * ndim if psf is None else tuple(measure_fwhm(psf))
    return Pool(backend.movies, model.units.poisson, widths, model.noise.flicker)
