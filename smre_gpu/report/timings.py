"""Timing the devices of this machine."""

import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from smre_gpu.arrays import Array, to_host
from smre_gpu.backend.base import Backend
from smre_gpu.backend.examples import Examples
from smre_gpu.backend.stencil import Stencil
from smre_gpu.model.blurs import MeasuredBlur
from smre_gpu.model.recording import Recording
from smre_gpu.model.request import Request
from smre_gpu.operators.convolution import Convolution, Grid
from smre_gpu.priors.classical.penalised import Model
from smre_gpu.priors.observation import Observation
from smre_gpu.priors.scales import measure_scales
from smre_gpu.psf import from_fwhm
from smre_gpu.restore.run import run
from smre_gpu.simulate import simulate

Work = Callable[[], object]

WHOLE_RUN, LUCY = "whole default run", "Richardson-Lucy, 50"
_LUCY_ITERATIONS = 50
_WARM_UP_SIDE = 64
_KERNELS_PER_RUN = 0.3
"""To set up and time a kernel takes under this share of the time of both whole runs."""


@dataclass(frozen=True)
class Timing:
    name: str
    size: int
    seconds: dict[str, float]
    """The time that it took on each device."""


def time_devices(
    backends: Sequence[Backend], sizes: Sequence[int], seconds: float
) -> Iterator[Timing]:
    """Whole runs first, then their parts. What would not end within `seconds` is left out."""
    psf, deadline = from_fwhm(3.5), time.monotonic() + seconds
    specimen = simulate("filaments", (256, 256), psf).truth
    # Blurred round the edges, or its repeats would meet in seams that no microscope can record.
    pattern = Convolution(psf, specimen.shape).apply(specimen)
    images: dict[int, Array] = {}
    durations, pace = {}, 0.0
    for size in sorted({_WARM_UP_SIDE, *sizes}, key=lambda size: (size != _WARM_UP_SIDE, size)):
        started = time.monotonic()
        if images and started + pace * size**2 > deadline:
            break
        expected = np.tile(pattern, (-(-size // 256),) * 2)[:size, :size]
        image = np.random.default_rng(0).poisson(expected).astype(np.float32)
        rows = [_timed(*run, size, backends, False) for run in _whole_runs(image, psf).items()]
        if size in sizes:
            yield from rows
            images[size], durations[size] = image, time.monotonic() - started
            pace = 0 if size == _WARM_UP_SIDE else durations[size] / size**2
    for size, image in images.items():
        if time.monotonic() + 3 * durations[size] > deadline:
            return
        for name, prepare in _parts(image, psf).items():
            if time.monotonic() + _KERNELS_PER_RUN * durations[size] > deadline:
                return
            yield _timed(name, prepare, size, backends, True)


def _timed(
    name: str,
    prepare: Callable[[Backend], Work],
    size: int,
    backends: Sequence[Backend],
    brief: bool,
) -> Timing:
    seconds = {}
    for backend in backends:
        with backend.activated():
            seconds[backend.name] = _median_seconds(prepare(backend), backend, brief)
    return Timing(name, size, seconds)


def _whole_runs(image: Array, psf: Array) -> dict[str, Callable[[Backend], Work]]:
    return {
        WHOLE_RUN: lambda backend: partial(_restored, image, psf, backend),
        LUCY: lambda backend: partial(richardson_lucy, image, psf, backend),
    }


def _restored(image: Array, psf: Array, backend: Backend) -> object:
    request = Request(psf=(MeasuredBlur(psf),), device=backend.name)
    return run(Recording("", image, "ZYX"[-image.ndim :]), request)


def richardson_lucy(image: Array, psf: Array, backend: Backend) -> Array:
    """Richardson-Lucy with this package's own convolution. It takes and gives host arrays."""
    grid, xp = Grid(image.shape, psf.shape, "open"), backend.xp
    blur, data = Convolution(psf, grid.shape), grid.extend(backend.asarray(image, np.float32))
    x = xp.full_like(data, image.mean())
    for _ in range(_LUCY_ITERATIONS):
        x *= blur.adjoint(data / xp.maximum(blur.apply(x), 1e-6))
    return to_host(grid.crop(x))


def plot_timings(rows: Sequence[Timing]) -> Figure:
    names = [name for name in dict.fromkeys(row.name for row in rows) if " " in name]
    figure = Figure((3.2 * len(names), 3.2), layout="constrained")
    for panel, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        own = [row for row in rows if row.name == name]
        for device in own[0].seconds:
            panel.loglog(
                [row.size for row in own], [row.seconds[device] for row in own], "o-", label=device
            )
        panel.set(title=name, xlabel="image side (pixels)", ylabel="seconds")
        panel.legend(frameon=False)
    return figure


def _parts(image: Array, psf: Array) -> dict[str, Callable[[Backend], Work]]:
    examples = Examples((1, 1, *image.shape), np.float32)
    hessian = Stencil(2, 2, (1.0, 1.0, 1.0), (1, *image.shape))
    kernels = [
        *examples.pointwise(),
        *examples.windows(image.size // 50),
        *examples.stencils(hessian),
    ]
    # The first variant of each kernel is the usual one.
    chosen = {e.kernel: e for e in reversed(kernels)}

    def kernel(name: str, backend: Backend) -> Work:
        return partial(getattr(backend.kernels, name), *chosen[name].on(backend.xp))

    def transforms(backend: Backend) -> Work:
        values = backend.asarray(image)
        return lambda: backend.irfft(backend.rfft(values, 2), image.shape)

    def iteration(solver: str, backend: Backend) -> Work:
        scales = measure_scales(image[None], 0.0, True, 1.0)
        settings = Request.from_keywords(solver=solver, regularizer="steered")
        model = Model(Observation(backend.asarray(image[None]), 0.0, True), scales, psf, settings)
        return model.solver(0.1, None).step

    return {name: partial(kernel, name) for name in sorted(chosen)} | {
        "FFT and inverse": transforms,
        "ADMM iteration": partial(iteration, "admm"),
        "PAPC iteration": partial(iteration, "papc"),
    }


def _median_seconds(work: Work, backend: Backend, brief: bool) -> float:
    """Brief calls are timed in bursts, so that a GPU's queue stays full."""
    if brief or backend.name != "cpu":  # A GPU plans its FFTs for each size.
        work()
    burst, times = 5 if brief else 1, []
    for _ in range(3 if brief else 1):
        backend.synchronize()
        started = time.perf_counter()
        for _ in range(burst):
            work()
        backend.synchronize()
        times.append((time.perf_counter() - started) / burst)
    return statistics.median(times)
