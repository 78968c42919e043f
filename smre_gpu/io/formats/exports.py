"""PNG pictures and NumPy arrays, which hold pixels and nothing else."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from smre_gpu.arrays import Array
from smre_gpu.io.entries import Contents
from smre_gpu.model import limits
from smre_gpu.model.notes import caution
from smre_gpu.model.recording import Pixels, Recording

_MOST_SAMPLES = 4


def read_png(path: Path, stack: ExitStack) -> Contents:
    import imagecodecs

    content = path.read_bytes()
    if content[12:16] == b"IHDR":
        limits.require_image_within(tuple(np.frombuffer(content[16:24], ">u4").tolist()))
    values = imagecodecs.png_decode(content)
    if values.shape[2:] == (2,):  # The second sample is the opacity.
        values = values[..., 0]
    return Contents([_recording(values, "YXS"[: values.ndim])], files=[path])


def read_npy(path: Path, stack: ExitStack) -> Contents:
    values = np.load(path, mmap_mode="r", allow_pickle=False)
    if values.ndim == 3 and values.shape[2] <= _MOST_SAMPLES < values.shape[0]:
        note = caution("axes", "its short last axis was taken as channels; --axes overrides this")
        return Contents([_recording(values, "YXC").noted(note)], files=[path])
    return Contents(
        [_recording(values, "YX".rjust(values.ndim, "Q")[-values.ndim :])], files=[path]
    )


def _recording(values: Array, axes: str) -> Recording:
    dtype = values.dtype.newbyteorder("=")
    return Recording(
        "", Pixels(values.shape, dtype, lambda box: np.array(values[box], dtype)), axes
    )
