"""`deconvolve` and `denoise`."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import DTypeLike

from smre_gpu.backend.devices import backend_of, like_input, select_backend, worthwhile_device
from smre_gpu.core import defaults
from smre_gpu.core.arrays import Array, is_on_gpu, to_host
from smre_gpu.core.errors import InputError
from smre_gpu.core.noise import Noise
from smre_gpu.core.notes import Note
from smre_gpu.core.progress import Listener, listening
from smre_gpu.core.recording import Recording
from smre_gpu.core.regularizers import Regularizer
from smre_gpu.core.settings import Boundary, Estimate, SolverName
from smre_gpu.io.microscope import Microscope
from smre_gpu.pipeline.arguments import understood
from smre_gpu.pipeline.plan import effort, workload
from smre_gpu.pipeline.result import Result
from smre_gpu.pipeline.run import run
from smre_gpu.solvers.driver import Callback

_DTYPE = np.dtype(defaults.DTYPE).type


def deconvolve(
    image: Array | Recording,
    psf: Array = "auto",
    *,
    estimate: Estimate = defaults.ESTIMATE,
    regularizer: str | Regularizer | None = None,
    smoothing: float = defaults.SMOOTHING,
    strength: float | None = None,
    noise: Noise | Literal["auto", "poisson", "gaussian"] = defaults.NOISE,
    background: Array = defaults.BACKGROUND,
    confidence: float = defaults.CONFIDENCE,
    windows: Sequence[int] | None = None,
    threshold: float | Sequence[float] | None = None,
    nonnegative: bool = defaults.NONNEGATIVE,
    boundary: Boundary = defaults.BOUNDARY,
    spacing: Sequence[float] | None = None,
    solver: SolverName = defaults.SOLVER,
    device: str = defaults.DEVICE,
    dtype: DTypeLike = _DTYPE,
    tol: float = defaults.TOL,
    max_iter: int | None = None,
    callback: Callback | None = None,
    memory: int | str | None = None,
    correct: str | Sequence[str] = (),
    progress: Listener | None = None,
    axes: str | None = None,
    pixel_size: str | None = None,
    channel: int | Sequence[int] | None = None,
    crop: str | Mapping[str, slice] | None = None,
    time: str | int | slice | Sequence[int] | None = None,
    fwhm: str | float | Sequence[Any] | None = None,
    profile: str = defaults.PROFILE,
    across_time: bool = False,
    microscope: Microscope | str | os.PathLike[str] | None = None,
) -> Result:
    """Restore a blurred, noisy image so that it explains the data in every window at every scale.

    Args:
        image: A NumPy or CuPy array, a `Recording` from `read`, or the path of a file with one
            image. The last two bring their axes and voxel size. NaN and infinite pixels count as
            not measured.
        psf: The blur, with its centre at index `n // 2`; it is normalised to sum 1. With fewer axes
            than `image`, planes are restored separately. `"auto"` estimates it from the image.
            A path is read as `--psf` reads it.
        estimate: `"sharp"`, the best picture that passes the test, or `"conservative"`, the
            plainest one.
        regularizer: `"learned"` (the default for sharp), `"quadratic"` (for conservative),
            `"steered"`, `"curvature"`, `"hessian"`, `"tv"`, `"huber"`, `"l2"`, or an object such
            as `Huber(2)`.
        smoothing: A factor on the default's smoothing. Under 1 keeps more faint detail and noise.
        strength: The weight of the smoothing itself, in place of the one chosen from the data.
        noise: `"auto"`, `Poisson(gain, offset)` or `Gaussian(sigma)`.
        background: In the image's units: a number, an array, or `"auto"` to estimate an even one.
        confidence: The chance that the truth meets all windows at once.
        windows: Side lengths of the windows.
        threshold: In sigmas, one value or one per side, in place of `confidence`.
        nonnegative: Whether the specimen must be at least zero.
        boundary: `"open"`: the specimen goes on past the frame. `"periodic"`: it wraps around.
        spacing: The voxel size along each axis, in any one unit.
        solver: `"admm"` or `"papc"`.
        device: `"auto"`, `"cpu"`, `"cuda"` or `"cuda:N"`.
        dtype: float32 or float64.
        tol: Stop when the error estimate and the violation are both below it.
        max_iter: Stop here at the latest; by default, far beyond what `tol` should need.
        callback: Called with a `Progress` at each check; returning `True` stops the run.
        memory: Working memory, as bytes or like `"2GB"`; by default, what is free. Larger images
            are restored in overlapping tiles.
        correct: Shifted lines and jitter between planes are undone unasked, unless this has
            `"none"`. `"drift"` and `"bleaching"` undo those too. All are named in `notes`.
        progress: Called with the share of the work that is done; an exception in it ends the run.
        axes: The image's axes in any order, such as `"TYX"` or `"YXC"`. Without them, an array
            is x, yx or zyx. With channels, `psf`, `fwhm` and `background` may be lists.
        pixel_size: Such as `"20nm"` or `"20nm,300nm"`, in place of the recording's.
        channel: Only this channel, or these, counted from 0.
        crop: Only this box, such as `"y=100:356,x=0:256"`.
        time: Only these time points, such as `"0:10"`.
        fwhm: The PSF's width, in place of `psf`: `"60nm"`, `"60nm,600nm"`, or numbers in pixels or
            in the unit of `spacing`.
        profile: The shape that goes with the width.
        across_time: In a movie, let neighbouring frames help where they show the same thing.
        microscope: A `Microscope` or its path, which gives the PSF and the noise unless they are
            stated too.

    Raises:
        InputError: The image, the PSF or a setting cannot be used.

    >>> from smre_gpu import psf, simulate
    >>> blur = psf.from_fwhm((3, 3))
    >>> result = deconvolve(simulate.simulate("filaments", (64, 64), blur).raw, blur)
    >>> result.image.shape, result.converged, result.consistent
    ((64, 64), True, True)
    """
    if psf is None:
        raise InputError("psf is None: leave it out to estimate the PSF; for no blur, use denoise")
    return _restore(**locals())


def denoise(
    image: Array | Recording,
    *,
    estimate: Estimate = defaults.ESTIMATE,
    regularizer: str | Regularizer | None = None,
    smoothing: float = defaults.SMOOTHING,
    strength: float | None = None,
    noise: Noise | Literal["auto", "poisson", "gaussian"] = defaults.NOISE,
    background: Array = defaults.BACKGROUND,
    confidence: float = defaults.CONFIDENCE,
    windows: Sequence[int] | None = None,
    threshold: float | Sequence[float] | None = None,
    nonnegative: bool = defaults.NONNEGATIVE,
    boundary: Boundary = defaults.BOUNDARY,
    spacing: Sequence[float] | None = None,
    solver: SolverName = defaults.SOLVER,
    device: str = defaults.DEVICE,
    dtype: DTypeLike = _DTYPE,
    tol: float = defaults.TOL,
    max_iter: int | None = None,
    callback: Callback | None = None,
    memory: int | str | None = None,
    correct: str | Sequence[str] = (),
    progress: Listener | None = None,
    axes: str | None = None,
    pixel_size: str | None = None,
    channel: int | Sequence[int] | None = None,
    crop: str | Mapping[str, slice] | None = None,
    time: str | int | slice | Sequence[int] | None = None,
    across_time: bool = False,
    microscope: Microscope | str | os.PathLike[str] | None = None,
) -> Result:
    """`deconvolve` with no blur.

    >>> counts = np.random.default_rng(0).poisson(20, (64, 64))
    >>> float(denoise(counts, estimate="conservative").image.std().round(3))
    0.0
    """
    return _restore(**locals())


def _restore(
    image: Array | Recording, callback: Callback | None, progress: Listener | None, **keywords: Any
) -> Result:
    for name, function in (("callback", callback), ("progress", progress)):
        if function is not None and not callable(function):
            raise InputError(f"{name} must be callable, not {function!r}")
    recording, request = understood(image, stays_on_gpu=True, **keywords)
    pixels = image.image if isinstance(image, Recording) else image
    if is_on_gpu(pixels):
        device = select_backend(request.device, like=pixels).name
    else:
        device = worthwhile_device(request.device, effort(workload(recording, request)[1], request))
        select_backend(device)  # A device that cannot be used is refused before any work.

    def restore(values: Array) -> Result:
        given = replace(recording, image=values)
        return Result.of(run(given, request, callback=callback, device=device))

    with listening(progress):
        if not is_on_gpu(pixels):
            return restore(recording.image)
        if (home := backend_of(pixels)).name == device:
            with suppress(MemoryError), home.activated():
                # The result keeps a copy, since the caller may put the next frame into its array.
                return _beside(pixels, restore(home.lasting(pixels)))
        return _beside(pixels, restore(to_host(pixels)))


def _beside(image: Array, result: Result) -> Result:
    """The result with its arrays on the device that holds the image."""
    try:
        return replace(
            result, image=like_input(result.image, image), fitted=like_input(result.fitted, image)
        )
    except MemoryError:
        note = Note("gpu memory", "the GPU has no room for the result, so it is a NumPy array")
        on_host = replace(result, image=to_host(result.image), fitted=to_host(result.fitted))
        return on_host.noted(note)
