"""`smre deconvolve` and `smre denoise`."""

import inspect
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from smre_gpu.cli import options as shared


def deconvolve(
    inputs: Annotated[list[str], Argument(metavar="INPUT...", help="Files, folders or patterns.")],
    output: Annotated[
        Path, Option("--output", "-o", metavar="OUT", help="A .tif file, or else a folder.")
    ],
    psf: shared.PsfFiles = None,
    fwhm: shared.Fwhm = None,
    profile: shared.Profile = "mixed",
    report: Annotated[
        bool, Option("--report", help="Write an HTML page beside each result.")
    ] = False,
    pixel_size: shared.PixelSize = None,
    axes: shared.Axes = None,
    series: shared.SeriesChoice = None,
    channels: shared.Channels = None,
    estimate: Annotated[
        str, Option(metavar="NAME", help="sharp: the best picture. conservative: the plainest.")
    ] = "sharp",
    regularizer: Annotated[
        str | None,
        Option(metavar="NAME", help="steered, curvature, hessian, tv, huber, quadratic or l2."),
    ] = None,
    strength: Annotated[
        float | None, Option(help="The regularizer's weight; chosen from the data by default.")
    ] = None,
    noise: shared.NoiseName = "auto",
    gain: shared.Gain = None,
    offset: shared.Offset = None,
    sigma: shared.Sigma = None,
    background: shared.Background = 0.0,
    confidence: shared.Confidence = 0.9,
    windows: shared.Windows = None,
    threshold: shared.Threshold = None,
    nonnegative: Annotated[bool, Option(help="Whether the specimen must be at least zero.")] = True,
    boundary: shared.Boundary = "open",
    spacing: Annotated[
        str | None,
        Option(
            metavar="[Z,]Y,X", help="The voxel's proportions for smoothing, in place of its size."
        ),
    ] = None,
    solver: Annotated[str, Option(metavar="NAME", help="admm or papc.")] = "admm",
    device: Annotated[str, Option(metavar="NAME", help="auto, cpu, cuda or cuda:N.")] = "auto",
    dtype: Annotated[
        str, Option(metavar="NAME", help="float32 or float64, while solving.")
    ] = "float32",
    tol: shared.Tol = 1e-2,
    max_iter: Annotated[int | None, Option(help="Stop after this many iterations.")] = None,
    memory: Annotated[
        str | None,
        Option(
            metavar="SIZE", help="The most that a process may take, such as 2GB; else what is free."
        ),
    ] = None,
    workers: Annotated[
        int | None,
        Option(min=1, metavar="N", help="Start local Dask workers, one per GPU in turn."),
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Use a running Dask cluster.")
    ] = None,
    overwrite: shared.Overwrite = False,
    quiet: shared.Quiet = False,
) -> None:
    """Remove blur and noise from images, stacks or whole folders.

    \b
    Examples:
      smre deconvolve stack.tif --fwhm 60nm,600nm -o restored.tif --report
      smre deconvolve experiment/ --psf psf.tif -o restored/
    """
    _run(locals(), needs_psf=True)


def denoise(**options: Any) -> None:
    """Remove noise alone, with no PSF.

    \b
    Example:
      smre denoise image.tif -o denoised.tif
    """
    _run(options, needs_psf=False)


_SHARED = [
    parameter
    for name, parameter in inspect.signature(deconvolve).parameters.items()
    if name not in ("psf", "fwhm", "profile")
]
denoise.__signature__ = inspect.Signature(_SHARED)  # type: ignore[attr-defined]
denoise.__annotations__ = {parameter.name: parameter.annotation for parameter in _SHARED}


def _run(options: dict[str, Any], needs_psf: bool) -> None:
    from smre_gpu.cli.batches import run_batch
    from smre_gpu.cli.parsing import recipe_from

    recipe = recipe_from(options, needs_psf)
    where = options["workers"], options["scheduler"]
    run_batch(options["inputs"], options["output"], recipe, options["quiet"], *where)
