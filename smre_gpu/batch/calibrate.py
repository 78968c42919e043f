"""One microscope from many files."""

from collections.abc import Sequence
from functools import partial

from smre_gpu.batch.discovery import Job
from smre_gpu.batch.opening import opened
from smre_gpu.core.microscope import ChannelCalibration
from smre_gpu.core.options import Options
from smre_gpu.core.recording import Opener
from smre_gpu.io.microscope import Microscope
from smre_gpu.io.outputs import Outputs
from smre_gpu.io.record import as_json


def openers_of(jobs: Sequence[Job], options: Options) -> list[Opener]:
    return [partial(opened, job, options) for job in jobs]


def publish_microscope(outputs: Outputs, channels: Sequence[ChannelCalibration]) -> None:
    from smre_gpu.report.figures import as_png, psfs_of_channels  # Matplotlib is slow to import.

    picture, described = outputs.paths
    drawn = as_png(psfs_of_channels(channels), 110, outputs.mark)
    outputs.write({picture: drawn, described: as_json(Microscope(tuple(channels)).to_json())})
