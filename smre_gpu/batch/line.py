"""A line's profile from the raw photons, with the restored image beside it."""

from dataclasses import replace

import numpy as np

from smre_gpu.analysis.lines.band import Band
from smre_gpu.analysis.lines.profile import LineProfile, on_its_pixels, profile_of, with_restored
from smre_gpu.backend.devices import worthwhile_device
from smre_gpu.calibration.channel import Channel
from smre_gpu.errors import InputError
from smre_gpu.model.notes import once, warnings_among
from smre_gpu.model.recording import Recording
from smre_gpu.model.request import Request
from smre_gpu.restore.run import run
from smre_gpu.restore.workload import effort, workload


def profile_with_restoration(
    recording: Recording, request: Request, band: Band, plane: int | None
) -> LineProfile:
    numbers = request.channels_of(recording)
    for option, count in (
        ("channel", len(numbers)),
        ("time", len(request.part.times_in(recording))),
    ):
        if count > 1:
            raise InputError(
                f"a line is measured in one image; pick one of {count} with --{option}"
            )
    channel = Channel.of(recording, numbers[0], request, cautious=False)
    band = on_its_pixels(band, channel)
    device = worthwhile_device(request.device, effort(workload(recording, request)[1], request))
    found, provenance = profile_of(channel, band, plane), run(recording, request, device=device)
    restored = np.asarray(provenance.image).reshape(-1, *recording.volume_shape[-2:])[found.plane]
    notes = once([*found.notes, *warnings_among(provenance.channels[0].results[0].notes)])
    return replace(found, table=with_restored(found.table, band, restored), notes=notes)
