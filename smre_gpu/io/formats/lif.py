"""Leica's `.lif`, through liffile."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from smre_gpu.core import limits
from smre_gpu.core.arrays import Array, Shape
from smre_gpu.core.errors import InputError
from smre_gpu.core.lengths import number, plausible
from smre_gpu.core.notes import Note, caution
from smre_gpu.core.recording import SPACE, Pixels, Recording
from smre_gpu.io.colors import named_color
from smre_gpu.io.entries import Contents, as_far_as_written, frame_reader, known, without_channels
from smre_gpu.io.formats import leica, optics
from smre_gpu.io.formats.streams import TRUNCATED

_DERIVED = re.compile(
    r"(^|/)(fast flim|phasor (real|imaginary|mask)|standard deviation|decay time)[^/]*$",
    re.IGNORECASE,
)
_KINDS_OF_IMAGE = "./Data/Image", './Data/SingleMoleculeDetection[@IsImage="true"]'


def read(path: Path, stack: ExitStack) -> Contents:
    import liffile

    file, contents = stack.enter_context(liffile.LifFile(path)), Contents(files=[path])
    # Which of the images that share a name liffile lists, and where, depends on its version.
    listed = list(_images(file.xml_element))
    limits.require_series_within(len(listed))
    namesakes, met = Counter(name.casefold() for name, _ in listed), Counter[str]()
    for name, element in listed:
        met[key := name.casefold()] += 1
        own = f"{name} ({met[key]})" if namesakes[key] > 1 else name
        if element.find("./Data/SingleMoleculeDetection") is not None:
            contents.passed_over.append(
                Note("passed over", f"{own} was passed over: it holds lifetime data")
            )
            continue
        image = liffile.LifImage(file, element, own)
        if image.memory_block.offset + image.memory_block.size > path.stat().st_size:
            raise InputError(TRUNCATED)
        contents.series.append(_series(image))
    return contents


def _images(parent: Any, path: str | None = None) -> Iterator[tuple[str, Any]]:
    """In the file's order."""
    for element in parent.findall("./Children/Element") or parent.findall("./Element"):
        name = "" if path is None else f"{path}/{element.get('Name', '')}".lstrip("/")
        if any(element.find(kind) is not None for kind in _KINDS_OF_IMAGE):
            yield name, element
        yield from _images(element, name)


def _places(element: Any) -> Iterator[dict[str, float]]:
    """Of each tile, in micrometres along the image's axes, against which the stage may run."""
    for scan in element.iterfind("./Data/Image/Attachment"):
        stage = dict(zip("ZYX", "ZXY" if scan.get("SwapXY") == "1" else "ZYX", strict=True))
        for tile in scan.iterfind("Tile"):
            yield {
                axis: (-1e6 if scan.get(f"Flip{axis}") == "1" else 1e6) * metres
                for axis in SPACE
                if (metres := number(tile.get(f"Pos{stage[axis]}"))) is not None
            }


def _series(image: Any) -> Recording:
    limits.require_image_within(tuple(image.shape) or (1,))
    steps = {
        axis: float(p[1] - p[0])
        for axis, p in image.coords.items()
        if axis in "TZYX" and len(p) > 1
    }
    element = image.xml_element
    channels, places = element.findall(leica.CHANNELS), tuple(_places(element))
    times = leica.channels_of_times(element)
    derived = _DERIVED.search(image.path) or (times and len(times) >= image.sizes.get("C", 1))
    frame_ndim = min(image.ndim, 3 if image.dims[-1:] == ("S",) else 2)
    series = Recording(
        image.path,
        Pixels(
            tuple(image.shape),
            np.dtype(image.dtype),
            frame_reader(image.shape, frame_ndim, partial(_frame, image)),
        ),
        "".join(axis if len(axis) == 1 else "?" for axis in image.dims),
        known({axis: plausible(1e6 * steps.get(axis, 0)) for axis in SPACE}),
        steps.get("T") or None,
        colors=tuple(named_color(channel.get("LUTName", "")) for channel in channels),
        position=places[0] if places else {},
        places=places,
        auxiliary="it is a lifetime map or another derived image, not intensities"
        if derived
        else "",
        optics=optics.Deferred(partial(leica.optics_of, element)),
        notes=leica.processing_of(image.path.rpartition("/")[2], element),
    )
    if image.memory_block.size < image.nbytes:
        written = as_far_as_written(series, image.memory_block.size // series.dtype.itemsize)
        stopped = caution("unwritten", "its scan was stopped before the end")
        series = replace(written, auxiliary=stopped)
    if derived or series.count("C") < len(channels):
        return series
    return without_channels(series, times, "it holds times of arrival, not intensities")


def _frame(image: Any, index: Shape) -> Array:
    return image.frame(**dict(zip(image.dims, index, strict=False)))
