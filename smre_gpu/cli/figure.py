"""`smre figure`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from smre_gpu.cli.messages import FAILED, WRONG_USAGE, Notes, refusing
from smre_gpu.cli.options import Flags, flag_of, output_option, taking
from smre_gpu.core.notes import caution, spelled_with


@taking("channel crop width overwrite quiet")
def figure(
    flags: Flags,
    restored: Annotated[Path, Argument(metavar="RESTORED", help="A result, with its record.")],
    output: Annotated[Path, output_option("The .pdf, .svg or .png to write.")],
    raw: Annotated[
        Path | None, Option(metavar="FILE", help="The raw image, if it has been moved.")
    ] = None,
    side: Annotated[
        str | None, Option("--view", metavar="xy|xz|yz", help="From above, or from a side.")
    ] = None,
    plane: Annotated[
        int | None, Option(metavar="N", help="This slice, from 0; else the brightest.")
    ] = None,
    projection: Annotated[
        bool, Option("--projection", help="The brightest value of all slices.")
    ] = False,
    time: Annotated[int, Option(metavar="N", help="This time point of the result, from 0.")] = 0,
    colormap: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="Such as grey, green, magenta or inferno. Repeat it for each channel.",
        ),
    ] = None,
    name: Annotated[
        list[str] | None,
        Option(
            metavar="TEXT", help="A channel's name, in place of the file's. Repeat it for each."
        ),
    ] = None,
    gamma: Annotated[
        float, Option(metavar="G", help="Under 1, it brightens dim parts. The caption states it.")
    ] = 1.0,
    inset: Annotated[
        str | None, Option(metavar="y=A:B,x=A:B", help="Show this box enlarged as well.")
    ] = None,
    line: Annotated[
        str | None, Option(metavar="Y,X,Y,X", help="Plot the profile between these two pixels.")
    ] = None,
    display: Annotated[
        list[str] | None,
        Option(
            metavar="LOW:HIGH", help="The values of black and white. Repeat it for each channel."
        ),
    ] = None,
) -> None:
    """Draw raw beside restored, with a scale bar, and print a methods paragraph.

    \b
    Examples:
      smre figure restored.tif -o figure.pdf
      smre figure restored.tif --projection --inset y=20:50,x=20:50 -o figure.png
      smre figure restored.tif --view xz --colormap inferno -o side.svg
    """
    from smre_gpu.batch.figures import write_figure
    from smre_gpu.report.comparison import figure_outputs
    from smre_gpu.report.view import View

    with refusing(WRONG_USAGE):
        channel, crop, width = flags["channel"], flags["crop"], flags["width"]
        view = View.of(
            plane,
            projection,
            time,
            channel,
            inset,
            line,
            display,
            width,
            side,
            crop,
            colormap,
            gamma,
            name,
        )
        outputs = figure_outputs(output, (restored, *([raw] if raw else [])), flags["overwrite"])
        outputs.require_free()
    with refusing(FAILED, restored):
        own, warnings, methods = write_figure(restored, raw, view, outputs)
    notes = Notes.of(flags)
    of_the_run = (caution(w.code, f"its run said: {spelled_with(flag_of, w)}") for w in warnings)
    notes.tell_all([*own, *of_the_run], restored)
    notes.say(*(f"Methods: {paragraph}" for paragraph in methods), f"wrote {output}")
