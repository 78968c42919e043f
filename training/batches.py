"""The gradient of one batch. Each worker is a process of its own, which draws its scenes too."""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor
from torch.multiprocessing import get_context
from torch.nn.utils import vector_to_parameters

from smre_gpu.backend.heap import keep_freed_memory
from training.exposures import Batch, expose
from training.losses import loss
from training.network import AXES, Restorer
from training.recipe import Batching, Mixture, Phase
from training.scenes import Bank
from training.specimens import Specimen, draw_bank, draw_specimen

_USES = 5
"""Drawing a specimen takes longer than exposing it, so each is exposed about this often."""
_SPACING = 15
"""So many batches of its kind lie between two exposures of a specimen."""


class Task(NamedTuple):
    """What settles the batch of one worker in one step."""

    phase: Phase
    seed: tuple[int, int]
    """The run's, and the number of the phase."""
    step: int
    worker: int


class _Worker:
    """The state of a worker's process. The weights and the gradient are shared with the trainer."""

    model: Restorer
    weights: Tensor
    gradient: Tensor
    device: str


@contextmanager
def processes(
    weights: Tensor, gradients: Tensor, device: str
) -> Iterator[list[ProcessPoolExecutor]]:
    """One for each row of `gradients`. Both arrays are in shared memory."""
    with ExitStack() as stack:
        yield [
            stack.enter_context(
                ProcessPoolExecutor(1, get_context("spawn"), _begin, (weights, row, device))
            )
            for row in gradients
        ]


def _begin(weights: Tensor, gradient: Tensor, device: str) -> None:
    # With one thread, sums add up in one order, and a run can be repeated.
    torch.set_num_threads(1)
    threadpool_limits(1)
    torch.set_flush_denormal(True)
    keep_freed_memory()
    _Worker.model, _Worker.weights, _Worker.gradient = Restorer().to(device), weights, gradient
    _Worker.device = device
    vector_to_parameters(weights.to(device), _Worker.model.parameters())


def learn(task: Task) -> float:
    """Leave the batch's gradient in shared memory, and return its loss."""
    parameters = list(_Worker.model.parameters())
    if _Worker.device != "cpu":
        vector_to_parameters(_Worker.weights.to(_Worker.device), parameters)
    batch = batch_of(task, _Worker.device)
    image, scene = _Worker.model.with_scene(batch.exposure)
    leverage = 2 * image.detach().sqrt() * scene.contrast
    image.register_hook(partial(_evened, leverage, task.phase.most_pull))
    value = loss(image, batch, task.phase.weights)
    parts = torch.autograd.grad(value, parameters, materialize_grads=True)
    gradient = torch.cat([part.flatten() for part in parts])
    # A batch with a rare and extreme scene counts for no more than any other.
    norm = float(gradient.norm())
    _Worker.gradient.copy_(gradient / max(norm, 1) if np.isfinite(norm) else 0)
    return value.item()


def _evened(leverage: Tensor, most: float, gradient: Tensor) -> Tensor:
    """A few scenes pull many times as hard as the rest, and would drown what those teach.

    `leverage` is how far a stage's output moves the image.
    """
    pulls = (
        len(gradient) * (gradient[0].numel() * (gradient * leverage) ** 2).sum(AXES, True).sqrt()
    )
    return gradient * (most / pulls.clamp(min=most))


def prepare(task: Task) -> None:
    """Draw a batch ahead of its step, while the weights are being updated."""
    batch_of(task, _Worker.device)


@lru_cache(1)
def batch_of(task: Task, device: str) -> Batch:
    phase, seed, step, worker = task
    turns = phase.lanes[worker]
    cycles, place = divmod(step, len(turns))
    batching = turns[place]
    count = cycles * turns.count(batching) + turns[:place].count(batching)
    # Each seat of a batch keeps its specimen for some uses, and the seats change theirs in turn.
    visit, slot = divmod(count, _SPACING)
    specimens = [
        _specimen(batching, phase.mixture, (*seed, worker), (slot, k, (visit + slot + k) // _USES))
        for k in range(batching.scenes)
    ]
    return expose(specimens, np.random.default_rng([*seed, worker, 1, step]), phase.mixture, device)


@lru_cache(1000)
def _specimen(
    batching: Batching, mixture: Mixture, seed: tuple[int, ...], number: tuple[int, ...]
) -> Specimen:
    rng = np.random.default_rng([*seed, 2, *batching.shape, *number])
    return draw_specimen(_bank(batching, mixture, seed), batching.shape, rng)


@lru_cache(6)
def _bank(batching: Batching, mixture: Mixture, seed: tuple[int, ...]) -> Bank:
    return draw_bank(batching, mixture, np.random.default_rng([*seed, 3, *batching.shape]))
