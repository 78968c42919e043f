"""`smre calibrate`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from smre_gpu.cli.messages import FAILED, WRONG_USAGE, Notes, complain, quoted, refusing
from smre_gpu.cli.options import NOISE, Flags, RawInputs, output_option, taking


@taking(
    "bead_size psf fwhm profile pixel_size axes series channel sequence as_channels sum_frames",
    NOISE,
    "microscope overwrite quiet",
    microscope="With --controls, the microscope file to which the crosstalk is added.",
)
def calibrate(
    flags: Flags,
    inputs: RawInputs,
    output: Annotated[Path, output_option("The .json to write.")],
    beads: Annotated[bool, Option("--beads", help="The files show beads.")] = False,
    controls: Annotated[
        bool, Option("--controls", help="Each file shows one dye alone, and gives its crosstalk.")
    ] = False,
) -> None:
    """Find one PSF and one gain for each channel, from all files together, and keep them.

    Give the file to the other commands as --microscope, so that all images of a study are treated
    alike. A picture of the PSFs is written beside it.

    \b
    Examples:
      smre calibrate control/ treated/ -o microscope.json
      smre calibrate beads.tif --beads --bead-size 40nm -o microscope.json
      smre calibrate single_stains/ --controls --microscope microscope.json -o microscope.json
    """
    from smre_gpu.batch.discovery import discover
    from smre_gpu.batch.opening import openers_of
    from smre_gpu.calibration.pooling import pool
    from smre_gpu.calibration.psf_notes import summary_of
    from smre_gpu.calibration.psf_samples import beads_of
    from smre_gpu.calibration.single_stains import are_controls, from_controls
    from smre_gpu.cli.parsing import options_from, require_ending
    from smre_gpu.cli.progress import single_bar
    from smre_gpu.io.microscope import Microscope
    from smre_gpu.io.outputs import Outputs
    from smre_gpu.io.record import as_json
    from smre_gpu.pipeline.executor import InTurn
    from smre_gpu.report.figures import as_png, psfs_of_channels

    options, notes = options_from(flags, estimates_psf=True), Notes.of(flags)
    with refusing(WRONG_USAGE):
        require_ending(output, ".json")
        bead = beads_of(beads, flags["bead_size"], options)
        are_controls(controls, bead, options)
        picture = output.with_suffix(".png")
        found = discover(inputs, None, options)
        # The microscope file may be replaced, since the new one holds all of it.
        given = replace(options, microscope_file=None).files
        read = *given, *(file for job in found.jobs for file in job.files)
        outputs = Outputs("calibrate", (picture, output), read, flags["overwrite"]).require_free()
    for path, note in found.notes:
        notes.tell(note, path)
    with refusing(FAILED):
        openers, labels = openers_of(found.jobs, options), [job.label for job in found.jobs]
        refused: list[tuple[object, str]] = list(found.refused)
        with single_bar("calibrating", notes.quiet):
            if controls:
                channels, told = from_controls(openers, labels, options, InTurn().map)
            else:
                pooled = pool(openers, options, beads=bead, mapper=InTurn().map)
                channels, told = pooled.calibrations, pooled.notes(labels)
                refused += [(labels[k], why) for k, why in pooled.problems.items()]
        for label, why in refused:
            complain("error", f"{label}: {why}")
        notes.tell_all(told)
        if len(refused) - len(found.refused) < len(labels):
            drawn = as_png(psfs_of_channels(channels), 110, outputs.mark)
            outputs.write({picture: drawn, output: as_json(Microscope(channels).to_json())})
            notes.say(*map(summary_of, channels))
            notes.say(f"wrote {output} and {picture}; use it with --microscope {quoted(output)}")
    if refused:
        raise Exit(FAILED)
