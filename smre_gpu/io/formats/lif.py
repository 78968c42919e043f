"""Leica's `.lif`, through liffile: its images, their optics, and whether LAS X processed them."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from smre_gpu.core import limits
from smre_gpu.core.arrays import Array, Shape
from smre_gpu.core.errors import InputError
from smre_gpu.core.lengths import number
from smre_gpu.core.notes import Note, caution
from smre_gpu.core.optics import Optics
from smre_gpu.core.recording import SPACE, Recording
from smre_gpu.io.colors import named_color
from smre_gpu.io.entries import Contents, as_far_as_written, in_frames, known, without_channels
from smre_gpu.io.formats import optics
from smre_gpu.io.formats.streams import TRUNCATED

_DERIVED = re.compile(
    r"(^|/)(fast flim|phasor (real|imaginary|mask)|standard deviation|decay time)[^/]*$",
    re.IGNORECASE,
)
_KINDS_OF_IMAGE = "./Data/Image", './Data/SingleMoleculeDetection[@IsImage="true"]'
_DEPLETING_LINES = 592, 660, 775
_PROCESSED = {"TauSTED": r"tau[ _-]?sted", "Lightning": r"_lng\b|_lng_|lightning"}
_GATED, _TAU_STED, _MEAN_ARRIVAL_TIME = "3", "9", "4"
"""A Stellaris channel's `GatingMode`, twice, and its `AcquisitionMode`."""
_TIME_UNITS = {"s", "ms", "us", "µs", "ns", "ps"}
_NONE = ElementTree.Element("none")
CHANNELS = "./Data/Image/ImageDescription/Channels/ChannelDescription"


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
            text = f"{own} was passed over: it holds lifetime data"
            contents.passed_over.append(Note("passed over", text))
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


def _positions(element: Any) -> Iterator[dict[str, float]]:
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
    channels, positions = element.findall(CHANNELS), tuple(_positions(element))
    times = channels_of_times(element)
    derived = _DERIVED.search(image.path) or (times and len(times) >= image.sizes.get("C", 1))
    frame_ndim = min(image.ndim, 3 if image.dims[-1:] == ("S",) else 2)
    series = Recording(
        image.path,
        in_frames(image.shape, image.dtype, frame_ndim, partial(_frame, image)),
        "".join(axis if len(axis) == 1 else "?" for axis in image.dims),
        known({axis: 1e6 * steps.get(axis, 0) for axis in SPACE}),
        steps.get("T") or None,
        colors=tuple(named_color(channel.get("LUTName", "")) for channel in channels),
        position=positions[0] if positions else {},
        positions=positions,
        auxiliary="it is a lifetime map or another derived image, not intensities"
        if derived
        else "",
        optics=optics.Deferred(partial(optics_of, element)),
        notes=processing_of(image.path.rpartition("/")[2], element),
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


class _Source(NamedTuple):
    """The settings behind one channel. A Stellaris detector can have several outputs."""

    main: Any
    step: Any
    detector: Any
    output: Any


def _sources(image: Any) -> list[_Source]:
    """In a sequential scan each step has settings of its own. Newer files name each channel's step
    and detector. In older ones the channels come in turn."""
    main = image.find("./Data/Image/Attachment/ATLConfocalSettingDefinition")
    main = _NONE if main is None else main
    steps = image.findall("./Data/Image/Attachment//LDM_Block_Sequential_List/*") or [main]
    active = {
        (str(k), detector.get("Name", str(position))): [
            _Source(main, step, detector, output)
            for output in list(detector.iter("ImageChannel")) or [_NONE]
        ]
        for k, step in enumerate(steps)
        for position, detector in enumerate(step.iter("Detector"))
        if detector.get("IsActive") == "1"
    }
    named = [
        (own.get("SequentialSettingIndex") or "0", own.get("DetectorName", ""))
        for own in map(_properties, image.iterfind(CHANNELS))
    ]
    if named and all(key in active for key in named):
        return [
            active[key][min(named[:k].count(key), len(active[key]) - 1)]
            for k, key in enumerate(named)
        ]
    return [source for own in active.values() for source in own]


def _properties(channel: Any) -> dict[str, str]:
    return {p.findtext("Key"): p.findtext("Value", "") for p in channel.iter("ChannelProperty")}


def optics_of(image: Any) -> tuple[Optics, ...]:
    return tuple(_of_detector(*source) for source in _sources(image))


def channels_of_times(image: Any) -> list[int]:
    """Those that hold a lifetime or a mean time of arrival in each pixel."""
    channels, outputs = image.findall(CHANNELS), [own.output for own in _sources(image)]
    outputs = outputs if len(outputs) == len(channels) else [_NONE] * len(channels)

    def holds_times(channel: Any, output: Any) -> bool:
        words = *channel.attrib.values(), *_properties(channel).values(), *output.attrib.values()
        return (
            channel.get("Unit") in _TIME_UNITS
            or output.get("AcquisitionMode") == _MEAN_ARRIVAL_TIME
            or any(word.replace(" ", "") == "MeanArrivalTime" for word in words)
        )

    return [k for k, pair in enumerate(zip(channels, outputs, strict=True)) if holds_times(*pair)]


def _gate(detector: Any, output: Any) -> float | None:
    """In nanoseconds. An SP8 gives picoseconds, and a Stellaris seconds."""
    if output.get("GatingMode") == _GATED:
        begins = (number(gate.get("Begin")) or 0 for gate in output.iter("DigitalGating"))
        return 1e9 * min(begins, default=0)
    gated = detector.get("IsTimeGateActivated") == "1"
    return (number(detector.get("TimeGatePulseStart")) or 0) / 1000 if gated else None


def _of_detector(main: Any, step: Any, detector: Any, output: Any) -> Optics:
    given = main.attrib | step.attrib
    bands = {b.get("Channel"): b for b in (*main.iter("MultiBand"), *step.iter("MultiBand"))}
    band = bands.get(detector.get("Channel"), {})
    low, high = (number(band.get(side)) or 0 for side in ("LeftWorld", "RightWorld"))
    emission = low + (high - low) / 3
    listed, lit = _lines((main, step), False), _lines((step,), True)
    depleting = [line for line in lit if line > high and round(line) in _DEPLETING_LINES]
    # Only a depleting laser that is listed, and off, shows that a step is not STED.
    off = not depleting and any(round(line) in _DEPLETING_LINES for line in listed)
    sted = given.get("IsSTEDActive") == "1" and not off
    reference = number(given.get("EmissionWavelengthForPinholeAiryCalculation")) or emission

    def product(*names: str) -> float | None:
        first, second = (number(given.get(name)) or 1 for name in names)
        return first * second if first * second > 1 else None

    return Optics.of(
        "transmitted" if detector.get("ScanType") == "TLD" else "sted" if sted else "confocal",
        numerical_aperture=given.get("NumericalAperture"),
        refractive_index=given.get("RefractionIndex"),
        excitation=max(
            (line for line in lit if line < low + optics.USUAL_STOKES_SHIFT), default=None
        ),
        emission=emission,
        depletion=max(depleting) if sted and depleting else None,
        depletion_power=lit[max(depleting)] if sted and depleting else None,
        pinhole=(number(given.get("PinholeAiry")) or 0) * reference / (emission or 1),
        gate=_gate(detector, output),
        accumulations=product("Line_Accumulation", "FrameAccumulation"),
        averages=product("LineAverage", "FrameAverage"),
        counting="counting" in detector.get("AcquisitionModeName", "").lower()
        and output.get("GatingMode") != _TAU_STED,
    )


def _lines(settings: tuple[Any, ...], only_lit: bool) -> dict[float, float]:
    """Each laser's wavelength, with its power in percent."""
    lines = (line for setting in settings for line in setting.iter("LaserLineSetting"))
    powers = ((number(k.get("LaserLine")) or 0, number(k.get("IntensityDev")) or 0) for k in lines)
    return {line: power for line, power in powers if power or not only_lit}


def processing_of(name: str, image: Any) -> tuple[Note, ...]:
    """Leica's software names a processed image after the method. A Stellaris also applies TauSTED
    as it scans, and then only the detector's settings tell."""
    found = {
        method: "its name says that it was"
        for method, marks in _PROCESSED.items()
        if re.search(marks, name.lower())
    }
    if any(source.output.get("GatingMode") == _TAU_STED for source in _sources(image)):
        found.setdefault("TauSTED", "its detector's settings say that it was")
    text = (
        "{} processed with {}, so it is no count of photons and the picture is not to be trusted; "
        "use the raw image beside it"
    )
    return tuple(caution("processed", text.format(lead, method)) for method, lead in found.items())
