"""`smre check`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from smre_gpu.cli import options as shared
from smre_gpu.cli.command import given, warn_unused
from smre_gpu.cli.messages import (
    FAILED,
    WRONG_USAGE,
    Notes,
    refusing,
    require_tiff_name,
    say,
)
from smre_gpu.core import defaults
from smre_gpu.core.errors import InputError
from smre_gpu.core.notes import Note, caution

if TYPE_CHECKING:
    from smre_gpu.core.request import Request
    from smre_gpu.io.recorded_request import RecordedRequest

_RECALLED = {
    "psf": {"psf", "fwhm", "no_blur", "microscope"},
    "noise": {"noise", "gain", "offset", "sigma", "microscope"},
    "threshold": {"threshold", "confidence", "windows"},
    **{
        name: {name}
        for name in ("background", "confidence", "windows", "boundary", "tol", "correct")
    },
}
"""The settings that are taken from a record, each with the options that replace it."""
_RECALLED_FOR_ITS_INPUT = {
    "pixel_size_um": {"pixel_size"},
    **{name: {name} for name in ("axes", "as_channels", "sum_frames", "channels", "crop", "time")},
}
"""The same for those that hold only for the file that the record was made from."""


def check(
    context: typer.Context,
    raw: Annotated[Path, Argument(metavar="RAW", help="The image as it was recorded.")],
    restored: Annotated[
        Path, Argument(metavar="RESTORED", help="Any program's restoration of it.")
    ],
    microscope: shared.MicroscopeFile = None,
    psf: shared.PsfFiles = None,
    fwhm: shared.Fwhm = None,
    profile: shared.Profile = defaults.PROFILE,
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
    as_channels: shared.AsChannels = False,
    sum_frames: shared.SumFrames = False,
    channels: shared.Channels = None,
    crop: shared.Crop = None,
    time: shared.Time = None,
    noise: shared.NoiseName = defaults.NOISE,
    gain: shared.Gain = None,
    offset: shared.Offset = None,
    sigma: shared.Sigma = None,
    background: shared.Background = shared.NO_BACKGROUND,
    correct: shared.Correct = None,
    confidence: shared.Confidence = defaults.CONFIDENCE,
    windows: shared.Windows = None,
    threshold: shared.Threshold = None,
    boundary: shared.Boundary = defaults.BOUNDARY,
    tol: shared.Tol = defaults.TOL,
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
    from smre_gpu.batch.single import check_files
    from smre_gpu.cli.parsing import request_from
    from smre_gpu.io.outputs import Outputs, with_their_sets

    request, notes = request_from(options, estimates_psf=microscope is not None), Notes(quiet)
    if no_blur:
        request = replace(request, psf=())
        warn_unused(context, ["psf", "fwhm"], "--no-blur was given")
    if no_blur or not fwhm:
        warn_unused(context, ["profile"], "it goes with --fwhm")
    with refusing(WRONG_USAGE):
        typed = set(given(context))
        request, recalled = _completed(request, raw, restored, typed, notes)
        outputs = None
        if output is not None:
            require_tiff_name(output)
            inputs = with_their_sets([raw, restored, *request.files])
            outputs = Outputs("check", (output,), inputs, overwrite).require_free()
    rejected = False
    with refusing(FAILED):
        for label, checked in check_files(raw, restored, request, fit_scale, outputs, recalled):
            verdict = checked.verdict
            rejected |= not verdict.consistent
            for note in verdict.notes:
                notes.tell(note, label)
            scale = f", scaled by {verdict.scale:.4g}" if fit_scale else ""
            if not verdict.consistent:
                say(f"{label}{scale}: rejected; {checked.rejection}")
            elif not quiet:
                void = (
                    ", but its noise is not that of raw data, so that proves nothing"
                    if verdict.validity == "void"
                    else ""
                )
                say(f"{label}{scale}: consistent with the data in every window{void}")
    if rejected:
        raise typer.Exit(FAILED)


def _completed(
    request: "Request", raw: Path, restored: Path, typed: set[str], notes: Notes
) -> tuple["Request", "RecordedRequest | None"]:
    """The request, with the record's settings where none were typed."""
    from smre_gpu.core.blurs import EstimatedBlur, is_left_open
    from smre_gpu.io.microscope import Microscope
    from smre_gpu.io.record import checksum, is_result, read_record, record_path
    from smre_gpu.io.recorded_request import RecordedRequest

    has_psf = bool(typed & _RECALLED["psf"])
    try:
        record = (
            read_record(record_path(restored)) if restored.name and is_result(restored) else None
        )
    except InputError as error:
        if not has_psf:
            raise InputError(f"{error}; give the PSF as --psf or --fwhm") from error
        notes.tell(caution("record unused", f"{error}, so it was not used"))
        return request, None
    if record is None:
        if not has_psf:
            raise InputError(
                f"{restored} has no record; give the PSF as --psf FILE or as "
                "--fwhm, or else --no-blur"
            )
        return request, None
    recalled = RecordedRequest(record, record_path(restored), raw)

    notes.tell(
        Note(
            "settings from record",
            f"the settings that were not given are from {record_path(restored)}",
        )
    )
    options = dict(_RECALLED)
    if (
        raw.name == record["input"].get("file")
        or not record["input"].get("file")
        or (raw.exists() and checksum([raw]) == record["input"].get("sha256"))
    ):
        options |= _RECALLED_FOR_ITS_INPUT
        request = replace(request, series=request.series or recalled.series())
    else:
        notes.tell(
            caution(
                "other raw image",
                f"{restored} was made from {record['input'].get('file')}, not from {raw}",
            )
        )
    names = {name for name, replacing in options.items() if not typed & replacing}
    stated = recalled.request(names)
    part = replace(
        request.part, **{name: getattr(stated.part, name) for name in names & {"crop", "time"}}
    )
    fields = [name.removesuffix("_um") for name in names - {"crop", "time"}]
    request = replace(request, part=part, **{name: getattr(stated, name) for name in fields})
    found = not has_psf and any(map(is_left_open, request.psf))
    kept = record["settings"].get("microscope") or record.get("setting_ids")
    if "microscope" not in typed and (found or kept):
        # What the run found, or took from a microscope, is used exactly as it was then.
        blurs = (EstimatedBlur("auto") if isinstance(b, EstimatedBlur) else b for b in request.psf)
        used = Microscope.load(record_path(restored)).channels
        request = replace(request, microscope=used, psf=request.psf if has_psf else tuple(blurs))
    return request, recalled
