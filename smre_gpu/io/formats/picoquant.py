"""PicoQuant's `.ptu`, through ptufile. The arrival times are dropped, and the photons counted."""

from contextlib import ExitStack
from functools import cache
from pathlib import Path

import numpy as np

from smre_gpu.arrays import Array
from smre_gpu.errors import InputError
from smre_gpu.io.entries import BINS_SUMMED, Contents, known
from smre_gpu.io.formats.streams import TRUNCATED, optional
from smre_gpu.model import limits
from smre_gpu.model.lengths import length
from smre_gpu.model.recording import Pixels, Recording

_RECORD_BYTES = 4
_MOST_PIXELS_PER_PHOTON = 10_000


def read(path: Path, stack: ExitStack) -> Contents:
    file = stack.enter_context(optional("ptufile", "reading PicoQuant files").PtuFile(path))
    if not (file.is_t3 and file.is_image):
        raise InputError("it is a PicoQuant measurement with no scanned image in T3 mode")
    if file.record_offset + _RECORD_BYTES * file.number_records > path.stat().st_size:
        raise InputError(TRUNCATED)
    shape = tuple(file.shape[:-1])
    limits.require_image_within((shape[0] * shape[3], *shape[1:3]))
    if np.prod(shape, dtype=float) > _MOST_PIXELS_PER_PHOTON * (file.number_records + 1000):
        raise InputError(TRUNCATED)

    @cache
    def counts() -> Array:
        return file.decode_image(dtime=-1, dtype=np.uint32).reshape(shape)

    step = length(file.tags.get("ImgHdr_PixResol"), "um")
    recording = Recording(
        "",
        Pixels(shape, np.dtype(np.uint32), lambda box: counts()[box].copy()),
        "TYXC",
        known({"Y": step, "X": step}),
        float(file.frame_time) if shape[0] > 1 else None,
        notes=(BINS_SUMMED,),
    )
    return Contents([recording], files=[path])
