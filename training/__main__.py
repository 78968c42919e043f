"""Train the learned prior and write its weights. Run it again to resume from its checkpoint."""

import argparse
import shutil
import time
from pathlib import Path

import numpy as np
import torch

from training.export import SHIPPED, export, read
from training.exposures import draw_batch
from training.lessons import LARGE, ROUNDS, SCENES, SMALL, STACK, Round, lesson_at
from training.losses import loss
from training.network import Restorer
from training.optimiser import Optimiser
from training.scenes import Bank
from training.symmetry import Ties

LAYERS = {SMALL: 1500, LARGE: 600, STACK: 400}
BANK_STEPS = 2000
CHECKPOINT_STEPS = 100
REFINEMENTS = 2, 2, 3, 4


def begin(seed: int, weights: Path | None) -> Restorer:
    """Random, or as the round before left it. The refiner starts as the last stage, at rest."""
    torch.manual_seed(seed)
    model = Restorer()
    Ties(model).tie_weights()
    if weights is not None:
        model.load_state_dict(model.state_dict() | read(weights))
        model.refiner.load_state_dict(model.stages[-1].state_dict())
        for values in model.refiner.leave.parameters():
            torch.nn.init.zeros_(values)
    return model


def train(model: Restorer, schedule: Round, seed: int, checkpoint: Path) -> None:
    optimiser, ties, first = Optimiser(model), Ties(model), schedule.steps.start
    if checkpoint.exists():
        saved = torch.load(checkpoint, weights_only=True)
        model.load_state_dict(saved["model"])
        optimiser.load_state_dict(saved["optimiser"])
        first = saved["step"]
    losses, started = [], time.monotonic()
    for step in range(first, schedule.steps.stop):
        if step == first or step % BANK_STEPS == 0:
            rng = np.random.default_rng([seed, 0, step // BANK_STEPS])
            banks = {shape: Bank(shape, size, rng) for shape, size in LAYERS.items()}
        lesson = lesson_at(step)
        shape, rng = lesson.cycle[step % len(lesson.cycle)], np.random.default_rng([seed, 1, step])
        batch = draw_batch(banks[shape], SCENES[shape], rng, lesson)
        model.zero_grad()
        refinements = int(rng.choice(REFINEMENTS)) if lesson.bright else 0
        value = loss(model(*batch[:5], refinements), batch, lesson)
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


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m training", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--folder", type=Path, default=Path("build/training"), help="of checkpoints"
    )
    parser.add_argument("-o", "--output", type=Path, default=SHIPPED)
    arguments = parser.parse_args()
    torch.set_num_threads(1)  # sums then add up in one order
    torch.set_flush_denormal(True)
    arguments.folder.mkdir(parents=True, exist_ok=True)
    weights = None
    for number, schedule in enumerate(ROUNDS, 1):
        before, weights = weights, arguments.folder / f"round{number}.npz"
        if not weights.exists():
            model = begin(arguments.seed, before)
            train(model, schedule, arguments.seed, weights.with_suffix(".pt"))
            export(model, weights)
    shutil.copyfile(weights, arguments.output)


if __name__ == "__main__":
    main()
