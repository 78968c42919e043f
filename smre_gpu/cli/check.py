"""`smre check`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from smre_gpu.cli import options as shared
from smre_gpu.cli.messages import (
    FAILED,
    WRONG_USAGE,
    complain,
    refusing,
    require_free,
    require_tiff_name,
    say,
)


def check(
    raw: Annotated[Path, Argument(metavar="RAW", help="The image as it was recorded.")],
    restored: Annotated[
        Path, Argument(metavar="RESTORED", help="Any program's restoration of it.")
    ],
    psf: shared.PsfFiles = None,
    fwhm: shared.Fwhm = None,
    profile: shared.Profile = "mixed",
    no_blur: Annotated[
        bool, Option("--no-blur", help="Test a denoised image, with no PSF.")
    ] = False,
    fit_scale: Annotated[
        bool, Option("--fit-scale", help="First match the total intensity, for tools that rescale.")
    ] = False,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="MAP", help="Write where the data reject it.")
    ] = None,
    pixel_size: shared.PixelSize = None,
    axes: shared.Axes = None,
    series: shared.SeriesChoice = None,
    channels: shared.Channels = None,
    noise: shared.NoiseName = "auto",
    gain: shared.Gain = None,
    offset: shared.Offset = None,
    sigma: shared.Sigma = None,
    background: shared.Background = 0.0,
    confidence: shared.Confidence = 0.9,
    windows: shared.Windows = None,
    threshold: shared.Threshold = None,
    boundary: shared.Boundary = "open",
    tol: shared.Tol = 1e-2,
    overwrite: shared.Overwrite = False,
    quiet: shared.Quiet = False,
) -> None:
    """Test any restoration against the raw data. Exits with 1 where the data reject it.

    \b
    Example:
      smre check raw.tif other_tool.tif --fwhm 60nm --fit-scale -o map.tif
    """
    options = dict(locals())
    from smre_gpu.batch.checking import check_files
    from smre_gpu.cli.parsing import recipe_from

    recipe = recipe_from(options, needs_psf=not no_blur)
    if output is not None:
        with refusing(WRONG_USAGE):
            require_tiff_name(output)
            require_free([output], overwrite, [raw, restored, *(psf or [])])
    rejected = False
    with refusing(FAILED):
        for finding in check_files(raw, restored, recipe, fit_scale, output):
            verdict = finding.verdict
            rejected |= not verdict.consistent
            for note in verdict.notes:
                complain("note", f"{finding.label}: {note}")
            scale = f", scaled by {verdict.scale:.4g}" if fit_scale else ""
            if not verdict.consistent:
                say(f"{finding.label}{scale}: rejected; {finding.worst}")
            elif not quiet:
                say(f"{finding.label}{scale}: consistent with the data in every window")
    if rejected:
        raise typer.Exit(FAILED)
