"""`smre info`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from smre_gpu.cli import options as shared
from smre_gpu.cli.messages import FAILED, WRONG_USAGE, refusing, say
from smre_gpu.errors import InputError

if TYPE_CHECKING:
    from smre_gpu.io.series import Series


def info(
    file: Annotated[Path, Argument(metavar="FILE", help="A TIFF, LSM, MSR, OBF or LIF file.")],
    pixel_size: shared.PixelSize = None,
    axes: shared.Axes = None,
) -> None:
    """Show a file's series, axes, voxel size and noise.

    \b
    Example:
      smre info experiment.msr
    """
    from smre_gpu.cli.parsing import overrides_from
    from smre_gpu.io.reading import open_images

    with refusing(WRONG_USAGE):
        overrides = overrides_from({"pixel_size": pixel_size, "axes": axes})
    with refusing(FAILED, file), open_images(file, overrides) as contents:
        say(file)
        for number, series in enumerate(contents.series):
            say(f"series {number}" + (f": {series.name}" if series.name else ""))
            for name, text in _facts(series):
                say(f"  {name:<11}{text}")
        for line in contents.passed_over:
            say(line)


def _facts(series: "Series") -> list[tuple[str, str]]:
    sizes = (
        f"{axis.lower()} "
        + (f"{1000 * series.spacing[axis]:.5g} nm" if axis in series.spacing else "unknown")
        for axis in series.space
    )
    facts = [
        ("axes", f"{series.axes}, {' x '.join(map(str, series.shape))}, {series.dtype}"),
        ("voxel size", ", ".join(sizes)),
    ]
    facts += (
        [("interval", f"{series.interval:g} s")] if series.interval and "T" in series.axes else []
    )
    for channel in range(series.count("C")):
        label = f"channel {channel}: " if "C" in series.axes else ""
        facts.append(("noise", label + _noise(series, channel)))
    notes = [*series.notes, *["JPEG compression voids the confidence statement"] * series.lossy]
    return facts + [("note", note) for note in notes]


def _noise(series: "Series", channel: int) -> str:
    from smre_gpu.batch.stored import stored_images
    from smre_gpu.calibration.channel import settle_noise
    from smre_gpu.calibration.sampling import survey
    from smre_gpu.model.settings import Settings
    from smre_gpu.tiling.layout import Layout

    blocks = survey(stored_images(series, channel, Layout.of(series.volume_shape, None)))
    try:
        finding = settle_noise(blocks, Settings(), blurred=True)
    except InputError as error:
        return str(error)
    return f"{finding.noise} (the confidence statement is {finding.validity})"
