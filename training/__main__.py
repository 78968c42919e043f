"""Train the learned prior and write its weights. Run it again to resume from its checkpoint."""

import argparse
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from training.export import SHIPPED, export
from training.exposures import draw_batch
from training.lessons import LARGE, SCENES, SMALL, STACK, lesson_at
from training.losses import loss
from training.network import Restorer
from training.optimiser import Optimiser
from training.scenes import Bank
from training.symmetry import Ties

LAYERS = {SMALL: 1500, LARGE: 600, STACK: 400}
BANK_STEPS = 2000
CHECKPOINT_STEPS = 100
WARM_UP_STEPS = 60


@dataclass(frozen=True)
class Schedule:
    steps: int
    rate: float = 0.007
    steady: float = 0.4
    """The share of the steps after which the rate falls evenly to zero."""

    def rate_at(self, step: int) -> float:
        left = (1 - step / self.steps) / (1 - self.steady)
        return self.rate * min((step + 1) / WARM_UP_STEPS, 1, left)


def train(schedule: Schedule, seed: int, checkpoint: Path) -> Restorer:
    torch.manual_seed(seed)
    model = Restorer()
    optimiser, ties, first = Optimiser(model), Ties(model), 0
    ties.tie_weights()
    if checkpoint.exists():
        saved = torch.load(checkpoint, weights_only=True)
        model.load_state_dict(saved["model"])
        optimiser.load_state_dict(saved["optimiser"])
        first = saved["step"]
    losses, started = [], time.monotonic()
    for step in range(first, schedule.steps):
        if step == first or step % BANK_STEPS == 0:
            rng = np.random.default_rng([seed, 0, step // BANK_STEPS])
            banks = {shape: Bank(shape, size, rng) for shape, size in LAYERS.items()}
        lesson = lesson_at(step)
        shape, rng = lesson.cycle[step % len(lesson.cycle)], np.random.default_rng([seed, 1, step])
        batch = draw_batch(banks[shape], SCENES[shape], rng, lesson)
        model.zero_grad()
        value = loss(model(*batch[:5]), batch, lesson)
        value.backward()
        ties.tie_gradients()
        if torch.nn.utils.clip_grad_norm_(model.parameters(), 1, foreach=True).isfinite():
            optimiser.step(schedule.rate_at(step))
        losses.append(value.item())
        if (step + 1) % CHECKPOINT_STEPS == 0:
            state = {"model": model.state_dict(), "optimiser": optimiser.state_dict()}
            torch.save(state | {"step": step + 1}, checkpoint.with_suffix(".part"))
            checkpoint.with_suffix(".part").replace(checkpoint)
            recent, seconds = np.nanmean(losses[-CHECKPOINT_STEPS:]), time.monotonic() - started
            print(f"step {step + 1}: loss {recent:.3f} after {seconds:.0f} s", flush=True)
    return model


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m training", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, default=15_000)
    parser.add_argument("--checkpoint", type=Path, default=Path("build/training.pt"))
    parser.add_argument("-o", "--output", type=Path, default=SHIPPED)
    arguments = parser.parse_args()
    torch.set_num_threads(1)  # sums then add up in one order
    torch.set_flush_denormal(True)
    arguments.checkpoint.parent.mkdir(parents=True, exist_ok=True)
    model = train(Schedule(arguments.steps), arguments.seed, arguments.checkpoint)
    export(model, arguments.output)


if __name__ == "__main__":
    main()
