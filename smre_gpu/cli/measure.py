"""`smre measure`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from smre_gpu.cli.messages import FAILED, WRONG_USAGE, Notes, complain, refusing
from smre_gpu.cli.options import CLUSTER, MICROSCOPE, NOISE, READING, Flags, output_option, taking
from smre_gpu.core.errors import InputError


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
    inputs: Annotated[
        list[str], Argument(metavar="INPUT...", help="Raw files, folders or patterns.")
    ],
    output: Annotated[Path, output_option("The .csv to write.")],
    regions: Annotated[
        Path | None,
        Option(metavar="FILE|FOLDER", help="Label images of cells, to count in each of them."),
    ] = None,
    within: Annotated[
        str | None,
        Option(metavar="DISTANCE", help="Two channels are neighbours within this, such as 100nm."),
    ] = None,
) -> None:
    """Count and size the objects that are significant in the raw photons, each with an interval.

    Give the PSF if you can. One from the image makes the intervals wider.

    \b
    Example:
      smre measure experiment/ --psf psf.tif -o objects.csv --report
    """
    from smre_gpu.batch.discovery import discover
    from smre_gpu.batch.measure import comparison_notes, measure_jobs, outputs_of, publish_table
    from smre_gpu.batch.regions import require_labels, without_label_images
    from smre_gpu.cli.batches import Where
    from smre_gpu.cli.parsing import options_from, require_ending
    from smre_gpu.cli.progress import single_bar
    from smre_gpu.core.lengths import distance_of

    options, notes = options_from(flags, estimates_psf=True), Notes.of(flags)
    with refusing(WRONG_USAGE):
        require_ending(output, ".csv")
        distance = distance_of(within)
        if regions is not None:
            require_labels(regions)
        outputs_of(output, options, ["regions"] if regions else []).require_free()
        found = discover(inputs, None, options)
        if not (jobs := without_label_images(found.jobs, regions)) and found.jobs:
            raise InputError(f"--regions {regions} is the input itself; give its label image")
    for path, why in found.refused:
        complain("error", f"{path}: {why}")
    for path, note in found.notes:
        notes.tell(note, path)
    results, told = [], set[str]()
    with (
        refusing(FAILED),
        Where.of(flags).start("cpu", notes) as workers,
        single_bar("measuring", notes.quiet),
    ):
        for result in measure_jobs(jobs, options, workers, notes.tell, regions, distance):
            results.append(result)
            if result.found is None:
                complain("error", f"{result.job.label}: {result.problem}")
                continue
            # What is said of a PSF that the files share is said once.
            own = [note for note in result.found.notes if note not in told]
            told |= {note for note in own if note.code in ("psf origin", "psf estimated")}
            notes.tell_all(own, result.job.label)
            counted = _counted(result.found.table["kind"].tolist())
            for line in (counted, *_associations(result.found.association)):
                notes.say(f"{result.job.label}: {line}")
        notes.tell_all(unlike := comparison_notes(results))
        if any(result.found is not None for result in results):
            tables = publish_table(output, results, found.refused, unlike, options)
            notes.say(f"wrote {' and '.join(map(str, tables))}")
    if found.refused or any(result.found is None for result in results):
        raise Exit(FAILED)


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
