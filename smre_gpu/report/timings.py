"""Timing the devices of this machine."""

import math
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from smre_gpu.backend.base import Backend
from smre_gpu.backend.examples import Examples
from smre_gpu.backend.stencil import Stencil
from smre_gpu.core.arrays import Array, Shape, norm, to_host
from smre_gpu.core.errors import DeviceError
from smre_gpu.core.options import Options
from smre_gpu.core.psfs import MeasuredPsf
from smre_gpu.core.recording import Recording
from smre_gpu.physics.model import ImagingModel
from smre_gpu.physics.observation import Observation
from smre_gpu.pipeline.deconvolve import run
from smre_gpu.priors.classical.penalised import Penalised
from smre_gpu.priors.scales import measure_scales
from smre_gpu.psf import from_fwhm
from smre_gpu.simulate import simulate
from smre_gpu.solvers.convolution import Convolution, Grid

Work = Callable[[], object]

WHOLE_RUN, LUCY = "whole default run", "Richardson-Lucy, 50"
_LUCY_ITERATIONS = 50
_WARM_UP_SIDE, _PATTERN_SIDE, _NOISE_SIDE = 64, 256, 1024
_ENOUGH_SECONDS, _MOST_REPEATS = 0.5, 15
"""Quick work is repeated until it has taken this long, or this often."""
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
        list(_whole_runs(0, *exposed(small), backends))  # They compile the kernels.
    durations: dict[Shape, float] = {}
    pace = 0.0
    for size, shape in cases:
        started = time.monotonic()
        if durations and started + pace * math.prod(shape) > deadline:
            continue
        yield from _whole_runs(size, *exposed(shape), backends)
        durations[shape] = time.monotonic() - started
        pace = durations[shape] / math.prod(shape)
    for shape in (shape for shape in durations if kernels and len(shape) == 2):
        for name, prepare in _parts(*exposed(shape)).items():
            if time.monotonic() + _KERNELS_PER_RUN * durations[shape] > deadline:
                return
            yield Timing(name, shape[0], shape, _timed(prepare, backends, True)[0])


def exposed(shape: Shape) -> tuple[Array, Array]:
    """The counts and their PSF."""
    psf = from_fwhm((2, 3.5, 3.5)[-len(shape) :])
    part = *shape[:-2], _PATTERN_SIDE, _PATTERN_SIDE
    # Blurred round the edges, or its repeats would meet in seams that no microscope can record.
    pattern = ImagingModel.of(psf, part, boundary="periodic").expected(
        simulate("filaments", part, psf).truth
    )
    # The noise repeats too, since a large stack would take longer to draw than to restore.
    drawn = tuple(min(n, _NOISE_SIDE) for n in shape)
    counts: Array = np.random.default_rng(0).poisson(_repeated(np.maximum(pattern, 0), drawn))
    return _repeated(counts.astype(np.uint16), shape), psf


def _repeated(pattern: Array, shape: Shape) -> Array:
    repeats = [-(-n // k) for n, k in zip(shape, pattern.shape, strict=True)]
    return np.ascontiguousarray(np.tile(pattern, repeats)[tuple(map(slice, shape))])


def _whole_runs(
    size: int, image: Array, psf: Array, backends: Sequence[Backend]
) -> Iterator[Timing]:
    options = Options(psf=(MeasuredPsf(psf),))
    yield compared(WHOLE_RUN, size, partial(restored, image, options), backends)
    yield compared(LUCY, size, partial(richardson_lucy, image, psf), backends)


def compared(
    name: str, size: int, restore: Callable[[Backend], Array], backends: Sequence[Backend]
) -> Timing:
    """The time that an image takes on each device, and how far the others are from the first."""
    seconds, (first, *others) = _timed(lambda backend: partial(restore, backend), backends, False)
    apart = [norm(own - first) / norm(first) for own in others]
    return Timing(name, size, first.shape, seconds, max(apart, default=None))


def _timed(
    prepare: Callable[[Backend], Work], backends: Sequence[Backend], brief: bool
) -> tuple[dict[str, float], list[Array]]:
    """The seconds on each device, and what the work gave there."""
    seconds, values = {}, []
    for backend in backends:
        with backend.activated():
            seconds[backend.name], value = median_seconds(prepare(backend), backend, brief)
        values.append(value)
    return seconds, values


def restored(image: Array, options: Options, backend: Backend) -> Array:
    recording = Recording("", image, "ZYX"[-image.ndim :])
    result = run(recording, replace(options, device=backend.name))
    if result.device != backend.name:
        raise DeviceError(f"{backend.name} has too little memory for this; give smaller `sizes`")
    return result.image


def richardson_lucy(image: Array, psf: Array, backend: Backend) -> Array:
    """Richardson-Lucy with this package's own convolution. It takes and gives host arrays."""
    # Half of the PSF's size keeps the light of one edge from reaching the other.
    grid, xp = Grid(image.shape, tuple(k // 2 + 1 for k in psf.shape), "open"), backend.xp
    blur, data = Convolution(psf, grid.shape), grid.extend(backend.asarray(image).astype("f4"))
    ratio = _ratio if xp is np else _fused_ratio(xp)
    x = xp.ones_like(data)
    for _ in range(_LUCY_ITERATIONS):
        x *= blur.adjoint(ratio(data, blur.apply(x)))
    return to_host(grid.crop(x))


def _ratio(data: Array, fitted: Array) -> Array:
    return np.divide(data, np.maximum(fitted, 1e-6, out=fitted), out=fitted)


@cache
def _fused_ratio(cupy: Any) -> Any:
    return cupy.ElementwiseKernel("T data, T fitted", "T out", "out = data / max(fitted, T(1e-6))")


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


def _parts(counts: Array, psf: Array) -> dict[str, Callable[[Backend], Work]]:
    image = counts.astype(np.float32)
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
        options = Options.of(solver=solver, regularizer="steered")
        observed = Observation(backend.asarray(image[None]), ImagingModel.of(psf, image.shape))
        return Penalised(observed, scales, options).solver(0.1, None).step

    return {name: partial(kernel, name) for name in sorted(chosen)} | {
        "FFT and inverse": transforms,
        "ADMM iteration": partial(iteration, "admm"),
        "PAPC iteration": partial(iteration, "papc"),
    }


def median_seconds(work: Work, backend: Backend, brief: bool) -> tuple[float, Array]:
    """Brief calls are timed in bursts, so that a GPU's queue stays full."""
    if brief or backend.name != "cpu":  # A GPU plans its FFTs for each size.
        work()
    burst, times = 5 if brief else 1, list[float]()
    while burst * sum(times) < _ENOUGH_SECONDS and burst * len(times) < _MOST_REPEATS:
        backend.synchronize()
        started = time.perf_counter()
        for _ in range(burst):
            value = None  # A large result would otherwise be held twice.
            value = work()
        backend.synchronize()
        times.append((time.perf_counter() - started) / burst)
    return statistics.median(times), value
