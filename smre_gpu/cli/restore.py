"""`smre deconvolve` and `smre denoise`."""

import inspect
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

from smre_gpu.cli import options as shared
from smre_gpu.cli.command import warn_unused
from smre_gpu.cli.messages import Notes
from smre_gpu.cli.startup import spare_imports
from smre_gpu.core import defaults


def deconvolve(
    context: Context,
    inputs: Annotated[list[str], Argument(metavar="INPUT...", help="Files, folders or patterns.")],
    output: Annotated[
        Path,
        Option("--output", "-o", metavar="OUT", help="A .tif, an .ome.zarr, or else a folder."),
    ],
    microscope: shared.MicroscopeFile = None,
    psf: shared.PsfFiles = None,
    fwhm: shared.Fwhm = None,
    profile: shared.Profile = defaults.PROFILE,
    report: Annotated[
        bool, Option("--report", help="Write a viewer, as one HTML page, beside each result.")
    ] = False,
    watch: Annotated[
        bool, Option("--watch", help="Go on restoring files as they are finished, until Ctrl-C.")
    ] = False,
    pixel_size: shared.PixelSize = None,
    axes: shared.Axes = None,
    series: shared.SeriesChoice = None,
    channels: shared.Channels = None,
    crop: shared.Crop = None,
    time: shared.Time = None,
    across_time: Annotated[
        bool, Option("--across-time", help="In a movie, let neighbouring frames help each other.")
    ] = False,
    sequence: shared.Sequence = False,
    as_channels: shared.AsChannels = False,
    sum_frames: shared.SumFrames = False,
    output_type: Annotated[
        str, Option(metavar="NAME", help="float32, or uint16 with a recorded scale.")
    ] = defaults.OUTPUT_TYPE,
    estimate: Annotated[
        str, Option(metavar="NAME", help="sharp: the best picture. conservative: the plainest.")
    ] = defaults.ESTIMATE,
    regularizer: Annotated[
        str | None,
        Option(
            metavar="NAME", help="learned, steered, curvature, hessian, tv, huber, quadratic or l2."
        ),
    ] = None,
    smoothing: Annotated[
        float, Option(help="A factor: under 1 keeps more faint detail and noise, over 1 less.")
    ] = defaults.SMOOTHING,
    strength: Annotated[
        float | None, Option(help="The weight of the smoothing itself; see --smoothing first.")
    ] = None,
    noise: shared.NoiseName = defaults.NOISE,
    gain: shared.Gain = None,
    offset: shared.Offset = None,
    sigma: shared.Sigma = None,
    background: shared.Background = shared.NO_BACKGROUND,
    correct: shared.Correct = None,
    confidence: shared.Confidence = defaults.CONFIDENCE,
    windows: shared.Windows = None,
    threshold: shared.Threshold = None,
    nonnegative: Annotated[
        bool, Option(help="Whether the specimen must be at least zero.")
    ] = defaults.NONNEGATIVE,
    boundary: shared.Boundary = defaults.BOUNDARY,
    spacing: shared.Spacing = None,
    solver: Annotated[str, Option(metavar="NAME", help="admm or papc.")] = defaults.SOLVER,
    device: shared.Device = defaults.DEVICE,
    dtype: Annotated[
        str, Option(metavar="NAME", help="float32 or float64, while solving.")
    ] = defaults.DTYPE,
    tol: shared.Tol = defaults.TOL,
    max_iter: Annotated[int | None, Option(help="Stop after this many iterations.")] = None,
    memory: shared.Memory = None,
    workers: shared.Workers = None,
    scheduler: shared.Scheduler = None,
    wait: shared.Wait = 30,
    redo: Annotated[bool, Option("--redo", help="Restore again what is already done.")] = False,
    overwrite: shared.Overwrite = False,
    quiet: shared.Quiet = False,
    verbose: shared.Verbose = False,
) -> None:
    """Remove blur and noise from images, stacks or whole folders.

    With no --microscope, --psf or --fwhm, the PSF is estimated from the images. Files of one
    setting that go to one folder share it.

    \b
    Examples:
      smre deconvolve stack.tif -o restored.tif
      smre deconvolve stack.tif --fwhm 60nm,600nm -o restored.tif --report
      smre deconvolve experiment/ --microscope microscope.json -o restored/
      smre deconvolve incoming/ --microscope microscope.json -o restored/ --watch
    """
    _run(locals(), blurred=True)


def denoise(**options: Any) -> None:
    """Remove noise alone, with no PSF.

    \b
    Example:
      smre denoise image.tif -o denoised.tif
    """
    _run(options, blurred=False)


_SHARED = [
    parameter
    for name, parameter in inspect.signature(deconvolve).parameters.items()
    if name not in ("psf", "fwhm", "profile")
]
denoise.__signature__ = inspect.Signature(_SHARED)  # type: ignore[attr-defined]
denoise.__annotations__ = {parameter.name: parameter.annotation for parameter in _SHARED}


def _run(options: dict[str, Any], blurred: bool) -> None:
    spare_imports()
    from smre_gpu.cli.batches import Where, run_batch
    from smre_gpu.cli.parsing import request_from

    request = request_from(options, estimates_psf=blurred)
    if options.get("psf") and request.files:
        warn_unused(options["context"], ["profile"], "--psf gives the shape")
    if options["scheduler"] is None:
        warn_unused(options["context"], ["wait"], "there is no --scheduler")
    where = Where(options["workers"], options["scheduler"], options["wait"])
    inputs, output, quiet, verbose = (options[k] for k in ("inputs", "output", "quiet", "verbose"))
    if request.watch:
        from smre_gpu.cli.watching import run_watch

        run_watch(inputs, output, request, where, Notes(quiet, verbose))
    else:
        run_batch(inputs, output, request, quiet, where, verbose)
