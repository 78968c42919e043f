"""Abberior's and Leica's own formats."""

from contextlib import ExitStack
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from smre_gpu.backend.arrays import Array, Box, Shape
from smre_gpu.errors import InputError
from smre_gpu.io.lengths import plausible
from smre_gpu.io.series import SPACE, Contents, Series, frame_reader, known

_OBF_TYPES = {1: "u1", 2: "i1", 4: "u2", 8: "i2", 16: "u4", 32: "i4", 64: "f4", 128: "f8"}
_OBF_TYPES |= {0x1000: "u8", 0x2000: "i8"}
_TRUNCATED = "the file is truncated; copy or export it again"


def read_obf(path: Path, stack: ExitStack) -> Contents:
    from msr_reader import OBFFile

    file = stack.enter_context(OBFFile(path))
    # A stack is one compressed stream, so it can only be read whole; keep the latest.
    whole = lru_cache(maxsize=1)(file.read_stack)

    def read(number: int, shape: Shape, box: Box) -> Array:
        return np.array(whole(number).reshape(shape)[box])

    contents = Contents(files=[path])
    for number, (header, footer) in enumerate(
        zip(file.stack_headers, file.stack_footers, strict=True)
    ):
        if header.data_position + header.data_length > path.stat().st_size:
            raise InputError(_TRUNCATED)
        if header.dtype not in _OBF_TYPES:
            contents.passed_over.append(f"{header.name} was passed over: it holds no intensities")
            continue
        used = [k for k in reversed(range(len(header.size))) if header.size[k] > 1]
        axes = "".join(_obf_axis(footer, k) for k in used)
        steps = dict(zip(axes, (header.length[k] / header.size[k] for k in used), strict=True))
        shape = tuple(header.size[k] for k in used)
        contents.series.append(
            Series(
                header.name,
                axes,
                shape,
                np.dtype(_OBF_TYPES[header.dtype]),
                partial(read, number, shape),
                known({axis: plausible(1e6 * steps.get(axis, 0)) for axis in SPACE}),
                steps.get("T") or None,
            )
        )
    return contents


def _obf_axis(footer: Any, dimension: int) -> str:
    """Labels are like `ExpControl X`. An axis in seconds that is not T is a lifetime."""
    words = footer.dimension_labels[dimension].upper().split()
    last = words[-1] if words else ""
    if last in ("X", "Y", "Z", "T", "TIME") and not {"TCSPC", "FLIM"} & set(words):
        return str(last[0])
    unit = footer.si_dimensions[dimension] if footer.si_dimensions else None
    in_metres = unit is not None and unit.meters.numerator == 1
    return "XYZ"[dimension] if in_metres and dimension < 3 and not words else "?"


def read_lif(path: Path, stack: ExitStack) -> Contents:
    from liffile import LifFile

    contents = Contents(files=[path])
    for image in stack.enter_context(LifFile(path)).images:
        if image.is_flim:
            contents.passed_over.append(f"{image.path} was passed over: it holds lifetime data")
            continue
        block = image.memory_block
        if block.size < image.nbytes or block.offset + block.size > path.stat().st_size:
            raise InputError(_TRUNCATED)
        steps = {
            axis: float(places[1] - places[0])
            for axis, places in image.coords.items()
            if axis in "TZYX" and len(places) > 1
        }
        frame_ndim = min(image.ndim, 3 if image.dims[-1:] == ("S",) else 2)
        contents.series.append(
            Series(
                image.path,
                "".join(axis if len(axis) == 1 else "?" for axis in image.dims),
                tuple(image.shape),
                np.dtype(image.dtype),
                frame_reader(image.shape, frame_ndim, partial(_lif_frame, image)),
                known({axis: plausible(1e6 * steps.get(axis, 0)) for axis in SPACE}),
                steps.get("T") or None,
            )
        )
    return contents


def _lif_frame(image: Any, index: Shape) -> Array:
    return image.frame(**dict(zip(image.dims, index, strict=False)))
