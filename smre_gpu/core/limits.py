"""Sizes past which an input is taken for a mistake, and refused before any work."""

import math

from smre_gpu.core.errors import InputError

SIDE = 2**20
"""Along any one axis of an image with more than one."""
PLANE = 2**31
VOXELS = 2**38
"""In one series, over all its channels and time points."""
PLANES = 2**22
CHANNELS = 1024
SERIES = 10_000
FILES = 100_000
WINDOW_SIZE = 2**16
WINDOW_SIZES = 256


def require_within(count: int, limit: int, what: str, mend: str) -> None:
    if count > limit:
        raise InputError(f"{count:,} {what} are over the limit of {limit:,}; {mend}")


def require_series_within(count: int) -> None:
    require_within(count, SERIES, "series", "export them to several files")


def require_image_within(shape: tuple[int, ...]) -> None:
    mend = "if that size is right, split the image"
    require_within(
        max(shape) if len(shape) > 1 else 0, SIDE, "pixels along one axis of the image", mend
    )
    require_within(math.prod(shape[-2:]), PLANE, "pixels in one plane of the image", mend)
    require_within(math.prod(shape[:-2]), PLANES, "planes in the image", mend)
    require_within(math.prod(shape), VOXELS, "voxels in the image", mend)
