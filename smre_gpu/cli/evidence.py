"""`smre evidence`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from smre_gpu.cli.messages import FAILED, WRONG_USAGE, Notes, refusing
from smre_gpu.cli.options import NOISE, READING, Flags, output_option, taking


@taking(
    "confidence microscope",
    READING,
    "crop as_channels",
    NOISE,
    "correct spacing device overwrite quiet",
    confidence="The chance that nothing is marked where nothing is.",
)
def evidence(
    flags: Flags,
    raw: Annotated[Path, Argument(metavar="INPUT", help="The image as it was recorded.")],
    output: Annotated[Path, output_option("The .tif file to write.")],
) -> None:
    """Map the spots and ridges that are significant in the raw data.

    Each pixel of the map is the finest scale, in pixels, at which one shows there, or else 0.

    \b
    Example:
      smre evidence raw.tif -o evidence.tif
    """
    from smre_gpu.batch.single import evidence_in_file
    from smre_gpu.cli.parsing import free_outputs, options_from, require_ending

    options, notes = options_from(flags), Notes.of(flags)
    with refusing(WRONG_USAGE):
        require_ending(output, ".tif", ".tiff")
        outputs = free_outputs("evidence", [output], flags, raw, *options.files)
    with refusing(FAILED):
        for label, found, share in evidence_in_file(raw, options, outputs):
            for note in found.notes:
                notes.tell(note, label)
            sure = f"at {100 * options.confidence:g}% confidence"
            notes.say(f"{label}: spots or ridges cover {share:.2%} of the image, {sure}")
    notes.say(f"wrote {output}")
