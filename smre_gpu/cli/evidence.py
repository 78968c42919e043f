"""`smre evidence`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from smre_gpu.cli.messages import (
    FAILED,
    WRONG_USAGE,
    Notes,
    refusing,
    require_ending,
    say,
)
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
    """Map the spots and ridges that the raw data prove.

    Each pixel of the map is the finest scale, in pixels, at which one shows there, or else 0.

    \b
    Example:
      smre evidence raw.tif -o evidence.tif
    """
    from smre_gpu.batch.single import prove_file
    from smre_gpu.cli.parsing import options_from
    from smre_gpu.io.outputs import Outputs, with_their_sets

    options, notes = options_from(flags), Notes.of(flags)
    with refusing(WRONG_USAGE):
        require_ending(output, ".tif", ".tiff")
        inputs = with_their_sets([raw, *options.files])
        outputs = Outputs("evidence", (output,), inputs, flags["overwrite"]).require_free()
    with refusing(FAILED):
        for label, found, share in prove_file(raw, options, outputs):
            for note in found.notes:
                notes.tell(note, label)
            if not flags["quiet"]:
                say(
                    f"{label}: spots or ridges cover {share:.2%} of the image, at "
                    f"{100 * options.confidence:g}% confidence"
                )
    if not flags["quiet"]:
        say(f"wrote {output}")
