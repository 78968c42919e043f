"""A whole restoration, from top to bottom.

`deconvolve` understands its arguments and calls `run`, as every other front end does. `run`
settles the crosstalk. For each channel it then calibrates an imaging model and chooses a prior
(`plan.py`), restores and tests each piece (`pieces.py`, `engine.py`), and assembles one `Result`.
"""

from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

from smre_gpu.backend.cuda.memory import holding_memory
from smre_gpu.backend.devices import backend_of, like_input, select_backend, worthwhile_device
from smre_gpu.calibration.channel import Channel
from smre_gpu.calibration.crosstalk.mixing import Mixing, settle_mixing
from smre_gpu.core import progress
from smre_gpu.core.arrays import Array, Box, Deferred, FromDevice, Store, is_on_gpu, to_host
from smre_gpu.core.errors import InputError
from smre_gpu.core.notes import Note
from smre_gpu.core.options import Options
from smre_gpu.core.progress import Listener, listening
from smre_gpu.core.recording import Opener, Recording
from smre_gpu.pipeline.arguments import taking, understood
from smre_gpu.pipeline.assembly import Assembly, Mosaic
from smre_gpu.pipeline.engine import Wishes
from smre_gpu.pipeline.executor import Executor, InTurn, with_the_device
from smre_gpu.pipeline.pieces import read_piece, restore_piece
from smre_gpu.pipeline.plan import (
    Piece,
    Plan,
    effort,
    make_plan,
    may_need_revising,
    revised_plan,
    workload,
)
from smre_gpu.pipeline.provenance import Provenance, RestoredChannel
from smre_gpu.pipeline.result import Result
from smre_gpu.priors.base import DivergedError
from smre_gpu.solvers.driver import Callback

Outcomes = dict[int, list[Result] | None]
"""For each channel, a result for each time point; `None` where the prior diverged."""
_KEYWORDS = (
    *(own.name for own in fields(Options) if own.metadata and own.name != "psf"),
    "axes pixel_size channel crop time",
)


@taking("fwhm profile", *_KEYWORDS)
def deconvolve(
    image: Array | Recording,
    psf: Array = "auto",
    *,
    callback: Callback | None = None,
    progress: Listener | None = None,
    **keywords: Any,
) -> Result:
    """Restore a blurred, noisy image, and test it against the photon counts.

    Without `axes`, an array is x, yx or zyx. The result has the same order, and so do `psf` and
    `spacing`. With channels, `psf`, `fwhm` and `background` may be lists. `noise` also takes
    `Poisson(gain, offset)` or `Gaussian(sigma)`, and `regularizer` an object such as `Huber(2)`.
    Numbers for `fwhm` are lateral, lateral and axial, or one for each axis, in pixels or in the
    unit of `spacing`. `memory` is what it may take beyond the input and the result.

    Parameters
    ----------
    image : ndarray or Recording or Path
        A NumPy or CuPy array, a `Recording` from `read`, or the path of a file with one image. The
        last two bring their axes and voxel size. NaN and infinite pixels count as not measured.
    psf : ndarray or Path or "auto"
        Its centre is index `n // 2`, and it is normalised to sum 1. With fewer axes than `image`,
        planes are restored separately. `"auto"` estimates it from the image.
    callback : callable or None
        Called with a `Progress` at each check; returning `True` stops the run.
    progress : callable or None
        Called with the share of the work that is done; an exception in it ends the run.

    Returns
    -------
    Result
        The restored image, with its verdict and all that was used.

    Raises
    ------
    InputError
        The image, the PSF or a setting cannot be used.

    Examples
    --------
    >>> from smre_gpu import deconvolve
    >>> from smre_gpu import psf, simulate
    >>> blur = psf.from_fwhm((3, 3))
    >>> result = deconvolve(simulate.simulate("filaments", (64, 64), blur).raw, blur)
    >>> result.image.shape, result.converged, result.consistent
    ((64, 64), True, True)
    """
    if psf is None:
        raise InputError("psf is None: leave it out to estimate the PSF; for no blur, use denoise")
    return _from_python(image, psf, callback, progress, keywords)


@taking(*_KEYWORDS)
def denoise(
    image: Array | Recording,
    *,
    callback: Callback | None = None,
    progress: Listener | None = None,
    **keywords: Any,
) -> Result:
    """Remove the noise alone. It is `deconvolve` with no PSF.

    Parameters
    ----------
    image : ndarray or Recording or Path
        As for `deconvolve`.
    callback : callable or None
        Called with a `Progress` at each check; returning `True` stops the run.
    progress : callable or None
        Called with the share of the work that is done; an exception in it ends the run.

    Returns
    -------
    Result
        The denoised image, with its verdict.

    Examples
    --------
    >>> from smre_gpu import denoise
    >>> import numpy as np
    >>> counts = np.random.default_rng(0).poisson(20, (64, 64))
    >>> float(denoise(counts, estimate="conservative").image.std().round(3))
    0.0
    """
    return _from_python(image, None, callback, progress, keywords)


def _from_python(
    image: Array | Recording,
    psf: Array,
    callback: Callback | None,
    progress: Listener | None,
    keywords: dict[str, Any],
) -> Result:
    for name, function in (("callback", callback), ("progress", progress)):
        if function is not None and not callable(function):
            raise InputError(f"{name} must be callable, not {function!r}")
    recording, options = understood(image, psf, stays_on_gpu=True, **keywords)
    pixels = image.image if isinstance(image, Recording) else image
    if is_on_gpu(pixels):
        device = select_backend(options.device, like=pixels).name
    else:
        device = worthwhile_device(options.device, effort(workload(recording, options)[1], options))
        select_backend(device)  # A device that cannot be used is refused before any work.

    def restore(values: Array) -> Result:
        given = replace(recording, image=values)
        return run(given, options, callback=callback, device=device)

    with listening(progress):
        if not is_on_gpu(pixels):
            return restore(recording.image)
        if (home := backend_of(pixels)).name == device:
            with suppress(MemoryError), home.activated():
                # The result keeps a copy, since the caller may put the next frame into its array.
                return _beside(pixels, restore(home.lasting(pixels)))
        return _beside(pixels, restore(to_host(pixels)))


@holding_memory()
def run(
    recording: Recording,
    options: Options,
    executor: Executor | None = None,
    *,
    reopen: Opener | None = None,
    store: Store | None = None,
    callback: Callback | None = None,
    device: str | None = None,
) -> Result:
    """Calibrate each channel, cut it, restore and judge the pieces, and assemble them.

    Tasks on other threads or machines get the recording from `reopen`. With a `store`, the
    restored pixels go there, and the result has no arrays. A `device` stands in for `"auto"`.
    """
    executor, channels = executor or InTurn(), options.channels_of(recording)
    wishes = Wishes(callback, store is None, is_on_gpu(recording.image))
    working = replace(options, device=device or options.device)
    mixing = settle_mixing(recording, options)
    tasks = _Tasks(reopen or (lambda: nullcontext(recording)), working, mixing, wishes)
    part, (planning, total) = options.part.of_recording(recording), workload(recording, options)
    shape = part.count("T"), len(channels), *part.volume_shape
    image, fitted = Mosaic(shape, options.dtype), Mosaic(shape, options.dtype)
    assembly = Assembly(image, fitted) if store is None else Assembly(store)

    with progress.portion(0, planning / total):
        plans = dict(zip(channels, executor.map(tasks.plan, channels), strict=True))
    with progress.portion(planning / total, 1):
        outcomes = _restore(list(plans.values()), channels, tasks, executor, assembly)
    # Where the prior has failed, the whole channel gets another prior, and never a tile alone.
    with progress.portion(1, 1):
        fresh = list(plans.values())
        while doubtful := [
            (plan, found)
            for plan in fresh
            if may_need_revising(plan, found := outcomes[plan.model.number])
        ]:
            fresh = [plan for plan in executor.map(tasks.revise, doubtful) if plan is not None]
            plans |= {plan.model.number: plan for plan in fresh}
            outcomes |= _restore(fresh, channels, tasks, executor, assembly)

    corner = options.part.corner_in(recording)
    restored = tuple(RestoredChannel.of(plans[k], outcomes[k], corner) for k in channels)
    fits = None
    if store is None and wishes.on_device:
        recording, store = recording.on_host(), FromDevice(image.in_place())
        fits = Deferred(FromDevice(fitted.in_place()).whole)
    elif store is None:
        store, fits = image.on_host(), Deferred(fitted.on_host)
    return Provenance(recording, options, restored, store, fits, mixing.matrix).result()


@dataclass(frozen=True)
class _Tasks:
    """What an executor maps. Each task reads its own pixels, so that none travel to a worker."""

    reopen: Opener
    options: Options
    mixing: Mixing
    wishes: Wishes

    def plan(self, number: int) -> Plan:
        with self.reopen() as recording:
            channel = Channel.of(recording, number, self.options, mixing=self.mixing)
            planning = partial(make_plan, replace(channel, timed=True))
            # With no trial fits a plan takes one core of the host, beside the work on another file.
            return with_the_device(planning) if self.options.searches_strength else planning()

    def restore(self, piece: Piece) -> list[tuple[int, Box, Result]] | None:
        with self.reopen() as recording:
            raw = read_piece(self.options.part.field_of(recording), piece)
        try:
            return restore_piece(raw, piece, self.wishes)
        except DivergedError:
            return None

    def revise(self, doubtful: tuple[Plan, list[Result] | None]) -> Plan | None:
        return with_the_device(partial(revised_plan, *doubtful))


def _restore(
    plans: Sequence[Plan], channels: list[int], tasks: _Tasks, executor: Executor, into: Assembly
) -> Outcomes:
    pieces, diverged = [piece for plan in plans for piece in plan.pieces()], set()
    places = {time: place for plan in plans for place, time in enumerate(plan.model.times)}
    for plan in plans:
        into.forget(channels.index(plan.model.number))
    for piece, results in zip(pieces, executor.map(tasks.restore, pieces), strict=True):
        if results is None:
            diverged.add(piece.plan.model.number)
            continue
        for time, box, result in results:
            into.add(places[time], channels.index(piece.plan.model.number), box, result)
    outcomes: Outcomes = dict.fromkeys(diverged)
    for plan in plans:
        if plan.model.number not in diverged:
            place = channels.index(plan.model.number)
            outcomes[plan.model.number] = [into.result(time, place) for time in places.values()]
    return outcomes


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
