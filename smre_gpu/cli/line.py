"""`smre line`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from smre_gpu.cli import options as shared
from smre_gpu.cli.messages import FAILED, WRONG_USAGE, Notes, refusing, say
from smre_gpu.core import defaults
from smre_gpu.core.errors import InputError


def line(
    raw: Annotated[Path, Argument(metavar="INPUT", help="The image as it was recorded.")],
    line: Annotated[str, Option(metavar="Y,X,Y,X", help="The pixels at its two ends.")],
    output: Annotated[Path, Option("--output", "-o", metavar="OUT", help="The .csv to write.")],
    width: shared.LineWidth = 1,
    plane: Annotated[
        int | None, Option(metavar="N", help="This plane, from 0; else the one with most light.")
    ] = None,
    microscope: shared.MicroscopeFile = None,
    psf: shared.PsfFiles = None,
    fwhm: shared.Fwhm = None,
    profile: shared.Profile = defaults.PROFILE,
    confidence: Annotated[
        float, Option(help="The chance that an interval holds, and that noise gives no period.")
    ] = defaults.CONFIDENCE,
    pixel_size: shared.PixelSize = None,
    axes: shared.Axes = None,
    series: shared.SeriesChoice = None,
    sum_frames: shared.SumFrames = False,
    channels: shared.Channels = None,
    time: shared.Time = None,
    noise: shared.NoiseName = defaults.NOISE,
    gain: shared.Gain = None,
    offset: shared.Offset = None,
    sigma: shared.Sigma = None,
    correct: shared.Correct = None,
    overwrite: shared.Overwrite = False,
    quiet: shared.Quiet = False,
) -> None:
    """Measure the light along a line, its peaks' widths and its period, each with an interval.

    A plot is written beside the table.

    \b
    Example:
      smre line axon.tif --line 40,10,52,200 --width 8 -o profile.csv
    """
    options = dict(locals())
    from smre_gpu.analysis.lines.band import Band
    from smre_gpu.analysis.lines.profile import profile_with_restoration
    from smre_gpu.cli.parsing import request_from
    from smre_gpu.io.outputs import Outputs, with_their_sets
    from smre_gpu.io.reading import only_series, open_images
    from smre_gpu.report.lines import peak_texts, period_text, profile_png
    from smre_gpu.report.objects import as_csv
    from smre_gpu.report.view import View

    request = request_from(options, estimates_psf=True)
    with refusing(WRONG_USAGE):
        if output.suffix.lower() != ".csv":
            raise InputError(f"the output {output} must end in .csv")
        ends, plot = View.of(line=line).line, output.with_suffix(".png")
        band = Band.of(ends[:2], ends[2:], width)
        inputs = with_their_sets([raw, *request.files])
        outputs = Outputs("line", (plot, output), inputs, overwrite).require_free()
    with refusing(FAILED, raw), open_images(raw, request) as contents:
        recording = only_series(contents.series, request.series)
        found = profile_with_restoration(recording, request, band, plane)
        table = as_csv([(raw.name, contents.series.index(recording), found.table)])
        drawn = profile_png(found, outputs.mark)
        outputs.write({plot: drawn, output: table.encode("utf-8-sig", "replace")})
    Notes(quiet).tell_all(found.notes, raw)
    if not quiet:
        for text in (*peak_texts(found), period_text(found), f"wrote {output} and {plot}"):
            say(text)
