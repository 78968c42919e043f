"""`smre check`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from smre_gpu.cli import options as shared
from smre_gpu.cli.given import given, warn_unused
from smre_gpu.cli.messages import (
    FAILED,
    WRONG_USAGE,
    Notes,
    refusing,
    require_free,
    require_tiff_name,
    say,
)
from smre_gpu.errors import Caution, InputError

if TYPE_CHECKING:
    from smre_gpu.batch.recipe import Recipe

_OPTIONS_FOR = {
    "blurs": {"psf", "fwhm", "no_blur"},
    "backgrounds": {"background"},
    "noise": {"noise", "gain", "offset", "sigma"},
    "threshold": {"threshold", "confidence", "windows"},
}
"""The options that replace a part of a record, where they are not just its name."""


def check(
    context: typer.Context,
    raw: Annotated[Path, Argument(metavar="RAW", help="The image as it was recorded.")],
    restored: Annotated[
        Path, Argument(metavar="RESTORED", help="Any program's restoration of it.")
    ],
    psf: shared.PsfFiles = None,
    fwhm: shared.Fwhm = None,
    profile: shared.Profile = "mixed",
    no_blur: Annotated[
        bool, Option("--no-blur", help="Test a denoised image, with no PSF.")
    ] = False,
    fit_scale: Annotated[
        bool, Option("--fit-scale", help="First match the total intensity, for tools that rescale.")
    ] = False,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="MAP", help="Write where the data reject it.")
    ] = None,
    pixel_size: shared.PixelSize = None,
    axes: shared.Axes = None,
    series: shared.SeriesChoice = None,
    channels: shared.Channels = None,
    noise: shared.NoiseName = "auto",
    gain: shared.Gain = None,
    offset: shared.Offset = None,
    sigma: shared.Sigma = None,
    background: shared.Background = shared.NO_BACKGROUND,
    correct: shared.Correct = None,
    confidence: shared.Confidence = 0.9,
    windows: shared.Windows = None,
    threshold: shared.Threshold = None,
    boundary: shared.Boundary = "open",
    tol: shared.Tol = 1e-2,
    memory: shared.Memory = None,
    overwrite: shared.Overwrite = False,
    quiet: shared.Quiet = False,
) -> None:
    """Test any restoration against the raw data. Exits with 1 where the data reject it.

    What is not given is taken from the record beside RESTORED, if there is one.

    \b
    Examples:
      smre check raw.tif restored.tif
      smre check raw.tif other_tool.tif --fwhm 60nm --fit-scale -o map.tif
    """
    options = dict(locals())
    from smre_gpu.batch.checking import check_files
    from smre_gpu.cli.parsing import recipe_from

    recipe, notes = recipe_from(options), Notes(quiet)
    if no_blur:
        recipe = replace(recipe, blurs=())
        warn_unused(context, ["psf", "fwhm"], "--no-blur was given")
    if no_blur or not fwhm:
        warn_unused(context, ["profile"], "it goes with --fwhm")
    with refusing(WRONG_USAGE):
        recipe, scales = _completed(recipe, raw, restored, set(given(context)), notes)
        if output is not None:
            require_tiff_name(output)
            require_free([output], overwrite, [raw, restored, *recipe.files])
    rejected = False
    with refusing(FAILED):
        for finding in check_files(raw, restored, recipe, fit_scale, output, scales):
            verdict = finding.verdict
            rejected |= not verdict.consistent
            for note in verdict.notes:
                notes.tell(note, finding.label)
            scale = f", scaled by {verdict.scale:.4g}" if fit_scale else ""
            if not verdict.consistent:
                say(f"{finding.label}{scale}: rejected; {finding.rejection}")
            elif not quiet:
                void = ", but the confidence statement is void" * (verdict.validity == "void")
                say(f"{finding.label}{scale}: consistent with the data in every window{void}")
    if rejected:
        raise typer.Exit(FAILED)


def _completed(
    recipe: "Recipe", raw: Path, restored: Path, typed: set[str], notes: Notes
) -> tuple["Recipe", Any]:
    """With the record's settings where none were typed; and the scales of 16-bit output."""
    from smre_gpu.batch.recalling import TEST_SETTINGS, Recalled
    from smre_gpu.batch.record import checksum, is_result, read_record, record_path

    has_psf = bool(typed & _OPTIONS_FOR["blurs"])
    try:
        record = (
            read_record(record_path(restored)) if restored.name and is_result(restored) else None
        )
    except InputError as error:
        if not has_psf:
            raise InputError(f"{error}; give the PSF as --psf or --fwhm") from error
        notes.tell(Caution(f"{error}, so it was not used"))
        return recipe, ()
    if record is None:
        if not has_psf:
            raise InputError(
                f"{restored} has no record; give the PSF as --psf FILE or as "
                "--fwhm, or else --no-blur"
            )
        return recipe, ()
    recalled = Recalled(record, record_path(restored), raw)

    def open_parts(*names: str) -> dict[str, Any]:
        return {
            name: recalled.get(name) for name in names if not typed & _OPTIONS_FOR.get(name, {name})
        }

    settings = replace(recipe.settings, **open_parts(*TEST_SETTINGS))
    recipe = replace(recipe, settings=settings, **open_parts("blurs", "backgrounds"))
    notes.tell(f"the settings that were not given are from {record_path(restored)}")
    if raw.name == record["input"].get("file") or (
        raw.exists() and checksum([raw]) == record["input"].get("sha256")
    ):
        stated, own = recalled.get("overrides"), recipe.overrides
        overrides = replace(
            own, axes=own.axes or stated.axes, pixel_size=own.pixel_size or stated.pixel_size
        )
        recipe = replace(recipe, overrides=overrides, **open_parts("series", "channels"))
    else:
        notes.tell(
            Caution(f"{restored} was made from {record['input'].get('file')}, not from {raw}")
        )
    return recipe, recalled.get("scales")
