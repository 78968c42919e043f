"""`smre info`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument

from smre_gpu.cli.messages import FAILED, WRONG_USAGE, complain, print_table, refusing, say
from smre_gpu.cli.options import Flags, taking
from smre_gpu.core.errors import InputError
from smre_gpu.core.notes import RESTORED, warnings_among
from smre_gpu.core.options import Options

if TYPE_CHECKING:
    from smre_gpu.core.recording import Recording

_COLUMNS = "axes", "voxel size", "noise", "note"
_MOST_CHANNELS = 16


@taking("pixel_size axes")
def info(
    flags: Flags,
    file: Annotated[list[str], Argument(metavar="FILE...", help="Files, folders or patterns.")],
) -> None:
    """Show the series, axes, voxel size and noise of files.

    Several files are shown as a table, with a row for each series.

    \b
    Examples:
      smre info experiment.msr
      smre info experiment/
    """
    from smre_gpu.batch.inputs import expand, why_empty

    with refusing(WRONG_USAGE):
        options = Options.of(**flags)
        found = {
            text: [path for path, _ in expand(text, lambda _: False, results=True)] for text in file
        }
    paths = list(dict.fromkeys(path for some in found.values() for path in some))
    for text in (missing := [text for text in found if not found[text]]):
        complain("error", f"{text}: {why_empty(text)}")
    if len(paths) == 1:
        _in_full(paths[0], options)
    if (len(paths) > 1 and not _as_table(paths, options)) or missing:
        raise typer.Exit(FAILED)


def _as_table(paths: list[Path], options: Options) -> bool:
    """Returns whether every file could be read."""
    from smre_gpu.io.reading import open_images

    rows, readable = [], True
    with refusing(FAILED):
        for path in paths:
            try:
                with open_images(path, options) as contents:
                    for number, series in enumerate(contents.series):
                        facts = _facts(series, brief=True)
                        cells = (
                            "; ".join(text for name, text in facts if name == head)
                            for head in _COLUMNS
                        )
                        rows.append((str(path), f"{number} {series.name}", *cells))
            except InputError as error:
                complain("error", f"{path}: {error}")
                readable = False
    print_table(("file", "series", *_COLUMNS), rows)
    return readable


def _in_full(file: Path, options: Options) -> None:
    from smre_gpu.io.reading import open_images

    with refusing(FAILED, file), open_images(file, options) as contents:
        say(file)
        for number, series in enumerate(contents.series):
            say(f"series {number}" + (f": {series.name}" if series.name else ""))
            for name, text in _facts(series):
                say(f"  {name:<11}{text}")
        for line in contents.passed_over:
            say(line)


def _facts(series: "Recording", brief: bool = False) -> list[tuple[str, str]]:
    sizes = (
        f"{axis.lower()} "
        + (f"{1000 * series.spacing[axis]:.5g} nm" if axis in series.spacing else "unknown")
        for axis in series.space
    )
    facts = [
        ("axes", f"{series.axes}, {' x '.join(map(str, series.shape))}, {series.dtype}"),
        ("voxel size", ", ".join(sizes)),
    ]
    if series.interval and "T" in series.axes:
        facts.append(("interval", f"{series.interval:g} s"))
    channels = range(min(series.count("C"), _MOST_CHANNELS))
    noises = [_noise(series, channel, brief) for channel in channels]
    for channel, noise in enumerate(dict.fromkeys(noises) if brief else noises):
        name = "".join(f" ({name})" for name in series.channel_names[channel : channel + 1] if name)
        lead = f"channel {channel}{name}: " if "C" in series.axes and not brief else ""
        facts.append(("noise", lead + noise))
    for channel in () if brief else channels:
        if optics := series.optics_of(channel):
            lead = f"channel {channel}: " if "C" in series.axes else ""
            facts.append(("optics", f"{lead}{optics}"))
    notes: list[str] = [note for note in series.notes if note != RESTORED]
    if series.auxiliary:
        notes.append(f"passed over unless --series asks for it: {series.auxiliary}")
    return facts + [("note", note) for note in notes]


def _noise(series: "Recording", channel: int, brief: bool) -> str:
    from smre_gpu.calibration.layout import Layout, images_in
    from smre_gpu.calibration.noise.settling import settle_noise
    from smre_gpu.calibration.sampling import survey

    blocks = survey(images_in(series.volumes(channel), Layout.of(series.volume_shape, None)))
    try:
        estimate = settle_noise(blocks, Options(), blurred=True).of_file(series)
    except InputError as error:
        return str(error)
    if not estimate.found:
        return "no noise was found"
    reasons = "".join(f"; {note}" for note in warnings_among(estimate.notes) if not brief)
    if estimate.flicker and not estimate.defect:
        reasons += "; flicker" if brief else f"; {estimate.flicker}"
    if brief:
        return f"{estimate.noise} ({estimate.validity.replace('void', 'no test')}){reasons}"
    if estimate.validity == "void":
        return f"{estimate.noise} (a result cannot be tested){reasons}"
    return f"{estimate.noise} (a result's test is {estimate.validity}){reasons}"
