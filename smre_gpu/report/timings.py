"""Timing the devices of this machine."""

import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from smre_gpu.backend.arrays import Array
from smre_gpu.backend.base import Backend
from smre_gpu.backend.examples import Examples
from smre_gpu.backend.stencil import Stencil
from smre_gpu.model.observation import Observation
from smre_gpu.model.penalised import Model
from smre_gpu.model.scales import measure_scales
from smre_gpu.model.settings import Settings
from smre_gpu.psf import from_fwhm
from smre_gpu.restore.api import deconvolve
from smre_gpu.simulate import simulate

Work = Callable[[], object]

_WHOLE_RUN = "whole default run"


@dataclass(frozen=True)
class Timing:
    name: str
    size: int
    seconds: dict[str, float]
    """By device."""


def time_devices(backends: Sequence[Backend], sizes: Sequence[int]) -> Iterator[Timing]:
    psf = from_fwhm(3.5)
    for size in sizes:
        image = simulate("filaments", (size, size), psf).raw.astype(np.float32)
        for name, prepare in _workloads(image, psf).items():
            seconds = {}
            for backend in backends:
                with backend.activated():
                    seconds[backend.name] = _median_seconds(
                        prepare(backend), backend, name == _WHOLE_RUN
                    )
            yield Timing(name, size, seconds)


def plot_timings(rows: Sequence[Timing]) -> Figure:
    names = [name for name in dict.fromkeys(row.name for row in rows) if " " in name]
    figure = Figure((3.2 * len(names), 3.2), layout="constrained")
    for panel, name in zip(figure.subplots(1, len(names)), names, strict=True):
        own = [row for row in rows if row.name == name]
        for device in own[0].seconds:
            panel.loglog(
                [row.size for row in own], [row.seconds[device] for row in own], "o-", label=device
            )
        panel.set(title=name, xlabel="image side (pixels)", ylabel="seconds")
        panel.legend(frameon=False)
    return figure


def _workloads(image: Array, psf: Array) -> dict[str, Callable[[Backend], Work]]:
    examples = Examples((1, 1, *image.shape), np.float32)
    hessian = Stencil(2, 2, (1.0, 1.0, 1.0), (1, *image.shape))
    kernels = [
        *examples.pointwise(),
        *examples.windows(image.size // 50),
        *examples.stencils(hessian),
    ]
    # The first variant of each kernel is the one that a default run uses.
    chosen = {e.kernel: e for e in reversed(kernels)}

    def kernel(name: str, backend: Backend) -> Work:
        return partial(getattr(backend.kernels, name), *chosen[name].on(backend.xp))

    def transforms(backend: Backend) -> Work:
        values = backend.asarray(image)
        return lambda: backend.irfft(backend.rfft(values, 2), image.shape)

    def iteration(solver: str, backend: Backend) -> Work:
        scales = measure_scales(image[None], 0.0, True, 1.0)
        settings = Settings.from_keywords(solver=solver, regularizer="steered")
        model = Model(Observation(backend.asarray(image[None]), 0.0, True), scales, psf, settings)
        return model.solver(0.1, None).step

    return {name: partial(kernel, name) for name in sorted(chosen)} | {
        "FFT and inverse": transforms,
        "ADMM iteration": partial(iteration, "admm"),
        "PAPC iteration": partial(iteration, "papc"),
        _WHOLE_RUN: lambda backend: partial(deconvolve, image, psf, device=backend.name),
    }


def _median_seconds(work: Work, backend: Backend, slow: bool) -> float:
    """After a warm-up. Calls are timed in bursts, so that a GPU's queue stays full."""
    work()
    burst, times = 1 if slow else 5, []
    for _ in range(1 if slow else 3):
        backend.synchronize()
        started = time.perf_counter()
        for _ in range(burst):
            work()
        backend.synchronize()
        times.append((time.perf_counter() - started) / burst)
    return statistics.median(times)
