"""The gradient of one batch. Each lane has a process of its own, which draws its scenes too."""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from training.exposures import Batch, draw_batch
from training.lessons import DEEP, LANES, LARGE, SCENES, SMALL, STACK, TALL, WIDE, Lesson, Shape
from training.losses import loss
from training.network import Restorer
from training.scenes import Bank
from training.winograd import speed_up

_LAYERS = {SMALL: 1500, LARGE: 500, WIDE: 400, STACK: 300, DEEP: 120, TALL: 100}
_BANK_STEPS = 3000
"""A bank of layers serves this many steps, and is then drawn anew."""

Vector = NDArray[np.float32]


@contextmanager
def processes() -> Iterator[list[ProcessPoolExecutor]]:
    with ExitStack() as stack:
        yield [stack.enter_context(ProcessPoolExecutor(1, get_context("spawn"))) for _ in LANES]


class Task(NamedTuple):
    """What settles the batch of one lane in one step."""

    lesson: Lesson
    seed: int
    step: int
    lane: int
    device: str


def gradient(weights: Vector, task: Task, quick: bool) -> tuple[float, Vector]:
    """The loss, and its gradient with respect to the weights."""
    model = _model(task.device, quick)
    vector_to_parameters(torch.from_numpy(weights).to(task.device), model.parameters())
    batch, refinements = _batch(task)
    value = loss(model(batch.exposure, refinements), batch, task.lesson)
    parts = torch.autograd.grad(value, list(model.parameters()), materialize_grads=True)
    return value.item(), parameters_to_vector(p.contiguous() for p in parts).cpu().numpy()


def prepare(task: Task) -> None:
    """Draw a batch ahead of its step, while the weights are being updated."""
    _batch(task)


@lru_cache(1)
def _batch(task: Task) -> tuple[Batch, int]:
    """The scenes, and how often the refining stage runs on them."""
    lesson, seed, step, lane, device = task
    shape = LANES[lane][step % len(LANES[lane])]
    bank = _bank(shape, seed, lane, step // _BANK_STEPS)
    rng = np.random.default_rng([seed, 1, lane, step])
    return draw_batch(bank, SCENES[shape], rng, lesson, device), int(rng.choice(lesson.refinements))


@lru_cache(1)
def _model(device: str, quick: bool) -> Restorer:
    # With one thread, sums add up in one order, and a run can be repeated.
    torch.set_num_threads(1)
    threadpool_limits(1)
    torch.set_flush_denormal(True)
    model = Restorer().to(device)
    if quick:
        speed_up(model)
    return model


@lru_cache(len(SCENES))
def _bank(shape: Shape, seed: int, lane: int, number: int) -> Bank:
    return Bank(shape, _LAYERS[shape], np.random.default_rng([seed, 0, lane, number, *shape]))
