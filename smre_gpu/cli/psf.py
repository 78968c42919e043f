"""`smre psf`."""

from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Context, Option

from smre_gpu.cli.command import given, warn_unused
from smre_gpu.cli.messages import FAILED, WRONG_USAGE, Notes, complain, refusing, say
from smre_gpu.cli.options import Flags, output_option, taking
from smre_gpu.core.errors import InputError
from smre_gpu.core.options import OPTIONS, Options

if TYPE_CHECKING:
    from smre_gpu.io.outputs import Outputs

Spacing = dict[str, float]


def _optic(text: str) -> Any:
    return Option(help=f"For --sted: {text}")


@taking("bead_size pixel_size axes series overwrite")
def psf(
    flags: Flags,
    context: Context,
    output: Annotated[Path, output_option("The .tif file to write.")],
    fwhm: Annotated[
        str | None,
        Option(metavar="LATERAL[,AXIAL]", help="Make a PSF of this width, such as 60nm."),
    ] = None,
    beads: Annotated[
        Path | None, Option(metavar="FILE", help="Measure it on this bead image.")
    ] = None,
    from_image: Annotated[
        Path | None, Option(metavar="FILE", help="Estimate it from this image of a specimen.")
    ] = None,
    sted: Annotated[bool, Option("--sted", help="Compute it from the optics.")] = False,
    profile: Annotated[str, Option(metavar="NAME", help=OPTIONS["profile"].meaning)] = "mixed",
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
    halo: Annotated[float, _optic("share of the photons that escape depletion.")] = 0.1,
    pinhole: Annotated[float, _optic("diameter in Airy units.")] = 1,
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
    from smre_gpu.cli.parsing import free_outputs, require_ending
    from smre_gpu.psf import StedOptics

    if from_image:
        flags["profile"] = profile if "profile" in given(context) else "auto"
    source = beads or from_image
    with refusing(WRONG_USAGE):
        if sum(way is not None for way in (fwhm, beads, from_image)) + sted != 1:
            raise InputError("give one of --fwhm, --beads, --from-image and --sted")
        require_ending(output, ".tif", ".tiff")
        outputs = free_outputs("psf", [output.with_suffix(".png"), output], flags, source)
        if source is None:
            kernel, spacing = _computed(flags["pixel_size"], fwhm, profile, context.params)
            kernels = [kernel]
    optics = [field.name for field in fields(StedOptics)]
    for names, used, why in (
        (["bead_size"], beads, "it goes with --beads"),
        (optics, sted, "it goes with --sted"),
        (["axes", "series", "channel"], source, "no file is read"),
        (["profile"], fwhm or from_image, "it goes with --fwhm or --from-image"),
    ):
        warn_unused(context, () if used else names, why)
    if source is not None:
        with refusing(FAILED, source):
            kernels, spacing = _from_file(source, channel, bool(beads), flags)
    with refusing(FAILED, output):
        _write(kernels, spacing, outputs)


def _computed(
    pixel_size: str | None, fwhm: str | None, profile: str, optics: Flags
) -> tuple[Any, Spacing]:
    from smre_gpu.core.psfs import widths_from_text
    from smre_gpu.psf import StedOptics, from_optics
    from smre_gpu.psf.requested import psf_of_widths

    sizes = Options.of(pixel_size=pixel_size).read.pixel_size
    spacing = {axis: size for axes, size in zip(("YX", "Z"), sizes, strict=False) for axis in axes}
    if fwhm is None:
        if not sizes:
            raise InputError("--sted needs --pixel-size, such as 20nm or 20nm,100nm")
        sted = StedOptics(**{field.name: optics[field.name] for field in fields(StedOptics)})
        return from_optics(sted, [1000 * spacing[a] for a in "ZYX" if a in spacing]), spacing
    psf = widths_from_text(fwhm, profile)
    if any(not width.in_pixels for width in psf.widths[len(sizes) :]):
        raise InputError(
            "--fwhm in nm or um needs --pixel-size, such as 20nm,300nm; or give it in px"
        )
    if len(sizes) > len(psf.widths):
        complain("warning", "the second --pixel-size was not used, since --fwhm has no axial width")
    return psf_of_widths(psf, "ZYX"[2 - len(psf.widths) :], spacing), spacing


def _from_file(
    path: Path, channel: int | None, beads: bool, flags: Flags
) -> tuple[list[Any], Spacing]:
    from smre_gpu.cli.parsing import options_from
    from smre_gpu.io.reading import only_series, open_images

    with open_images(path, options_from(flags)) as contents:
        series = only_series(contents.series, flags["series"] or ())
        count = series.count("C")
        if not 0 <= (channel or 0) < count:
            raise InputError(f"pick one of its channels, 0 to {count - 1}, with --channel")
        kernels = []
        for number in range(count) if channel is None else [channel]:
            try:
                if beads:
                    kernels.append(_of_beads(series, number, flags["bead_size"]))
                else:
                    kernels.append(_of_specimen(path, series, number, flags))
            except InputError as error:
                if channel is not None or count == 1:
                    raise
                raise InputError(
                    f"channel {number}: {error}; or pick one with --channel"
                ) from error
    return kernels, dict(series.spacing)


def _of_beads(series: Any, channel: int, bead_size: str | None) -> Any:
    from smre_gpu.psf.beads import bead_diameter, from_beads, without_bead_size
    from smre_gpu.psf.requested import located

    if not series.space.endswith("YX"):
        raise InputError("beads must be scanned in xy planes")
    measurement = from_beads(series.volume(0, channel))
    if measurement.saturated:
        complain("warning", f"{measurement.saturated} saturated bead(s) were left out")
    say(f"averaged {len(measurement.positions)} isolated bead(s)")
    if bead_size is None:
        say("the beads' own size is in the width; --bead-size takes it out")
        return measurement.psf
    psf = located(measurement.psf, series.space, series.spacing)
    return without_bead_size(psf, bead_diameter(bead_size))


def _of_specimen(path: Path, series: Any, channel: int, flags: Flags) -> Any:
    """The PSF that `smre deconvolve` would estimate, on the axes of a PSF file."""
    from smre_gpu.calibration.channel import Channel
    from smre_gpu.calibration.model import build_model
    from smre_gpu.cli.parsing import options_from
    from smre_gpu.pipeline.outcome import Estimate

    model = build_model(Channel.of(series, channel, options_from(flags, estimates_psf=True)))
    for note in model.notes:
        Notes(quiet=True).tell(note, path)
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
    from smre_gpu.io.writing import Header, is_ome_name, save_image
    from smre_gpu.psf.arrays import alike_in_shape, measure_fwhm
    from smre_gpu.psf.requested import located
    from smre_gpu.report.figures import as_png, psf_views, psfs_of_channels

    kernels, axes = alike_in_shape(kernels), "ZYX"[-kernels[0].ndim :]
    spacing = {axis: size for axis, size in spacing.items() if axis in axes}
    steps = [spacing.get(axis) for axis in axes]
    psfs = (located(kernel, axes, spacing) for kernel in kernels)
    channels = [ChannelCalibration(place=k, psf=given) for k, given in enumerate(psfs)]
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
