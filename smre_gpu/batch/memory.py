"""The command's `--memory` bounds its whole process, and a run's `memory` only its arrays."""

import math
from dataclasses import replace

from smre_gpu.errors import TooLittleMemoryError
from smre_gpu.model.recording import Recording
from smre_gpu.model.request import Request

PROGRAM_BYTES = 290 * 10**6
"""What Python, Numba and the libraries take before any image is read."""
_CALIBRATION_BYTES = 80 * 10**6
"""What the sample of a channel takes while it is measured."""
_PLANNED_SHARE = 0.9
"""The share of the rest that is planned for. The heap keeps some of what is freed."""


def with_working_memory(request: Request, recording: Recording) -> Request:
    if request.memory is None:
        return request
    planes = math.prod(recording.volume_shape[-2:]) * (4 + recording.dtype.itemsize)
    if request.memory < (least := PROGRAM_BYTES + _CALIBRATION_BYTES + planes):
        raise TooLittleMemoryError(f"it needs at least --memory {math.ceil(least / 1e6)}MB")
    return replace(request, memory=int(_PLANNED_SHARE * (request.memory - PROGRAM_BYTES - planes)))
