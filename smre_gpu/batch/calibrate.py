"""One microscope from many files."""

import json
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from smre_gpu.batch.discovery import Job
from smre_gpu.batch.opening import opened
from smre_gpu.io.files import publish, staged
from smre_gpu.io.microscope import Microscope
from smre_gpu.model.microscope import ChannelCalibration
from smre_gpu.model.recording import Opener
from smre_gpu.model.request import Request


def openers_of(jobs: Sequence[Job], request: Request) -> list[Opener]:
    return [partial(opened, job, request) for job in jobs]


def publish_microscope(output: Path, picture: Path, channels: Sequence[ChannelCalibration]) -> None:
    from smre_gpu.report.figures import psfs_of_channels  # Matplotlib is slow to import.

    described = Microscope(tuple(channels)).to_json()
    with staged(picture) as drawn, staged(output) as written:
        psfs_of_channels(channels).savefig(drawn, format="png", dpi=110)
        written.write_text(json.dumps(described, indent=2) + "\n", "utf-8")
        publish([(drawn, picture), (written, output)])
