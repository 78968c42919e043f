"""`smre calibrate`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from smre_gpu.cli import options as shared
from smre_gpu.cli.messages import (
    FAILED,
    WRONG_USAGE,
    Notes,
    complain,
    quoted,
    refusing,
    say,
)
from smre_gpu.core import defaults
from smre_gpu.core.errors import InputError


def calibrate(
    inputs: Annotated[
        list[str], Argument(metavar="INPUT...", help="Raw files, folders or patterns.")
    ],
    output: Annotated[Path, Option("--output", "-o", metavar="OUT", help="The .json to write.")],
    beads: Annotated[bool, Option("--beads", help="The files show beads.")] = False,
    bead_size: shared.BeadSize = None,
    psf: shared.PsfFiles = None,
    fwhm: shared.Fwhm = None,
    profile: shared.Profile = defaults.PROFILE,
    pixel_size: shared.PixelSize = None,
    axes: shared.Axes = None,
    series: shared.SeriesChoice = None,
    as_channels: shared.AsChannels = False,
    sum_frames: shared.SumFrames = False,
    channels: shared.Channels = None,
    sequence: shared.Sequence = False,
    noise: shared.NoiseName = defaults.NOISE,
    gain: shared.Gain = None,
    offset: shared.Offset = None,
    sigma: shared.Sigma = None,
    overwrite: shared.Overwrite = False,
    quiet: shared.Quiet = False,
) -> None:
    """Find one PSF and one gain for each channel, from all files together, and keep them.

    Give the file to the other commands as --microscope, so that all images of a study are treated
    alike. A picture of the PSFs is written beside it.

    \b
    Examples:
      smre calibrate control/ treated/ -o microscope.json
      smre calibrate beads.tif --beads --bead-size 40nm -o microscope.json
    """
    _run(dict(locals()), output, Notes(quiet))


def _run(options: dict[str, Any], output: Path, notes: Notes) -> None:
    from smre_gpu.batch.calibrate import openers_of, publish_microscope
    from smre_gpu.batch.discovery import discover
    from smre_gpu.calibration.pooling import beads_of, pool
    from smre_gpu.calibration.psf_notes import summary_of
    from smre_gpu.cli.parsing import request_from
    from smre_gpu.cli.progress import single_bar
    from smre_gpu.core import progress
    from smre_gpu.io.outputs import Outputs
    from smre_gpu.pipeline.executor import InTurn

    request = request_from(options, estimates_psf=True)
    with refusing(WRONG_USAGE):
        if output.suffix.lower() != ".json":
            raise InputError(f"the output {output} must end in .json")
        beads = beads_of(options["beads"], options["bead_size"], request)
        picture = output.with_suffix(".png")
        found = discover(options["inputs"], None, request)
        inputs = *request.files, *(file for job in found.jobs for file in job.files)
        outputs = Outputs("calibrate", (picture, output), inputs, request.overwrite).require_free()
    for path, note in found.notes:
        notes.tell(note, path)
    with refusing(FAILED):
        with single_bar("calibrating", notes.quiet) as advance, progress.listening(advance):
            pooled = pool(
                openers_of(found.jobs, request), request, beads=beads, mapper=InTurn().map
            )
        labels = [job.label for job in found.jobs]
        refused = [*found.refused, *((labels[k], why) for k, why in pooled.problems.items())]
        for label, why in refused:
            complain("error", f"{label}: {why}")
        notes.tell_all(pooled.notes(labels))
        if len(pooled.problems) < len(labels):
            publish_microscope(outputs, pooled.calibrations)
            for line in () if notes.quiet else map(summary_of, pooled.calibrations):
                say(line)
            if not notes.quiet:
                say(f"wrote {output} and {picture}; use it with --microscope {quoted(output)}")
    if refused:
        raise Exit(FAILED)
