"""Train the learned prior and write its weights. Run it again to resume from its checkpoint."""

import argparse
import shutil
import time
from pathlib import Path

import numpy as np
import torch
from torch.nn.utils import clip_grad_norm_, parameters_to_vector

from training import lanes
from training.export import SHIPPED, export, read
from training.lessons import FIRST, ROUNDS, Round
from training.network import Restorer
from training.optimiser import Optimiser
from training.symmetry import Ties

CHECKPOINT_STEPS = 100


def train(
    schedule: Round, checkpoint: Path, start: Path | None, seed: int, device: str, quick: bool
) -> Restorer:
    torch.manual_seed(seed)
    model = Restorer()
    optimiser, ties, first = Optimiser(model), Ties(model), 0
    ties.tie_weights()
    if start is not None:
        model.load_state_dict(read(start))
    if checkpoint.exists():
        saved = torch.load(checkpoint, weights_only=True)
        model.load_state_dict(saved["model"])
        optimiser.load_state_dict(saved["optimiser"])
        first = saved["step"]
    parameters, losses, started = list(model.parameters()), [], time.monotonic()
    with lanes.processes() as processes:
        for step in range(first, schedule.steps):
            weights = parameters_to_vector(parameters).detach().numpy()
            futures = []
            for lane, process in enumerate(processes):
                now, following = (
                    lanes.Task(schedule.lesson_at(k, lane), seed, k, lane, device)
                    for k in (step, step + 1)
                )
                futures.append(process.submit(lanes.gradient, weights, now, quick))
                process.submit(lanes.prepare, following)
            values, gradients = zip(*(future.result() for future in futures), strict=True)
            parts = torch.from_numpy(sum(gradients)).split([p.numel() for p in parameters])
            for parameter, part in zip(parameters, parts, strict=True):
                # A stage that no batch has reached must not be moved by its momentum.
                parameter.grad = part.view(parameter.shape) if part.any() else None
            ties.tie_gradients()
            if clip_grad_norm_(parameters, 1, foreach=True).isfinite():
                optimiser.step(schedule.rate_at(step))
            losses.append(values)
            if (step + 1) % CHECKPOINT_STEPS == 0 or step + 1 == schedule.steps:
                state = {"model": model.state_dict(), "optimiser": optimiser.state_dict()}
                torch.save(state | {"step": step + 1}, checkpoint.with_suffix(".part"))
                checkpoint.with_suffix(".part").replace(checkpoint)
                recent = np.nanmean(losses[-CHECKPOINT_STEPS:], axis=0).round(3)
                seconds = time.monotonic() - started
                print(f"step {step + 1}: losses {recent} after {seconds:.0f} s", flush=True)
    return model


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m training", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--folder", type=Path, default=Path("build/training"), help="of checkpoints"
    )
    parser.add_argument(
        "--start", type=Path, help="weights to go on from, in place of the first round"
    )
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--plain", action="store_true", help="use PyTorch's layers alone on a CPU")
    parser.add_argument("-o", "--output", type=Path, default=SHIPPED)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    arguments.folder.mkdir(parents=True, exist_ok=True)
    quick = arguments.device == "cpu" and not arguments.plain and bool(shutil.which("g++"))
    weights = arguments.start
    for number, schedule in enumerate(ROUNDS if weights else (FIRST, *ROUNDS)):
        before, weights = weights, arguments.folder / f"round{number}.npz"
        if not weights.exists():
            where = weights.with_suffix(".pt"), before, arguments.seed + number, arguments.device
            export(train(schedule, *where, quick), weights)
    shutil.copyfile(weights, arguments.output)


if __name__ == "__main__":
    main()
