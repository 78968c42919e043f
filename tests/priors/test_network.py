"""The network that runs, against its definition in PyTorch."""

from importlib.util import find_spec

import numpy as np
import pytest

from smre_gpu.backend.cpu import stages
from smre_gpu.backend.cpu.sweeps import plan_sweep
from smre_gpu.backend.devices import select_backend
from smre_gpu.backend.network import NetworkKernels
from smre_gpu.backend.pixels import wrapped_kernel
from smre_gpu.core.arrays import to_host
from smre_gpu.priors.learned.network import Exposure, Optics, infer
from smre_gpu.priors.learned.weights import STAGES, stage_for, wiring
from smre_gpu.psf import from_fwhm
from smre_gpu.simulate import simulate
from smre_gpu.solvers.convolution import Convolution
from tests.support import distance, require


def exposed(shape, peak):
    """The light, with holes, and its PSF."""
    rng = np.random.default_rng(2)
    psf = from_fwhm((1.3, 2.6, 3.1), profile="gaussian")
    psf = psf if shape[0] > 1 else psf.sum(axis=0, keepdims=True)
    expected = simulate("mixed", (8, *shape[1:]), from_fwhm((1, 3, 3)), peak=peak, seed=1).expected
    light = rng.poisson(expected[None, : shape[0]] + 2) - 2
    return np.where(rng.random(light.shape) > 0.05, light, np.nan).astype("f4"), psf


def inferred(backend, light, psf, shot, floor):
    optics = Optics(Convolution(psf, light.shape[1:]), backend)
    return to_host(infer(Exposure(backend.asarray(light), shot, floor), optics))


def distance_to_pytorch(backend, shape, poisson, peak):
    require(find_spec("torch"), "PyTorch, which comes with the extra `training`")
    import torch

    from training.export import load
    from training.network import Exposure as Seen

    (light, psf), noise = exposed(shape, peak), (1.0, 2.0) if poisson else (0.0, 9.0)
    arrays = np.nan_to_num(light), ~np.isnan(light), *noise, wrapped_kernel(psf, shape, "f4")[None]
    with torch.no_grad():
        wanted = load()(Seen(*(torch.tensor(np.array(a, "f4", ndmin=4)) for a in arrays))).numpy()
    return distance(inferred(backend, light, psf, *noise), wanted)


@pytest.mark.parametrize("poisson", [True, False])
@pytest.mark.parametrize("shape", [(1, 48, 56), (8, 24, 32), (1, 320, 328)])
@pytest.mark.parametrize("peak", [20, 2000])
def test_cpu_matches_pytorch(shape, poisson, peak):
    assert distance_to_pytorch(select_backend("cpu"), shape, poisson, peak) < 1e-4


@pytest.mark.parametrize("unit", [1e-3, 1e4])
def test_the_unit_of_light_does_not_matter(unit):
    cpu, (light, psf) = select_backend("cpu"), exposed((1, 48, 56), 300)
    scaled = inferred(cpu, light * np.float32(unit), psf, unit, 2 * unit**2)
    assert distance(scaled / unit, inferred(cpu, light, psf, 1.0, 2.0)) < 1e-4


def sweep_error(shape):
    rng = np.random.default_rng(3)
    x, around, spread, shot = rng.lognormal(size=(4, *shape)).astype("f4")
    images = x, *rng.normal(size=(2, *shape)).astype("f4"), around, spread, shot, 0.3
    setting = rng.normal(size=(*shape[:2], shape[2] // 4, shape[3] // 4, 4)).astype("f4")
    description = rng.uniform(-1, 1, 24).astype("f4")
    found, wanted = (
        kernels.improved(
            stage_for(kernels, STAGES[1], shape[1] > 1, description), setting, images, (0.5, 2), 1
        )
        for kernels in (select_backend("cpu").network, NetworkKernels(np))
    )
    return np.abs(found - wanted).max() / wanted.max()


@pytest.mark.parametrize("step", [None, 1, 30_000])
@pytest.mark.parametrize(
    "shape", [(1, 1, 8, 8), (2, 3, 24, 16), (1, 2, 40, 104), (1, 1, 408, 344), (1, 5, 136, 200)]
)
def test_a_sweep_in_steps_of_any_size_gives_the_whole_stage(
    monkeypatch, three_threads, shape, step
):
    monkeypatch.setattr(stages, "_goes_whole", lambda _: step is None)
    for name in ("_OWN_STEP", "_SHARED_STEP"):
        monkeypatch.setattr(stages, name, step or 1)
    assert sweep_error(shape) < 1e-4


def test_the_rings_of_a_sweep_do_not_grow_with_the_height():
    low, high = (plan_sweep(wiring(True), (9, n, 256), (0, n), 4).room for n in (256, 4096))
    assert low == high


@pytest.mark.parametrize("shape", [(1, 64, 64), (9, 32, 2048), (12, 512, 512), (1, 2048, 1024)])
def test_the_memory_plan_covers_the_rings(shape):
    whole = stages._goes_whole(shape)
    sweep = plan_sweep(wiring(shape[0] > 1), shape, (0, shape[1]), None if whole else 4)
    assert 0.2 < 4 * sweep.room / stages.ring_bytes(shape) <= 1
