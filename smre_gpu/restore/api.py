"""`deconvolve` and `denoise`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import DTypeLike

from smre_gpu.backend.arrays import Array, is_on_gpu
from smre_gpu.backend.devices import like_input, select_backend
from smre_gpu.calibration.channel import calibrate
from smre_gpu.errors import InputError
from smre_gpu.model.regularizers import Regularizer
from smre_gpu.model.settings import Estimate, Settings, SolverName
from smre_gpu.operators.convolution import Boundary
from smre_gpu.restore.result import Result, merge, relocated
from smre_gpu.restore.series import restore_series
from smre_gpu.solvers.driver import Callback
from smre_gpu.statistics.noise import Noise
from smre_gpu.tiling.layout import Layout, checked_image
from smre_gpu.tiling.plan import parse_memory

PLANE_BY_PLANE = "the PSF has fewer axes than the image, so it was restored plane by plane"


def deconvolve(
    image: Array,
    psf: Array,
    *,
    estimate: Estimate = "sharp",
    regularizer: str | Regularizer | None = None,
    strength: float | None = None,
    noise: Noise | Literal["auto", "poisson", "gaussian"] = "auto",
    background: Array = 0,
    confidence: float = 0.9,
    windows: Sequence[int] | None = None,
    threshold: float | Sequence[float] | None = None,
    nonnegative: bool = True,
    boundary: Boundary = "open",
    spacing: Sequence[float] | None = None,
    solver: SolverName = "admm",
    device: str = "auto",
    dtype: DTypeLike = np.float32,
    tol: float = 1e-2,
    max_iter: int | None = None,
    callback: Callback | None = None,
    memory: int | str | None = None,
) -> Result:
    """Restore a blurred, noisy image so that it explains the data in every window at every scale.

    Args:
        image: 1D, 2D or 3D, NumPy or CuPy. NaN and infinite pixels count as not measured.
        psf: The blur, with its centre at index `n // 2`; it is normalised to sum 1. With fewer axes
            than `image`, planes are restored separately.
        estimate: `"sharp"`, the best picture that passes the test, or `"conservative"`, the
            plainest one.
        regularizer: `"steered"` (the default for sharp), `"quadratic"` (for conservative),
            `"curvature"`, `"hessian"`, `"tv"`, `"huber"`, `"l2"`, or an object such as `Huber(2)`.
        strength: The regulariser's weight in the sharp estimate; chosen from the data by default.
        noise: `"auto"`, `Poisson(gain, offset)` or `Gaussian(sigma)`.
        background: A known background in the image's units, as a number or an array.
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

    Raises:
        InputError: The image, the PSF or a setting cannot be used.

    >>> from smre_gpu import psf, simulate
    >>> blur = psf.from_fwhm((3, 3))
    >>> result = deconvolve(simulate.simulate("filaments", (64, 64), blur).raw, blur)
    >>> result.image.shape, result.converged, result.consistent
    ((64, 64), True, True)
    """
    if psf is None:
        raise InputError("deconvolve needs a PSF; for no blur, use denoise")
    return _restore(**locals())


def denoise(
    image: Array,
    *,
    estimate: Estimate = "sharp",
    regularizer: str | Regularizer | None = None,
    strength: float | None = None,
    noise: Noise | Literal["auto", "poisson", "gaussian"] = "auto",
    background: Array = 0,
    confidence: float = 0.9,
    windows: Sequence[int] | None = None,
    threshold: float | Sequence[float] | None = None,
    nonnegative: bool = True,
    boundary: Boundary = "open",
    spacing: Sequence[float] | None = None,
    solver: SolverName = "admm",
    device: str = "auto",
    dtype: DTypeLike = np.float32,
    tol: float = 1e-2,
    max_iter: int | None = None,
    callback: Callback | None = None,
    memory: int | str | None = None,
) -> Result:
    """`deconvolve` with no blur.

    >>> counts = np.random.default_rng(0).poisson(20, (64, 64))
    >>> float(denoise(counts, estimate="conservative").image.std().round(3))
    0.0
    """
    return _restore(psf=None, **locals())


def _restore(
    image: Array,
    psf: Array | None,
    callback: Callback | None,
    memory: int | str | None,
    **keywords: Any,
) -> Result:
    settings = Settings.from_keywords(**keywords)
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be callable, not {callback!r}")
    budget = None if memory is None else parse_memory(memory)
    backend = select_backend(settings.device, like=image)
    if is_on_gpu(image):
        settings = replace(settings, device=backend.name)
    values = checked_image(image)
    layout = Layout.of(values.shape, psf)
    images = layout.images(values)
    calibration = calibrate(images, layout.psf(psf, settings), layout.settings(settings))
    parts = restore_series(images, calibration, budget, callback)
    parts = [relocated(part, partial(layout.corner, k)) for k, part in enumerate(parts)]
    arrays = (
        like_input(np.stack(planes).reshape(values.shape), image)
        for planes in ([part.image for part in parts], [part.fitted for part in parts])
    )
    result = merge(parts, *arrays)
    return replace(result, notes=(PLANE_BY_PLANE, *result.notes)) if len(parts) > 1 else result
