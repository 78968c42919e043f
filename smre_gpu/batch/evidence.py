"""The evidence map of a file, channel by channel."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from smre_gpu.analysis.evidence import Evidence, prove
from smre_gpu.batch.single import open_series, part_label, written_at_the_end
from smre_gpu.io.outputs import Outputs
from smre_gpu.model.request import Request


def prove_file(
    raw: Path, request: Request, outputs: Outputs
) -> Iterator[tuple[str, Evidence, float]]:
    """For each channel and time point: a label, the evidence, and the share of it that is marked.

    After the last, their maps are written.
    """
    with ExitStack() as stack:
        recording = open_series(stack, raw, request)
        part, channels = request.part.of_recording(recording), request.channels_of(recording)
        spool = stack.enter_context(written_at_the_end(outputs, part, channels, np.uint8))
        assert spool is not None
        for channel, time, found, share in prove(recording, request, spool):
            yield part_label(raw, recording, channel, time), found, share
