"""About how much work a run is, for progress bars. It is counted in voxels of a restoration."""

import math

from smre_gpu.calibration.sampling import SURVEYED_PIXELS
from smre_gpu.model.blurs import is_left_open
from smre_gpu.model.recording import Recording
from smre_gpu.model.regularizers import Learned
from smre_gpu.model.request import Request

_PLAN_OVERHEAD, _PSF_SEARCH = 35_000, 90_000
_USUAL_MARGINS = 4, 20, 20
"""What a usual PSF adds to a volume, along z, y and x."""
_ITERATING = 5
"""The other priors iterate, and take about this many times as long as the learned one."""


def workload(recording: Recording, request: Request) -> tuple[float, float]:
    """The work of making the plans, and that of the whole run."""
    part = request.part.of_recording(recording)
    shape, channels = part.volume_shape, len(request.channels) or part.count("C")
    voxels = math.prod(shape) * recording.count("T")
    planning = _PLAN_OVERHEAD + 0.35 * min(voxels, SURVEYED_PIXELS)
    if not request.microscope and any(map(is_left_open, request.psf)):
        planning += _PSF_SEARCH + 0.55 * min(voxels, SURVEYED_PIXELS)
    if request.searches_strength:
        planning += min(3 * voxels, SURVEYED_PIXELS)
    margins = _USUAL_MARGINS[-len(shape) :]
    restoring = part.count("T") * math.prod(map(sum, zip(shape, margins, strict=True)))
    return channels * planning, channels * (planning + restoring)


def effort(work: float, request: Request) -> float:
    """The `work` in voxels of a default run, which is what a choice of device goes by."""
    return work if isinstance(request.regularizer, Learned) else _ITERATING * work
