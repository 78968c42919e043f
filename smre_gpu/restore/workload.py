"""About how much work a run is, for progress bars. It is counted in voxels of a restoration."""

import math

from smre_gpu.blurs import EstimatedBlur
from smre_gpu.calibration.sampling import SURVEYED_PIXELS
from smre_gpu.recording import Recording
from smre_gpu.regularizers import Learned
from smre_gpu.request import Request

_PLAN_OVERHEAD, _PSF_SEARCH = 35_000, 90_000
_USUAL_MARGINS = 4, 20, 20
"""What a usual PSF adds to a volume, along z, y and x."""


def workload(recording: Recording, request: Request) -> tuple[float, float]:
    """The work of making the plans, and that of the whole run."""
    part = request.part.of_recording(recording)
    shape, channels = part.volume_shape, len(request.channels) or part.count("C")
    voxels = math.prod(shape) * recording.count("T")
    planning = _PLAN_OVERHEAD + 0.35 * min(voxels, SURVEYED_PIXELS)
    if any(
        isinstance(b, EstimatedBlur) or getattr(b, "profile", None) == "auto" for b in request.psf
    ):
        planning += _PSF_SEARCH + 0.55 * min(voxels, SURVEYED_PIXELS)
    classical = not isinstance(request.regularizer, Learned)
    if classical and request.estimate == "sharp" and request.strength is None:
        planning += min(3 * voxels, SURVEYED_PIXELS)
    margins = _USUAL_MARGINS[-len(shape) :]
    restoring = part.count("T") * math.prod(map(sum, zip(shape, margins, strict=True)))
    return channels * planning, channels * (planning + restoring)
