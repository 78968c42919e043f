"""Runs a recipe's phases in turn, and resumes where an equal run has stopped."""

import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from training import batches
from training.export import export, origin_of, read
from training.network import Restorer
from training.optimiser import Optimiser
from training.origin import Origin
from training.recipe import Phase
from training.symmetry import Ties

CHECKPOINT_STEPS = 200


class Trainer:
    """Every file in `folder` is named after the seed, phases and code that led to it."""

    def __init__(self, recipe: Sequence[Phase], seed: int, folder: Path) -> None:
        self.recipe, self.seed = recipe, seed
        self.origins = [Origin.of(seed, recipe[: k + 1]) for k in range(len(recipe))]
        self.results = [folder / f"{origin.fingerprint}.npz" for origin in self.origins]
        folder.mkdir(parents=True, exist_ok=True)
        torch.manual_seed(seed)
        self.model = Restorer()
        drawn, tied = parameters_to_vector(self.model.parameters()).detach(), recipe[0].symmetries
        # Sums of random weights keep their spread this way.
        self.weights = (Ties(self.model, tied).summed(drawn) / tied**0.5).share_memory_()
        vector_to_parameters(self.weights, self.model.parameters())
        for stage in (*self.model.stages, self.model.refiner):
            stage.begin_with_a_short_step()
        self.gradients = torch.zeros(len(recipe[0].lanes), len(self.weights)).share_memory_()

    def adopt(self, path: Path) -> None:
        """Take weights that this recipe's first phases have given elsewhere."""
        origin = origin_of(path)
        found = [k for k, own in enumerate(self.origins) if origin and own.repeats(origin)]
        if not found:
            raise ValueError(f"{path} was trained with another seed, recipe or code")
        self.results[found[0]].write_bytes(path.read_bytes())

    def run(self, device: str) -> Path:
        """Return the file with the last phase's weights."""
        done = max((k + 1 for k, path in enumerate(self.results) if path.exists()), default=0)
        with batches.processes(self.weights, self.gradients, device) as processes:
            for number in range(done, len(self.recipe)):
                # A phase starts from a file of weights alone, so any machine can take it up.
                if number:
                    self.model.load_state_dict(read(self.results[number - 1]))
                self._run_phase(number, processes)
                export(self.model, self.origins[number], self.results[number])
        return self.results[-1]

    def _run_phase(self, number: int, processes: list[ProcessPoolExecutor]) -> None:
        phase, checkpoint = self.recipe[number], self.results[number].with_suffix(".pt")
        optimiser, ties, first = Optimiser(self.model), Ties(self.model, phase.symmetries), 0
        if checkpoint.exists():
            saved = torch.load(checkpoint, weights_only=True)
            self.model.load_state_dict(saved["model"])
            optimiser.load_state_dict(saved["optimiser"])
            first = saved["step"]
        losses, started = [], time.monotonic()
        for step in range(first, phase.steps):
            losses.append(self._gather_gradients(number, step, processes, ties))
            optimiser.step(phase.rate_at(step))
            # The optimiser's axes are not tied, so its step is only nearly so.
            self.weights.copy_(ties.summed(self.weights) / phase.symmetries)
            if (step + 1) % CHECKPOINT_STEPS == 0:
                state = {"model": self.model.state_dict(), "optimiser": optimiser.state_dict()}
                torch.save(state | {"step": step + 1}, checkpoint.with_suffix(".part"))
                checkpoint.with_suffix(".part").replace(checkpoint)
                recent = np.nanmean(losses[-CHECKPOINT_STEPS:], axis=0).round(3)
                place = f"phase {number + 1}, step {step + 1} of {phase.steps}"
                print(f"{place}: losses {recent}, {time.monotonic() - started:.0f} s", flush=True)

    def _gather_gradients(
        self, number: int, step: int, processes: list[ProcessPoolExecutor], ties: Ties
    ) -> list[float]:
        """Set the model's gradients, and return each worker's loss."""
        futures = []
        for worker, process in enumerate(processes):
            task = batches.Task(self.recipe[number], (self.seed, number), step, worker)
            futures.append(process.submit(batches.learn, task))
            process.submit(batches.prepare, task._replace(step=step + 1))
        losses = [future.result() for future in futures]
        parameters = list(self.model.parameters())
        parts = ties.summed(self.gradients.sum(0)).split([p.numel() for p in parameters])
        for parameter, part in zip(parameters, parts, strict=True):
            parameter.grad = part.view(parameter.shape)
        return losses
