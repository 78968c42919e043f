"""The weights as the package reads them: plain half-precision arrays in an `.npz` file."""

import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
import torch

from training.network import Restorer
from training.origin import Origin

SHIPPED = Path(__file__).resolve().parents[1] / "smre_gpu" / "priors" / "learned" / "weights.npz"


def export(model: Restorer, origin: Origin, path: Path) -> None:
    arrays = {name: values.half().numpy() for name, values in model.state_dict().items()}
    text = np.array(json.dumps(asdict(origin)))
    partial = path.with_suffix(".part.npz")
    np.savez_compressed(partial, allow_pickle=False, origin=text, **arrays)
    partial.replace(path)


def load(path: Path = SHIPPED) -> Restorer:
    model = Restorer()
    model.load_state_dict(read(path))
    return model


def read(path: Path) -> dict[str, torch.Tensor]:
    with np.load(path) as arrays:
        return {name: torch.from_numpy(arrays[name]) for name in arrays if name != "origin"}


def origin_of(path: Path) -> Origin | None:
    with np.load(path) as arrays:
        return Origin(**json.loads(arrays["origin"].item())) if "origin" in arrays else None
