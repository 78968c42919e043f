"""`smre line`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from smre_gpu.cli.messages import FAILED, WRONG_USAGE, Notes, refusing
from smre_gpu.cli.options import MICROSCOPE, NOISE, READING, Flags, output_option, taking


@taking(
    "width",
    MICROSCOPE,
    "confidence",
    READING,
    NOISE,
    "crosstalk correct overwrite quiet",
    confidence="The chance that an interval holds, and that noise gives no period.",
)
def line(
    flags: Flags,
    raw: Annotated[Path, Argument(metavar="INPUT", help="The image as it was recorded.")],
    line: Annotated[str, Option(metavar="Y,X,Y,X", help="The pixels at its two ends.")],
    output: Annotated[Path, output_option("The .csv to write.")],
    plane: Annotated[
        int | None, Option(metavar="N", help="This plane, from 0; else the one with most light.")
    ] = None,
) -> None:
    """Measure the light along a line, its peaks' widths and its period, each with an interval.

    A plot is written beside the table.

    \b
    Example:
      smre line axon.tif --line 40,10,52,200 --width 8 -o profile.csv
    """
    from smre_gpu.analysis.lines.band import Band
    from smre_gpu.analysis.lines.profile import profile_with_restoration
    from smre_gpu.cli.parsing import free_outputs, options_from, require_ending
    from smre_gpu.io.reading import only_series, open_images
    from smre_gpu.report.lines import peak_texts, period_text, profile_png
    from smre_gpu.report.objects import as_csv
    from smre_gpu.report.view import View

    options, notes = options_from(flags, estimates_psf=True), Notes.of(flags)
    with refusing(WRONG_USAGE):
        require_ending(output, ".csv")
        ends, plot = View.of(line=line).line, output.with_suffix(".png")
        band = Band.of(ends[:2], ends[2:], flags["width"])
        outputs = free_outputs("line", [plot, output], flags, raw, *options.files)
    with refusing(FAILED, raw), open_images(raw, options) as contents:
        recording = only_series(contents.series, options.read.series)
        found = profile_with_restoration(recording, options, band, plane)
        table = as_csv([(raw.name, contents.series.index(recording), found.table)])
        drawn = profile_png(found, outputs.mark)
        outputs.write({plot: drawn, output: table})
    notes.tell_all(found.notes, raw)
    notes.say(*peak_texts(found), period_text(found), f"wrote {output} and {plot}")
