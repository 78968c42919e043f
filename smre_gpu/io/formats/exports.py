"""PNG pictures and NumPy arrays, which hold pixels and nothing else."""

import io
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from smre_gpu.core import limits
from smre_gpu.core.arrays import Array
from smre_gpu.core.notes import caution
from smre_gpu.core.recording import Pixels, Recording
from smre_gpu.io.entries import CHANNELS_LAST, Contents, has_channels_last

_FULL_PALETTE = 256


def read_png(path: Path, stack: ExitStack) -> Contents:
    import imagecodecs
    from PIL import ImageSequence, PngImagePlugin

    content = path.read_bytes()
    if content[12:16] == b"IHDR":
        limits.require_image_within(tuple(np.frombuffer(content[16:24], ">u4").tolist()))
    with PngImagePlugin.PngImageFile(io.BytesIO(content)) as picture:
        frames = picture.n_frames
        limits.require_image_within((frames, *picture.size))
        palette = np.reshape(picture.getpalette() or [], (-1, 3)) if picture.mode == "P" else None
        # A program that packs a grey picture lists only the greys in use, in any order.
        if palette is not None and (len(palette) == _FULL_PALETTE or np.ptp(palette, axis=1).any()):
            values = np.array([np.asarray(frame) for frame in ImageSequence.Iterator(picture)])
        elif frames > 1:
            values = imagecodecs.apng_decode(content)
        else:
            values = imagecodecs.png_decode(content)[None]
    if values.shape[3:] == (2,):  # The second sample is the opacity.
        values = values[..., 0]
    axes = "TYXS"[: values.ndim]
    recording = _recording(values, axes) if frames > 1 else _recording(values[0], axes[1:])
    if palette is not None and len(palette) < _FULL_PALETTE and np.ptp(palette, axis=1).any():
        text = (
            "it has a short table of colours, whose numbers were taken as the counts; if it was "
            "packed or exported through a colour map they are not, so use a greyscale TIFF"
        )
        recording = recording.noted(caution("palette", text))
    return Contents([recording], files=[path])


def read_npy(path: Path, stack: ExitStack) -> Contents:
    values = np.load(path, mmap_mode="r", allow_pickle=False)
    if has_channels_last(values.shape):
        return Contents([_recording(values, "YXC").noted(CHANNELS_LAST)], files=[path])
    axes = "YX".rjust(values.ndim, "Q")[-values.ndim :]
    return Contents([_recording(values, axes)], files=[path])


def _recording(values: Array, axes: str) -> Recording:
    dtype = values.dtype.newbyteorder("=")
    return Recording(
        "", Pixels(values.shape, dtype, lambda box: np.array(values[box], dtype)), axes
    )
