"""`smre check`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from smre_gpu.cli.command import given, warn_unused
from smre_gpu.cli.messages import FAILED, WRONG_USAGE, Notes, refusing, say
from smre_gpu.cli.options import MICROSCOPE, NOISE, READING, Flags, output_option, taking
from smre_gpu.core.errors import InputError
from smre_gpu.core.notes import Note, caution
from smre_gpu.core.options import Options

if TYPE_CHECKING:
    from smre_gpu.io.record import Record

_PROVES_NOTHING = ", but its noise is not that of raw data, so the test does not hold"
_RECALLED = {
    "psf": {"psf", "fwhm", "no_blur", "microscope"},
    "noise": {"noise", "gain", "offset", "sigma", "microscope"},
    "threshold": {"threshold", "confidence", "windows"},
    **{
        name: {name}
        for name in (
            "background",
            "confidence",
            "windows",
            "boundary",
            "tol",
            "correct",
            "crosstalk",
        )
    },
}
"""The settings that are taken from a record, each with the options that replace it."""


@taking(
    MICROSCOPE,
    READING,
    "crop as_channels",
    NOISE,
    "background crosstalk correct confidence windows threshold boundary tol memory overwrite quiet",
)
def check(
    flags: Flags,
    context: typer.Context,
    raw: Annotated[Path, Argument(metavar="RAW", help="The image as it was recorded.")],
    restored: Annotated[
        Path, Argument(metavar="RESTORED", help="Any program's restoration of it.")
    ],
    no_blur: Annotated[
        bool, Option("--no-blur", help="Test a denoised image, with no PSF.")
    ] = False,
    fit_scale: Annotated[
        bool, Option("--fit-scale", help="First match the total intensity, for tools that rescale.")
    ] = False,
    output: Annotated[Path | None, output_option("Write where the data reject it.", "MAP")] = None,
) -> None:
    """Test any restoration against the raw data. Exits with 1 where the data reject it.

    What is not given is taken from the record beside RESTORED, if there is one.

    \b
    Examples:
      smre check raw.tif restored.tif
      smre check raw.tif other_tool.tif --fwhm 60nm --fit-scale -o map.tif
    """
    from smre_gpu.batch.single import check_files
    from smre_gpu.cli.parsing import free_outputs, options_from, require_ending

    options, notes = options_from(flags, flags["microscope"] is not None), Notes.of(flags)
    if no_blur:
        options = replace(options, psf=())
        warn_unused(context, ["psf", "fwhm"], "--no-blur was given")
    if no_blur or not flags["fwhm"]:
        warn_unused(context, ["profile"], "it goes with --fwhm")
    with refusing(WRONG_USAGE):
        typed = set(given(context))
        options, record = _completed(options, raw, restored, typed, notes)
        outputs = None
        if output is not None:
            require_ending(output, ".tif", ".tiff")
            outputs = free_outputs("check", [output], flags, raw, restored, *options.files)
    rejected = False
    with refusing(FAILED):
        for label, checked in check_files(raw, restored, options, fit_scale, outputs, record):
            verdict = checked.verdict
            rejected |= not verdict.consistent
            for note in verdict.notes:
                notes.tell(note, label)
            scale = f", scaled by {verdict.scale:.4g}" if fit_scale else ""
            if not verdict.consistent:
                say(f"{label}{scale}: rejected; {checked.rejection}")
            else:
                void = _PROVES_NOTHING * (verdict.validity == "void")
                notes.say(f"{label}{scale}: consistent with the data in every window{void}")
    if rejected:
        raise typer.Exit(FAILED)


def _completed(
    options: Options, raw: Path, restored: Path, typed: set[str], notes: Notes
) -> tuple[Options, "Record | None"]:
    """With the record's settings where none were typed."""
    from smre_gpu.core.psfs import EstimatedPsf, is_left_open
    from smre_gpu.io.files import checksum
    from smre_gpu.io.microscope import Microscope
    from smre_gpu.io.record import is_result, read_record, record_path
    from smre_gpu.io.settings import OF_THE_INPUT, recalled

    has_psf = bool(typed & _RECALLED["psf"])
    try:
        record = (
            read_record(record_path(restored)) if restored.name and is_result(restored) else None
        )
    except InputError as error:
        if not has_psf:
            raise InputError(f"{error}; give the PSF as --psf or --fwhm") from error
        notes.tell(caution("record unused", f"{error}, so it was not used"))
        return options, None
    if record is None:
        if not has_psf:
            raise InputError(
                f"{restored} has no record; give the PSF as --psf FILE or as "
                "--fwhm, or else --no-blur"
            )
        return options, None
    path, made_from = record_path(restored), record.input
    notes.tell(Note("settings from record", f"the settings that were not given are from {path}"))
    names = {name for name, replacing in _RECALLED.items() if not typed & replacing}
    if made_from.file in ("", raw.name) or (raw.exists() and checksum([raw]) == made_from.sha256):
        names |= OF_THE_INPUT - typed
    else:
        text = f"{restored} was made from {made_from.file}, not from {raw}"
        notes.tell(caution("other raw image", text))
    options = recalled(options, names, record, path, raw.parent)
    found = not has_psf and any(map(is_left_open, options.psf))
    if "microscope" not in typed and (
        found or record.settings.get("microscope") or record.setting_ids
    ):
        # What the run found, or took from a microscope, is used exactly as it was then.
        psfs = (EstimatedPsf("auto") if isinstance(b, EstimatedPsf) else b for b in options.psf)
        used = Microscope.load(path).channels
        options = replace(options, microscope=used, psf=options.psf if has_psf else tuple(psfs))
    return options, record
