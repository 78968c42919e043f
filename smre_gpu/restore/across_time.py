"""Where a run meets the pooling of frames: what it needs, what it reads, and what it says."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from smre_gpu.arrays import Array, Box, Image
from smre_gpu.calibration.channel import Calibration
from smre_gpu.defaults import FRAMES_EACH_WAY
from smre_gpu.errors import Caution, InputError
from smre_gpu.movies.pooling import Pool, neighbourhood
from smre_gpu.priors.learned.prior import LearnedPrior
from smre_gpu.psf.arrays import measure_fwhm
from smre_gpu.recording import Recording
from smre_gpu.regularizers import Learned
from smre_gpu.request import Request

_NO_BLUR = 3.0
"""Where there is no PSF, frames are compared as under one of this many pixels."""
_MARGIN = 64
"""Motion and brightness are judged over wide areas, so a tile is read with this many more
pixels."""
_DIM = 25.0
"""A movie with more photons a pixel than this, where the light is, gains little."""
_HINT_BOX, _WORTH_A_HINT = (4, 128, 128), 2.0
"""So much of three frames is tried, and must be worth so many frames where the light is."""
ALONE = Caution("--across-time needs the learned prior, so each frame was restored alone")
TESTED_ALONE = "each frame was tested against its own photons alone"
_HINT = "this movie is dim and its frames are alike, so --across-time would give a clearer picture"


def require_a_movie(recording: Recording, request: Request) -> None:
    if not request.across_time:
        return
    if "T" not in recording.axes:
        mend = f"if its planes are time points, give --axes {recording.axes.replace('Z', 'T')}"
        raise InputError(
            "--across-time needs a movie, and this image has no time axis; "
            + (mend if "Z" in recording.axes else "leave the option out")
        )
    if recording.count("T") < 2:
        raise InputError("--across-time needs a movie, and this one has only one frame")
    if not isinstance(request.regularizer, Learned):
        raise InputError(
            "--across-time works only with the learned prior; leave out --regularizer and "
            "--estimate"
        )


def can_pool(calibration: Calibration) -> bool:
    return isinstance(calibration.prior, LearnedPrior)


def pooled_frames(
    images: Sequence[Image],
    per_time: int,
    chosen: Sequence[int],
    box: Box,
    calibration: Calibration,
) -> dict[str, Array]:
    """The fields of an `Observation` that neighbours give, for a box of the chosen images."""
    pool, units = _pool(calibration), replace(calibration.units, dtype="float32")
    sides = zip(box[-2:], images[0].shape[-2:], strict=True)
    wide = (
        *box[:-2],
        *(slice(max(s.start - _MARGIN, 0), min(s.stop + _MARGIN, n)) for s, n in sides),
    )
    kept = tuple(slice(s.start - w.start, s.stop - w.start) for s, w in zip(box, wide, strict=True))

    @lru_cache(2 * FRAMES_EACH_WAY + 1)
    def read(number: int) -> Array:
        return units.data(images[number][wide])

    parts, counts = [], []
    for number in chosen:
        time, plane = divmod(number, per_time)
        times = neighbourhood(time, len(images) // per_time)
        around = [read(t * per_time + plane) for t in times]
        arrays = *pool.of(around, times.index(time)), np.mean(around, axis=0)
        parts.append([array[kept] for array in arrays])
        counts.append(len(around))
    pooled, frames, mean = (np.stack(arrays) for arrays in zip(*parts, strict=True))
    count = np.broadcast_to(np.reshape(counts, (-1, *[1] * len(box))), mean.shape)
    return {"pooled": pooled, "frames": frames, "plain_mean": mean, "plain_count": count}


def time_notes(
    images: Sequence[Image], per_time: int, calibration: Calibration, asked: bool
) -> list[str]:
    length = len(images) // per_time
    if asked and not can_pool(calibration):
        return [ALONE]
    if asked:
        return [
            f"up to {min(2 * FRAMES_EACH_WAY + 1, length)} frames, its own among them, could touch "
            f"each result; {TESTED_ALONE}"
        ]
    scales = calibration.prior.scales
    if (
        length < 3
        or not (can_pool(calibration) and calibration.units.poisson)
        or scales.level > _DIM
    ):
        return []
    shape, middle = images[0].shape, length // 2
    spans = zip(shape, _HINT_BOX[-len(shape) :], strict=True)
    box = tuple(slice(max((n - k) // 2, 0), min((n + k) // 2, n)) for n, k in spans)
    three = [images[t * per_time + per_time // 2] for t in range(middle - 1, middle + 2)]
    tried = pooled_frames(three, 1, [1], box, calibration)
    light = np.maximum(tried["pooled"], 0) + 1e-9
    return [_HINT] if np.average(tried["frames"], weights=light) > _WORTH_A_HINT else []


def _pool(calibration: Calibration) -> Pool:
    psf, ndim = calibration.psf, len(calibration.shape)
    widths = (_NO_BLUR,) * ndim if psf is None else tuple(measure_fwhm(psf))
    return Pool(calibration.units.poisson, widths, calibration.finding.flicker)
