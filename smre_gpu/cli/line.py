"""`smre line`."""

import re
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Option

from smre_gpu.cli.messages import WRONG_USAGE, Notes, refusing
from smre_gpu.cli.options import (
    CLUSTER,
    MICROSCOPE,
    NOISE,
    READING,
    Flags,
    RawInputs,
    output_option,
    taking,
)


@taking(
    MICROSCOPE,
    "report confidence",
    READING,
    "as_channels sequence",
    NOISE,
    "crosstalk correct",
    CLUSTER,
    "overwrite quiet",
    report="Draw each line on its image, with its fit, on an HTML page.",
    confidence="The chance that an interval holds, and that noise gives no period.",
)
def line(
    flags: Flags,
    inputs: RawInputs,
    line: Annotated[
        str,
        Option(
            metavar="FILE|FOLDER|Y,X,Y,X",
            help="ImageJ's ROI files, or the pixels at the two ends of one line.",
        ),
    ],
    output: Annotated[Path, output_option("The .csv of the profiles.")],
    width: Annotated[
        float | None,
        Option(metavar="N", help="Average over so many pixels across; else as drawn, or 1."),
    ] = None,
    plane: Annotated[
        int | None,
        Option(metavar="N", help="This plane, from 0; else as drawn, or the brightest."),
    ] = None,
) -> None:
    """Measure the period and the width of the main peak along each line, with intervals.

    They go into NAME_lines.csv, beside the profiles in NAME.csv.

    \b
    Examples:
      smre line axons/ --line rois/ --width 10 -o rings.csv --report
      smre line axon.tif --line 40,10,52,200 --width 8 -o profile.csv
    """
    from smre_gpu.analysis.lines.band import Band
    from smre_gpu.batch.drawings import LINES
    from smre_gpu.batch.lines import lines_in, outputs_of, publish_lines
    from smre_gpu.cli.parsing import options_from, require_ending
    from smre_gpu.cli.study import Study
    from smre_gpu.report.lines import lines_in_words
    from smre_gpu.report.view import View

    options = options_from(flags, estimates_psf=True)
    with refusing(WRONG_USAGE):
        require_ending(output, ".csv")
        typed = (
            re.fullmatch(r"[-+\d.,; ]*|[^/\\]*,[^/\\.]*", line) and not Path(line or "?").exists()
        )
        ends = View.of(line=line).line if typed else (0, 0, 0, 2)
        band = Band.of((ends[:2], ends[2:]), 1 if width is None else width)
        outputs_of(output, options, False).require_free()
        study = Study.of(inputs, None if typed else Path(line), options, LINES)
    work = partial(lines_in, band if typed else None, width, plane)
    with study.measured(work, flags, lines_in_words) as results:
        outputs = publish_lines(output, results, options)
        Notes.of(flags).say(f"wrote {' and '.join(map(str, reversed(outputs.paths)))}")
