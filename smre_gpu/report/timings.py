"""Timing the devices of this machine."""

import math
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from smre_gpu.arrays import Array, Shape, to_host
from smre_gpu.backend.base import Backend
from smre_gpu.backend.examples import Examples
from smre_gpu.backend.stencil import Stencil
from smre_gpu.errors import DeviceError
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
_WARM_UP_SIDE, _PATTERN_SIDE = 64, 256
_KERNELS_PER_RUN = 0.3
"""To set up and time a kernel takes under this share of the time of both whole runs."""


@dataclass(frozen=True)
class Timing:
    name: str
    size: int
    shape: Shape
    seconds: dict[str, float]
    """The time that it took on each device."""
    difference: float | None = None
    """For a whole run on two devices, the distance of their images over the size of the first."""


def time_devices(
    backends: Sequence[Backend], sizes: Sequence[int], seconds: float, kernels: bool = False
) -> Iterator[Timing]:
    """A plane and a stack of the middle size, and then planes of the others.

    What would not end within `seconds` is left out.
    """
    deadline, middle = time.monotonic() + seconds, statistics.median_low(sizes)
    stack = max(middle // 32, 4), middle // 2, middle // 2
    cases = [(middle, (middle, middle)), (middle, stack)]
    cases += [(n, (n, n)) for n in sorted(set(sizes) - {middle})]
    for small in ((_WARM_UP_SIDE,) * 2, (4, _WARM_UP_SIDE, _WARM_UP_SIDE)):
        list(_whole_runs(0, *_exposed(small), backends))  # They compile the kernels.
    durations: dict[Shape, float] = {}
    pace = 0.0
    for size, shape in cases:
        started = time.monotonic()
        if durations and started + pace * math.prod(shape) > deadline:
            continue
        yield from _whole_runs(size, *_exposed(shape), backends)
        durations[shape] = time.monotonic() - started
        pace = durations[shape] / math.prod(shape)
    for shape in (shape for shape in durations if kernels and len(shape) == 2):
        for name, prepare in _parts(*_exposed(shape)).items():
            if time.monotonic() + _KERNELS_PER_RUN * durations[shape] > deadline:
                return
            yield Timing(name, shape[0], shape, _timed(prepare, backends, True)[0])


def _exposed(shape: Shape) -> tuple[Array, Array]:
    """The counts and their PSF."""
    psf = from_fwhm((2, 3.5, 3.5)[-len(shape) :])
    part = *shape[:-2], _PATTERN_SIDE, _PATTERN_SIDE
    # Blurred round the edges, or its repeats would meet in seams that no microscope can record.
    pattern = Convolution(psf, part).apply(simulate("filaments", part, psf).truth)
    expected = np.tile(pattern, (-(-shape[-1] // _PATTERN_SIDE),) * 2)[tuple(map(slice, shape))]
    return np.random.default_rng(0).poisson(np.maximum(expected, 0)).astype(np.float32), psf


def _whole_runs(
    size: int, image: Array, psf: Array, backends: Sequence[Backend]
) -> Iterator[Timing]:
    for name, restore in ((WHOLE_RUN, _restored), (LUCY, richardson_lucy)):

        def prepare(backend: Backend, restore: Any = restore) -> Work:
            return partial(restore, image, psf, backend)

        seconds, (first, *others) = _timed(prepare, backends, False)
        apart = [float(np.linalg.norm(own - first) / np.linalg.norm(first)) for own in others]
        yield Timing(name, size, image.shape, seconds, max(apart, default=None))


def _timed(
    prepare: Callable[[Backend], Work], backends: Sequence[Backend], brief: bool
) -> tuple[dict[str, float], list[Array]]:
    """The seconds on each device, and what the work gave there."""
    seconds, values = {}, []
    for backend in backends:
        with backend.activated():
            seconds[backend.name], value = _median_seconds(prepare(backend), backend, brief)
        values.append(value)
    return seconds, values


def _restored(image: Array, psf: Array, backend: Backend) -> Array:
    request = Request(psf=(MeasuredBlur(psf),), device=backend.name)
    result = run(Recording("", image, "ZYX"[-image.ndim :]), request).restoration()
    if result.device != backend.name:
        raise DeviceError(f"{backend.name} has too little memory for this; give smaller --sizes")
    return result.image


def richardson_lucy(image: Array, psf: Array, backend: Backend) -> Array:
    """Richardson-Lucy with this package's own convolution. It takes and gives host arrays."""
    grid, xp = Grid(image.shape, psf.shape, "open"), backend.xp
    blur, data = Convolution(psf, grid.shape), grid.extend(backend.asarray(image, np.float32))
    x = xp.full_like(data, image.mean())
    for _ in range(_LUCY_ITERATIONS):
        x *= blur.adjoint(data / xp.maximum(blur.apply(x), 1e-6))
    return to_host(grid.crop(x))


def plot_timings(rows: Sequence[Timing]) -> Figure:
    """A panel for each image, with a bar for each whole run."""
    whole = [row for row in rows if row.name in (WHOLE_RUN, LUCY)]
    shapes = list(dict.fromkeys(row.shape for row in whole))
    figure = Figure((7, 0.4 + 1.7 * len(shapes)), layout="constrained")
    for panel, shape in zip(figure.subplots(len(shapes), squeeze=False)[:, 0], shapes, strict=True):
        bars = [(r.name, *own) for r in whole if r.shape == shape for own in r.seconds.items()]
        drawn = panel.barh(
            [f"{name}, {device}" for name, device, _ in bars],
            [seconds for *_, seconds in bars],
            color=["#0072b2" if name == WHOLE_RUN else "0.65" for name, *_ in bars],
        )
        panel.bar_label(drawn, fmt="%.3g s", padding=3)
        panel.set(title=" x ".join(map(str, shape)), xticks=[])
        panel.margins(x=0.15)
        panel.invert_yaxis()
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


def _median_seconds(work: Work, backend: Backend, brief: bool) -> tuple[float, Array]:
    """Brief calls are timed in bursts, so that a GPU's queue stays full."""
    if brief or backend.name != "cpu":  # A GPU plans its FFTs for each size.
        work()
    burst, times = 5 if brief else 1, []
    for _ in range(3 if brief else 1):
        backend.synchronize()
        started = time.perf_counter()
        for _ in range(burst):
            value = work()
        backend.synchronize()
        times.append((time.perf_counter() - started) / burst)
    return statistics.median(times), value
