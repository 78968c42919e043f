"""What a few seeded scenes and steps of training give. Run it to store today's figures."""

import json
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from tests.support import ROOT
from training.recipe import RECIPE, Batching

STORED = ROOT / "tests" / "stored" / "training.json"
PLANES, STACKS = Batching((1, 64, 64), 8, 60), Batching((12, 32, 32), 3, 16)


def sizes(arrays):
    """Each is weighted along its length, so that a change of order shows too."""
    rows = [np.abs(np.nan_to_num(np.asarray(array, float))).ravel() ** 0.5 for array in arrays]
    return [float(np.mean(row * np.linspace(1, 2, row.size))) for row in rows]


def _prior_batch(batching, step):
    from training.batches import Task, batch_of

    return batch_of(Task(replace(RECIPE[-1], lanes=((batching,),)), (0, 0), step, 0), "cpu")


def _reader_phase():
    from training.reader.recipe import RECIPE

    return replace(RECIPE[1], steps=3, planes=10, stacks=2, layers=(30, 8))


def prior_scenes(folder):
    batches = [_prior_batch(batching, step) for batching in (PLANES, STACKS) for step in range(12)]
    return [size for batch in batches for size in sizes([*batch.exposure, *batch[1:]])]


def reader_scenes(folder):
    from training.reader.trainer import batch

    batches = [batch(_reader_phase(), (0, 0), step) for step in range(6)]
    return [size for shown, answers in batches for size in sizes([*shown, *answers])]


def prior_gradients(folder):
    """The loss of the shipped network, and the length of its gradient."""
    import torch

    from training.export import load
    from training.losses import loss

    model, found = load(), []
    for batch in (_prior_batch(kind, step) for kind in (PLANES, STACKS) for step in range(2)):
        value = loss(model(batch.exposure), batch, RECIPE[-1].weights)
        parts = torch.autograd.grad(value, list(model.parameters()), materialize_grads=True)
        found += value.item(), torch.cat([part.flatten() for part in parts]).norm().item()
    return found


def _learnt(before, after):
    """How far the matrices have moved, in eight groups."""
    moves = [(after[k].float() - before[k].float()).norm().item() for k in after if "matrix" in k]
    return [float(np.linalg.norm(group)) for group in np.array_split(moves, 8)]


def prior_steps(folder):
    from training.export import read
    from training.trainer import Trainer

    phase = replace(RECIPE[-1], steps=3, rates=(0.1, 0.1), lanes=((PLANES, STACKS),))
    trainer = Trainer([phase], 0, folder)
    before = {name: values.clone() for name, values in trainer.model.state_dict().items()}
    return _learnt(before, read(trainer.run("cpu")))


def reader_steps(folder):
    import torch

    from training.export import read
    from training.reader.network import Reader
    from training.reader.trainer import train

    torch.manual_seed(0)
    before = Reader().state_dict()
    return _learnt(before, read(train([replace(_reader_phase(), rates=(0.1, 0.1))], 0, folder)))


if __name__ == "__main__":
    from training.origin import SAME_BEHAVIOUR

    figures = {"code": SAME_BEHAVIOUR}
    for part in (prior_scenes, reader_scenes, prior_gradients, prior_steps, reader_steps):
        with tempfile.TemporaryDirectory() as folder:
            figures[part.__name__] = [float(f"{value:.6g}") for value in part(Path(folder))]
    STORED.write_text(json.dumps(figures) + "\n")
