"""The weights as the package reads them: plain half-precision arrays in an `.npz` file."""

from pathlib import Path

import numpy as np
import torch

from training.network import Restorer

SHIPPED = Path(__file__).resolve().parents[1] / "smre_gpu" / "priors" / "learned" / "weights.npz"


def export(model: Restorer, path: Path) -> None:
    arrays = {name: values.half().numpy() for name, values in model.state_dict().items()}
    np.savez_compressed(path, allow_pickle=False, **arrays)


def load(path: Path = SHIPPED) -> Restorer:
    model = Restorer()
    model.load_state_dict(read(path))
    return model


def read(path: Path) -> dict[str, torch.Tensor]:
    with np.load(path) as arrays:
        return {name: torch.from_numpy(arrays[name]) for name in arrays}
