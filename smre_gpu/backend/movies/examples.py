"""Arguments for every kernel of a movie."""

import inspect
from collections.abc import Iterator

import numpy as np

from smre_gpu.arrays import Array, Shape
from smre_gpu.backend.examples import Call
from smre_gpu.backend.movies.kernels import MovieKernels
from smre_gpu.backend.movies.steps import STEPS


def movie_examples(shape: Shape, seed: int = 0) -> Iterator[Call]:
    """Seeded examples on some frames that are like `shape`, and at least two pixels each way."""
    rng = np.random.default_rng(seed)
    shape = shape[0] + 1, shape[1], shape[2] + 1, shape[3] + 1
    planes = shape[0], *shape[2:]

    def call(kernel: str, *arguments: object, variant: str = "") -> Call:
        return Call(kernel, variant, arguments, MovieKernels(np))

    def field(*sizes: int, gaps: bool = False) -> Array:
        values = rng.normal(size=sizes or shape).astype(np.float32)
        return np.where(gaps & (values > 1), np.nan, values)

    for step in STEPS:
        parameters, name = inspect.signature(step).parameters.values(), step.__name__
        gaps, numbers = (
            "fill" in name or "gaps" in name,
            sum(p.annotation is float for p in parameters),
        )
        arrays = [field(gaps=gaps), np.exp(field(*shape[1:], gaps=gaps))]
        arguments = *arrays[: len(parameters) - numbers], *(0.7, 0.4)[:numbers]
        yield call("pointwise", step, *arguments, variant=name)
    for flat, mode in ((False, "reflect"), (True, "nearest")):
        yield call("block_sums", field(), 4, flat)
        yield call("smoothed", field(), (0.9, 1.3, 4.0), 3, mode)
        yield call("events", field(), 1 + np.tanh(field()) / 2, 1, 0.6 * flat, 0.3)
    coarse = [-(-n // 4) for n in shape[2:]]
    yield call("enlarged", field(*shape[:2], *coarse), 4, shape)
    yield call("enlarged", field(shape[0], *coarse), 4, shape, variant="through planes")
    yield call("moved_back", field(), 2 * field(2, *planes))
    yield call("motion_products", field(1, *shape[2:]), field(*planes), 3 * field(2, *planes), 2)
    yield call("motion_refined", field(2, *planes), np.tanh(field(5, *planes)), 2.5, 0.5)
    yield call("pooled", field(*shape[1:]), field(gaps=True), np.exp(field()))
