"""`smre measure`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from smre_gpu.cli.messages import WRONG_USAGE, Notes, refusing
from smre_gpu.cli.options import (
    CLUSTER,
    MICROSCOPE,
    NOISE,
    READING,
    Cells,
    Flags,
    RawInputs,
    output_option,
    taking,
)


@taking(
    MICROSCOPE,
    "report confidence",
    READING,
    "crop as_channels sequence",
    NOISE,
    "crosstalk correct spacing",
    CLUSTER,
    "overwrite quiet verbose",
    report="Draw the objects and their sizes on an HTML page.",
    confidence="The chance that an interval holds, and that noise gives no object.",
)
def measure(
    flags: Flags,
    inputs: RawInputs,
    output: Annotated[Path, output_option("The .csv to write.")],
    regions: Cells = None,
    within: Annotated[
        str | None,
        Option(metavar="DISTANCE", help="Two channels are neighbours within this, such as 100nm."),
    ] = None,
    rois: Annotated[
        bool, Option("--rois", help="Write each image's objects for ImageJ's ROI Manager too.")
    ] = False,
) -> None:
    """Count and size the objects that are significant in the raw photons, each with an interval.

    Give the PSF if you can. One from the image makes the intervals wider.

    \b
    Example:
      smre measure experiment/ --psf psf.tif -o objects.csv --report
    """
    from smre_gpu.batch import measure as batch
    from smre_gpu.cli.parsing import options_from, require_ending
    from smre_gpu.cli.study import Study
    from smre_gpu.core.lengths import distance_of

    options, notes = options_from(flags, estimates_psf=True), Notes.of(flags)
    with refusing(WRONG_USAGE):
        require_ending(output, ".csv")
        work, study = (
            partial(batch.objects_in, distance_of(within)),
            Study.of(inputs, regions, options),
        )
        sets = batch.roi_paths(output, study.jobs) if rois else {}
        tables = ["regions"] if regions else []
        batch.outputs_of(output, options, tables, list(sets.values())).require_free()
    with study.measured(work, flags, _words, batch.with_repeats) as results:
        notes.tell_all(unlike := batch.comparison_notes(results))
        paths = batch.publish_table(output, results, study.found.refused, unlike, options, sets)
        notes.say(f"wrote {' and '.join(map(str, paths))}")


def _words(found: Any) -> list[str]:
    return [_counted(found.table["kind"].tolist()), *_associations(found.association)]


def _counted(kinds: list[str]) -> str:
    counts = [f"{kinds.count(kind)} {kind}" for kind in dict.fromkeys(sorted(kinds))]
    return f"{len(kinds)} objects ({', '.join(counts)})" if kinds else "no objects"


def _associations(table: dict[str, Any]) -> list[str]:
    """A movie's are left to the table."""
    if not table or len(set(table.get("time", [0]))) > 1:
        return []
    in_nm = table.get("within_nm")
    reach = f"{table['within'][0]:.3g} px" if in_nm is None else f"{in_nm[0]:.0f} nm"
    columns = "channel", "neighbour_channel", "share", "chance", "objects"
    return [
        f"{share:.0%} of channel {own}'s objects have one of channel {other}'s within {reach}; "
        f"chance gives {chance:.0%}"
        for own, other, share, chance, count in zip(*map(table.__getitem__, columns), strict=True)
        if count
    ]
