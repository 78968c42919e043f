"""Arguments for every pass over stored pixels."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike

from smre_gpu.arrays import Array, Shape
from smre_gpu.backend.examples import Call
from smre_gpu.backend.pixels.kernels import PixelKernels


def pixel_examples(shape: Shape, dtype: DTypeLike, seed: int = 0) -> Iterator[Call]:
    """Seeded examples on planes of `shape`, and on some that hold each sign of a fill."""
    rng = np.random.default_rng(seed)

    def call(kernel: str, variant: str, *arguments: object) -> Call:
        return Call(kernel, variant, arguments, PixelKernels(np))

    counts = rng.poisson(3, shape)
    analogue = np.where(counts == 7, np.nan, np.where(counts == 8, np.inf, rng.normal(size=shape)))
    for stored in (counts.astype("u2"), (counts - 2).astype("i2"), analogue.astype("f4")):
        for scale, origin, poisson in ((1, 0, True), (0.25, 1, True), (0.7, -1, False)):
            variant = f"{stored.dtype} over {scale}"
            yield call("in_units", variant, stored, scale, origin, poisson, dtype)
        yield call("extremes", str(stored.dtype), stored)
    yield call("in_units", "nearly whole", 5.0 * counts + 0.03, 5, 0, True, dtype)
    yield call("zero_signs", "", _with_fills(rng))
    yield call("square_sums", "", np.nan_to_num(analogue, nan=np.nan, posinf=1).astype(dtype), 4)
    grid, frame = tuple(n + 3 for n in shape), tuple(slice(k, k + n) for k, n in enumerate(shape))
    for fill in (None, np.nan):
        yield call(
            "on_grid", f"{fill=}", rng.normal(size=(2, *shape)).astype(dtype), grid, frame, fill
        )
    kernel = rng.random((4, 5, 3)).tolist()  # A list stays on the host.
    yield call("wrapped", "", kernel, shape, dtype)


def _with_fills(rng: np.random.Generator) -> Array:
    planes = rng.poisson(6, (6, 27, 35)).astype(np.uint8) + 1
    planes[:3] *= rng.random(planes[:3].shape) > 0.1
    planes[1, :2], planes[2, :, -3:] = 0, 0
    planes[3:5, 9:12, 4:9] = planes[4, 12, 4] = 0
    return planes
