"""`deconvolve` and `denoise`."""

from contextlib import suppress
from dataclasses import fields, replace
from typing import Any

from smre_gpu.backend.devices import backend_of, like_input, select_backend, worthwhile_device
from smre_gpu.core.arrays import Array, is_on_gpu, to_host
from smre_gpu.core.errors import InputError
from smre_gpu.core.notes import Note
from smre_gpu.core.options import Options
from smre_gpu.core.progress import Listener, listening
from smre_gpu.core.recording import Recording
from smre_gpu.pipeline.arguments import taking, understood
from smre_gpu.pipeline.plan import effort, workload
from smre_gpu.pipeline.result import Result
from smre_gpu.pipeline.run import run
from smre_gpu.solvers.driver import Callback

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
    """Restore a blurred, noisy image so that it explains the data in every window at every scale.

    Args:
        image: A NumPy or CuPy array, a `Recording` from `read`, or the path of a file with one
            image. The last two bring their axes and voxel size. NaN and infinite pixels count as
            not measured.
        psf: The blur, with its centre at index `n // 2`; it is normalised to sum 1. With fewer axes
            than `image`, planes are restored separately. `"auto"` estimates it from the image.
            It may be the path of a PSF's file.
        callback: Called with a `Progress` at each check; returning `True` stops the run.
        progress: Called with the share of the work that is done; an exception in it ends the run.

    Without `axes`, an array is x, yx or zyx. With channels, `psf`, `fwhm` and `background` may be
    lists. `noise` also takes `Poisson(gain, offset)` or `Gaussian(sigma)`, `regularizer` an object
    such as `Huber(2)`, and `fwhm` numbers in pixels or in the unit of `spacing`.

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
    return _restore(image, psf, callback, progress, keywords)


@taking(*_KEYWORDS)
def denoise(
    image: Array | Recording,
    *,
    callback: Callback | None = None,
    progress: Listener | None = None,
    **keywords: Any,
) -> Result:
    """`deconvolve` with no blur.

    >>> import numpy as np
    >>> counts = np.random.default_rng(0).poisson(20, (64, 64))
    >>> float(denoise(counts, estimate="conservative").image.std().round(3))
    0.0
    """
    return _restore(image, None, callback, progress, keywords)


def _restore(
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
        return Result.of(run(given, options, callback=callback, device=device))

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
