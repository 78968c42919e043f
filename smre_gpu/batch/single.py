"""What the commands share that go through one file in this process."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

from smre_gpu.errors import InputError
from smre_gpu.io.header import Header
from smre_gpu.io.outputs import Outputs
from smre_gpu.io.reading import only_series, open_images
from smre_gpu.io.spool import Spool
from smre_gpu.io.writing import is_ome_name, write_tiff
from smre_gpu.model.recording import Recording
from smre_gpu.model.request import Request


def open_series(stack: ExitStack, path: Path, request: Request) -> Recording:
    try:
        return only_series(stack.enter_context(open_images(path, request)).series, request.series)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


@contextmanager
def written_at_the_end(
    outputs: Outputs | None, like: Recording, channels: list[int], dtype: Any
) -> Iterator[Spool | None]:
    """A spool that becomes the one TIFF of `outputs` if the block ends without error."""
    if outputs is None:
        yield None
        return
    output, header = outputs.main, Header.like(like, channels)
    with outputs.named_in_errors(), closing(Spool(header, like.space, output.parent)) as spool:
        yield spool
        with outputs.writing() as hidden:
            planes = (plane.astype(dtype) for plane in spool.planes())
            write_tiff(hidden[output], header, planes, dtype, is_ome_name(output), outputs.mark)


def part_label(path: Path, series: Recording, channel: int, time: int) -> str:
    return (
        str(path)
        + (f", channel {channel}" if "C" in series.axes else "")
        + (f", time point {time}" if "T" in series.axes else "")
    )
