"""`smre psf`."""

from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Context, Option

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
from smre_gpu.core.notes import caution

if TYPE_CHECKING:
    from smre_gpu.io.outputs import Outputs

Spacing = dict[str, float]


def _optic(text: str) -> Any:
    return Option(help=f"For --sted: {text}")


def psf(
    context: Context,
    output: Annotated[
        Path, Option("--output", "-o", metavar="OUT", help="The .tif file to write.")
    ],
    fwhm: Annotated[
        str | None,
        Option(metavar="LATERAL[,AXIAL]", help="Make a PSF of this width, such as 60nm."),
    ] = None,
    beads: Annotated[
        Path | None, Option(metavar="FILE", help="Measure it on this bead image.")
    ] = None,
    bead_size: shared.BeadSize = None,
    from_image: Annotated[
        Path | None, Option(metavar="FILE", help="Estimate it from this image of a specimen.")
    ] = None,
    sted: Annotated[bool, Option("--sted", help="Compute it from the optics.")] = False,
    profile: shared.Profile = defaults.PROFILE_WITHOUT_IMAGE,
    pixel_size: shared.PixelSize = None,
    axes: shared.Axes = None,
    series: shared.SeriesChoice = None,
    channel: Annotated[int | None, Option(metavar="N", help="Only this channel, from 0.")] = None,
    excitation: Annotated[float, _optic("wavelength in nm.")] = 640,
    depletion: Annotated[float, _optic("wavelength in nm.")] = 775,
    emission: Annotated[float, _optic("wavelength in nm.")] = 680,
    numerical_aperture: Annotated[float, _optic("of the objective.")] = 1.4,
    refractive_index: Annotated[float, _optic("of the immersion medium.")] = 1.518,
    saturation: Annotated[float, _optic("doughnut crest over saturation intensity.")] = 20,
    gate: Annotated[
        float | None, _optic("continuous depletion, gated at so many lifetimes.")
    ] = None,
    axial_share: Annotated[float, _optic("share of depletion power that acts along z.")] = 0,
    halo: Annotated[float, _optic("share of the light that escapes depletion.")] = 0.1,
    pinhole: Annotated[float, _optic("diameter in Airy units.")] = 1,
    overwrite: shared.Overwrite = False,
) -> None:
    """Make a PSF from a width, the optics, beads or any image.

    A file with several channels gives a PSF for each. A picture of it is written beside the TIFF.

    \b
    Examples:
      smre psf --beads beads.tif -o psf.tif
      smre psf --from-image cell.tif -o psf.tif
      smre psf --fwhm 60nm,600nm --pixel-size 20nm,300nm -o psf.tif
      smre psf --sted --saturation 30 --pixel-size 20nm,100nm -o psf.tif
    """
    options = dict(locals())
    from smre_gpu.io.outputs import Outputs, with_their_sets

    if from_image and "profile" not in given(context):
        options["profile"] = defaults.PROFILE
    picture = output.with_suffix(".png") if output.name else output
    source = beads or from_image
    with refusing(WRONG_USAGE):
        if sum(way is not None for way in (fwhm, beads, from_image)) + sted != 1:
            raise InputError("give one of --fwhm, --beads, --from-image and --sted")
        require_tiff_name(output)
        outputs = Outputs("psf", (picture, output), with_their_sets([source]), overwrite)
        outputs.require_free()
        if source is None:
            kernel, spacing = _computed(options)
            kernels = [kernel]
    if not beads:
        warn_unused(context, ["bead_size"], "it goes with --beads")
    _warn_of_unused(context, sted, source is not None, shaped=not (sted or beads))
    if source is not None:
        with refusing(FAILED, source):
            kernels, spacing = _from_file(source, options)
    with refusing(FAILED, output):
        _write(kernels, spacing, outputs)


def _warn_of_unused(context: Context, sted: bool, from_file: bool, shaped: bool) -> None:
    from smre_gpu.psf import StedOptics

    warn_unused(
        context, [field.name for field in fields(StedOptics) if not sted], "it goes with --sted"
    )
    if not from_file:
        warn_unused(context, ["axes", "series", "channel"], "no file is read")
    if not shaped:
        warn_unused(context, ["profile"], "it goes with --fwhm or --from-image")


def _computed(options: dict[str, Any]) -> tuple[Any, Spacing]:
    from smre_gpu.core.blurs import width_blur
    from smre_gpu.core.request import Request
    from smre_gpu.psf import StedOptics, from_optics
    from smre_gpu.psf.requested import psf_of_widths

    sizes = Request.from_keywords(pixel_size=options["pixel_size"]).pixel_size
    spacing = {axis: size for axes, size in zip(("YX", "Z"), sizes, strict=False) for axis in axes}
    if options["sted"]:
        if not sizes:
            raise InputError("--sted needs --pixel-size, such as 20nm or 20nm,100nm")
        optics = StedOptics(**{field.name: options[field.name] for field in fields(StedOptics)})
        return from_optics(optics, [1000 * spacing[a] for a in "ZYX" if a in spacing]), spacing
    blur = width_blur(options["fwhm"], options["profile"])
    if any(not width.in_pixels for width in blur.widths[len(sizes) :]):
        raise InputError(
            "--fwhm in nm or um needs --pixel-size, such as 20nm,300nm; or give it in px"
        )
    if len(sizes) > len(blur.widths):
        Notes(False).tell(
            caution(
                "unused option",
                "the second --pixel-size was not used, since --fwhm has no axial width",
            )
        )
    return psf_of_widths(blur, "ZYX"[2 - len(blur.widths) :], spacing), spacing


def _from_file(path: Path, options: dict[str, Any]) -> tuple[list[Any], Spacing]:
    from smre_gpu.cli.parsing import request_from
    from smre_gpu.io.reading import only_series, open_images

    with open_images(path, request_from(options)) as contents:
        series = only_series(contents.series, options["series"] or ())
        channel, count = options["channel"], series.count("C")
        if not 0 <= (channel or 0) < count:
            raise InputError(f"pick one of its channels, 0 to {count - 1}, with --channel")
        kernels = []
        for number in range(count) if channel is None else [channel]:
            try:
                kernels.append(
                    (_of_beads if options["beads"] else _of_specimen)(series, number, options)
                )
            except InputError as error:
                if channel is not None or count == 1:
                    raise
                raise InputError(
                    f"channel {number}: {error}; or pick one with --channel"
                ) from error
    return kernels, dict(series.spacing)


def _of_beads(series: Any, channel: int, options: dict[str, Any]) -> Any:
    from smre_gpu.psf.beads import bead_diameter, from_beads, without_bead_size
    from smre_gpu.psf.requested import located

    if not series.space.endswith("YX"):
        raise InputError("beads must be scanned in xy planes")
    measurement = from_beads(series.volume(0, channel))
    if measurement.saturated:
        Notes(False).tell(
            caution("saturated", f"{measurement.saturated} saturated bead(s) were left out")
        )
    say(f"averaged {len(measurement.positions)} isolated bead(s)")
    if options["bead_size"] is None:
        say("the beads' own size is in the width; --bead-size takes it out")
        return measurement.psf
    blur = located(measurement.psf, series.space, series.spacing)
    return without_bead_size(blur, bead_diameter(options["bead_size"]))


def _of_specimen(series: Any, channel: int, options: dict[str, Any]) -> Any:
    """The PSF that `smre deconvolve` would estimate, on the axes of a PSF file."""
    from smre_gpu.calibration.channel import Channel
    from smre_gpu.calibration.model import build_model
    from smre_gpu.cli.parsing import request_from
    from smre_gpu.pipeline.outcome import Estimate

    model = build_model(Channel.of(series, channel, request_from(options, estimates_psf=True)))
    for note in model.notes:
        Notes(quiet=True).tell(note, options["from_image"])
    if (found := model.psf_found) is None:
        raise InputError("this channel is transmitted light, which has no PSF")
    widths = model.layout.outer_widths(found.widths)
    say(f"estimated from the image: --fwhm {Estimate.of(widths, series.axes, series.spacing)}")
    if not series.space.endswith("YX"):
        widths = (*widths, widths[-1])
    # On these axes, even an axial scan's PSF is whole.
    return replace(found, widths=widths).psf()


def _write(kernels: list[Any], spacing: Spacing, outputs: "Outputs") -> None:
    import numpy as np

    from smre_gpu.core.microscope import ChannelCalibration
    from smre_gpu.io.header import Header
    from smre_gpu.io.writing import is_ome_name, save_image
    from smre_gpu.psf.arrays import alike_in_shape, measure_fwhm
    from smre_gpu.psf.requested import located
    from smre_gpu.report.figures import as_png, psf_views, psfs_of_channels

    kernels, axes = alike_in_shape(kernels), "ZYX"[-kernels[0].ndim :]
    spacing = {axis: size for axis, size in spacing.items() if axis in axes}
    steps = [spacing.get(axis) for axis in axes]
    blurs = (located(kernel, axes, spacing) for kernel in kernels)
    channels = [ChannelCalibration(place=k, psf=blur) for k, blur in enumerate(blurs)]
    figure = psfs_of_channels(channels) if len(kernels) > 1 else psf_views(kernels[0], steps)
    values = np.stack(kernels, -3) if len(kernels) > 1 else kernels[0]
    stored = axes.replace("YX", "CYX") if len(kernels) > 1 else axes
    (picture, output), header = outputs.paths, Header(stored, values.shape, spacing)
    with outputs.writing() as hidden:
        hidden[picture].write_bytes(as_png(figure, 110, outputs.mark))
        image = values.astype("float32")
        save_image(hidden[output], image, header, is_ome_name(output), outputs.mark)
    for number, kernel in enumerate(kernels):
        widths = (
            f"{axis.lower()} {width:.2f} px" + (f" ({1000 * width * step:.0f} nm)" if step else "")
            for axis, width, step in zip(axes, measure_fwhm(kernel), steps, strict=True)
        )
        say(f"FWHM{f' of channel {number}' * (len(kernels) > 1)}: {', '.join(widths)}")
    say(f"wrote {output} and {picture}")
