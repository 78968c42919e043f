"""`smre evidence`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from smre_gpu.cli import options as shared
from smre_gpu.cli.messages import (
    FAILED,
    WRONG_USAGE,
    Notes,
    refusing,
    require_tiff_name,
    say,
)
from smre_gpu.core import defaults


def evidence(
    raw: Annotated[Path, Argument(metavar="INPUT", help="The image as it was recorded.")],
    output: Annotated[
        Path, Option("--output", "-o", metavar="OUT", help="The .tif file to write.")
    ],
    confidence: Annotated[
        float, Option(help="The chance that nothing is marked where nothing is.")
    ] = defaults.CONFIDENCE,
    microscope: shared.MicroscopeFile = None,
    pixel_size: shared.PixelSize = None,
    axes: shared.Axes = None,
    series: shared.SeriesChoice = None,
    as_channels: shared.AsChannels = False,
    sum_frames: shared.SumFrames = False,
    channels: shared.Channels = None,
    crop: shared.Crop = None,
    time: shared.Time = None,
    noise: shared.NoiseName = defaults.NOISE,
    gain: shared.Gain = None,
    offset: shared.Offset = None,
    sigma: shared.Sigma = None,
    correct: shared.Correct = None,
    spacing: shared.Spacing = None,
    device: shared.Device = defaults.DEVICE,
    overwrite: shared.Overwrite = False,
    quiet: shared.Quiet = False,
) -> None:
    """Map the spots and ridges that the raw data prove.

    Each pixel of the map is the finest scale, in pixels, at which one shows there, or else 0.

    \b
    Example:
      smre evidence raw.tif -o evidence.tif
    """
    options, notes = dict(locals()), Notes(quiet)
    from smre_gpu.batch.single import prove_file
    from smre_gpu.cli.parsing import request_from
    from smre_gpu.io.outputs import Outputs, with_their_sets

    request = request_from(options)
    with refusing(WRONG_USAGE):
        require_tiff_name(output)
        inputs = with_their_sets([raw, *request.files])
        outputs = Outputs("evidence", (output,), inputs, overwrite).require_free()
    with refusing(FAILED):
        for label, found, share in prove_file(raw, request, outputs):
            for note in found.notes:
                notes.tell(note, label)
            if not quiet:
                say(
                    f"{label}: spots or ridges cover {share:.2%} of the image, at "
                    f"{100 * confidence:g}% confidence"
                )
    if not quiet:
        say(f"wrote {output}")
