"""`smre colocalize`."""

from pathlib import Path
from typing import Annotated

from smre_gpu.cli.messages import WRONG_USAGE, Notes, refusing
from smre_gpu.cli.options import CLUSTER, NOISE, Cells, Flags, RawInputs, output_option, taking

_MOST_TOLD = 6


@taking(
    "microscope report confidence axes series channel time sum_frames crop as_channels sequence",
    NOISE,
    "crosstalk correct",
    CLUSTER,
    "overwrite quiet verbose",
    report="Draw the regions and their coefficients on an HTML page.",
    confidence="The chance that an interval holds.",
)
def colocalize(
    flags: Flags,
    inputs: RawInputs,
    output: Annotated[Path, output_option("The .csv to write.")],
    regions: Cells = None,
) -> None:
    """Give Pearson's and Manders' coefficients for each cell, free of the bias of photon noise.

    \b
    Example:
      smre colocalize experiment/ --regions rois/ -o colocalization.csv --report
    """
    from smre_gpu.analysis.colocalization import Colocalization
    from smre_gpu.batch.colocalization import colocalization_in, outputs_of, publish_colocalization
    from smre_gpu.cli.parsing import options_from, require_ending
    from smre_gpu.cli.study import Study
    from smre_gpu.report.colocalization import pearson_text

    def words(found: Colocalization) -> list[str]:
        table = found.table
        if (count := len(table["pearson"])) > _MOST_TOLD:
            return [f"{count} rows"]
        return [
            (f"region {table['name'][k] or table['region'][k]}, " if "region" in table else "")
            + (f"time point {table['time'][k]}, " if "time" in table else "")
            + f"channels {table['channel_1'][k]} and {table['channel_2'][k]}: Pearson "
            + pearson_text(*(table["pearson" + end][k] for end in ("", "_low", "_high")))
            for k in range(count)
        ]

    options = options_from(flags, estimates_psf=True)
    with refusing(WRONG_USAGE):
        require_ending(output, ".csv")
        outputs_of(output, options).require_free()
        study = Study.of(inputs, regions, options)
    with study.measured(colocalization_in, flags, words) as results:
        publish_colocalization(output, results, study.found.refused, options)
        Notes.of(flags).say(f"wrote {output}")
