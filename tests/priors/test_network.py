"""The network that runs, against its definition in PyTorch."""

from importlib.util import find_spec

import numpy as np
import pytest

from smre_gpu.arrays import to_host
from smre_gpu.backend.cpu import network as cpu_network
from smre_gpu.backend.devices import select_backend
from smre_gpu.operators.convolution import wrapped_kernel
from smre_gpu.priors.learned.network import Exposure, infer
from smre_gpu.priors.learned.optics import Optics
from smre_gpu.psf import from_fwhm
from smre_gpu.simulate import simulate
from tests.support import distance, require


def distance_to_pytorch(backend, shape, poisson, refinements=0):
    require(find_spec("torch"), "PyTorch, which comes with the extra `training`")
    import torch

    from training.export import load
    from training.network import Exposure as Seen

    rng = np.random.default_rng(2)
    psf = from_fwhm((1.3, 2.6, 3.1), profile="gaussian")
    psf = psf if shape[0] > 1 else psf.sum(axis=0, keepdims=True)
    expected = simulate("mixed", (8, *shape[1:]), from_fwhm((1, 3, 3)), peak=40, seed=1).expected
    measured = (rng.random((1, *shape)) > 0.05).astype("f4")
    light = (measured * (rng.poisson(expected[: shape[0]] + 2) - 2)).astype("f4")
    shot, floor = (1.0, 2.0) if poisson else (0.0, 1.0)
    arrays = light, measured, shot, floor, wrapped_kernel(psf, shape, np.float32)[None]
    with torch.no_grad():
        tensors = (torch.tensor(np.array(a, "f4", ndmin=4)) for a in arrays)
        wanted = load().eval()(Seen(*tensors), refinements).numpy()
    exposure = Exposure(backend.asarray(light), backend.asarray(measured), poisson, shot, floor)
    return distance(to_host(infer(exposure, Optics(psf, shape, backend), refinements)), wanted)


@pytest.mark.parametrize("poisson", [True, False])
@pytest.mark.parametrize("shape", [(1, 48, 56), (8, 24, 32)])
@pytest.mark.parametrize("refinements", [0, 2])
def test_cpu_matches_pytorch(shape, poisson, refinements):
    assert distance_to_pytorch(select_backend("cpu"), shape, poisson, refinements) < 1e-4


@pytest.mark.parametrize("pixels", [1, 1500, 2500])
def test_slabs_of_any_thickness_give_the_same_stack(monkeypatch, pixels):
    monkeypatch.setattr(cpu_network, "_SLAB_PIXELS", pixels)
    backend = select_backend("cpu")
    assert len(backend.network.slabs((1, 8, 24, 32))) > 1
    assert distance_to_pytorch(backend, (8, 24, 32), True, 2) < 1e-4
