"""`deconvolve` and `denoise`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import DTypeLike

from smre_gpu.backend.arrays import Array, is_on_gpu
from smre_gpu.backend.devices import like_input, select_backend
from smre_gpu.calibration.scan.alignment import find_alignment
from smre_gpu.calibration.width import PsfSearch
from smre_gpu.errors import InputError
from smre_gpu.model.regularizers import Regularizer
from smre_gpu.model.settings import Estimate, Settings, SolverName
from smre_gpu.operators.convolution import Boundary
from smre_gpu.progress import Listener, listening, portion
from smre_gpu.psf.given import checked_psf
from smre_gpu.restore.planning import Plan, make_plan, planning_share, read_piece, restore_piece
from smre_gpu.restore.result import Result, merge
from smre_gpu.restore.series import usable_memory
from smre_gpu.solvers.driver import Callback
from smre_gpu.statistics.noise import Noise
from smre_gpu.tiling.layout import checked_image
from smre_gpu.tiling.plan import parse_memory


def deconvolve(
    image: Array,
    psf: Array = "auto",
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
    correct: str | Sequence[str] = (),
    progress: Listener | None = None,
) -> Result:
    """Restore a blurred, noisy image so that it explains the data in every window at every scale.

    Args:
        image: 1D, 2D or 3D, NumPy or CuPy. NaN and infinite pixels count as not measured.
        psf: The blur, with its centre at index `n // 2`; it is normalised to sum 1. With fewer axes
            than `image`, planes are restored separately. `"auto"` estimates it from the image.
        estimate: `"sharp"`, the best picture that passes the test, or `"conservative"`, the
            plainest one.
        regularizer: `"learned"` (the default for sharp), `"quadratic"` (for conservative),
            `"steered"`, `"curvature"`, `"hessian"`, `"tv"`, `"huber"`, `"l2"`, or an object such
            as `Huber(2)`.
        strength: How much the sharp estimate is smoothed; chosen from the data by default.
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
        correct: Faults of the scan to undo: `"lines"`, `"drift"` and `"bleaching"`. They are
            detected and named in `notes` either way.
        progress: Called with the share of the work that is done; an exception in it ends the run.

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
    settings = Settings.from_keywords(
        estimate=estimate,
        regularizer=regularizer,
        strength=strength,
        noise=noise,
        background=background,
        confidence=confidence,
        windows=windows,
        threshold=threshold,
        nonnegative=nonnegative,
        boundary=boundary,
        spacing=spacing,
        solver=solver,
        device=device,
        dtype=dtype,
        tol=tol,
        max_iter=max_iter,
        correct=correct,
    )
    blur, notes = (PsfSearch(), []) if isinstance(psf, str) and psf == "auto" else checked_psf(psf)
    return _restore(image, blur, notes, settings, memory, callback, progress)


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
    correct: str | Sequence[str] = (),
    progress: Listener | None = None,
) -> Result:
    """`deconvolve` with no blur.

    >>> counts = np.random.default_rng(0).poisson(20, (64, 64))
    >>> float(denoise(counts, estimate="conservative").image.std().round(3))
    0.0
    """
    settings = Settings.from_keywords(
        estimate=estimate,
        regularizer=regularizer,
        strength=strength,
        noise=noise,
        background=background,
        confidence=confidence,
        windows=windows,
        threshold=threshold,
        nonnegative=nonnegative,
        boundary=boundary,
        spacing=spacing,
        solver=solver,
        device=device,
        dtype=dtype,
        tol=tol,
        max_iter=max_iter,
        correct=correct,
    )
    return _restore(image, None, [], settings, memory, callback, progress)


def _restore(
    image: Array,
    blur: Array | PsfSearch | None,
    notes: list[str],
    settings: Settings,
    memory: int | str | None,
    callback: Callback | None,
    progress: Listener | None,
) -> Result:
    """`make_plan` calibrates and cuts; `restore_piece` proposes, constrains and judges."""
    for name, function in (("callback", callback), ("progress", progress)):
        if function is not None and not callable(function):
            raise InputError(f"{name} must be callable, not {function!r}")
    budget = usable_memory(select_backend("cpu")) if memory is None else parse_memory(memory)
    backend = select_backend(settings.device, like=image)
    if is_on_gpu(image):
        settings = replace(settings, device=backend.name)
    values = checked_image(image)
    share = planning_share(values.shape, 1, blur, settings)
    with listening(progress):
        with portion(0, share):
            alignment = find_alignment([values], settings.correct)
            plan = make_plan([values], blur, alignment, values.ndim == 3, settings, budget)
        with portion(share, 1):
            result = _assembled(values, plan.noting(*notes), callback)
    return _beside(image, result)


def _beside(image: Array, result: Result) -> Result:
    """With its arrays on the device that holds the image."""
    try:
        return replace(
            result, image=like_input(result.image, image), fitted=like_input(result.fitted, image)
        )
    except MemoryError:
        return replace(
            result,
            notes=(*result.notes, "the GPU has no room for the result, so it is a NumPy array"),
        )


def _assembled(values: Array, plan: Plan, callback: Callback | None) -> Result:
    image, fitted = (np.empty(values.shape, plan.calibration.settings.dtype) for _ in range(2))
    parts, count = [], len(plan.pieces)
    for k, piece in enumerate(plan.pieces):
        with portion(k / count, (k + 1) / count):
            results = restore_piece(read_piece([values], plan, piece), plan, piece, callback)
        for number, result in zip(piece.images, results, strict=True):
            _, box = plan.place(number, piece)
            image[box], fitted[box] = (
                a.reshape(image[box].shape) for a in (result.image, result.fitted)
            )
            parts.append(replace(result, image=None, fitted=None))
    return merge(parts, image, fitted)
