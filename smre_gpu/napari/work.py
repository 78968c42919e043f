"""What the button does to a layer, with no window involved."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import smre_gpu
from smre_gpu.calibration.psf_notes import summary_of
from smre_gpu.core.lengths import micrometres_per
from smre_gpu.core.notes import spelled_with
from smre_gpu.core.progress import listening
from smre_gpu.core.recording import SPACE, Recording
from smre_gpu.napari.reader import METADATA_KEY
from smre_gpu.pipeline.outcome import Outcome
from smre_gpu.report.objects import KIND_COLORS, histogram

_EVIDENCE_SHARE = 0.1
"""The share of the time that the evidence map takes."""
_CONTROLS = {
    "microscope": "the microscope file",
    "fwhm": "PSF width",
    "across_time": "“Frames help each other”",
}
_CHANNEL_LABELS = "c", "channel"


@dataclass(frozen=True)
class Answer:
    restored: Any
    evidence: Any
    """Both have the layer's shape."""
    text: str


def recording_of(
    data: Any,
    scale: Sequence[float],
    units: Sequence[object],
    labels: Sequence[object],
    spatial: int,
    metadata: Mapping[str, Any],
) -> Recording:
    """The last `spatial` axes are space. Of the others, all but channels count as time."""
    leading, space = data.ndim - spatial, SPACE[-spatial:]
    read = metadata.get(METADATA_KEY)
    if isinstance(read, Recording) and len(read.space) == spatial:
        space = read.space
    sizes = zip(space, scale[leading:], units[leading:], strict=True)
    spacing = {
        axis: float(f"{abs(step) * factor:.6g}")
        for axis, step, unit in sizes
        if (factor := micrometres_per(unit))
    }
    shape, axes = data.shape[:leading], ["T"] * leading
    for position, label in enumerate(labels[:leading]):
        if str(label).lower() in _CHANNEL_LABELS and leading <= 2 and "C" not in axes:
            axes[position] = "C"
    if axes.count("T") > 1:
        shape, axes = (math.prod(shape),), ["T"]
    image = np.asarray(data).reshape(*shape, *data.shape[leading:])
    known = read if isinstance(read, Recording) else Recording("", image, "")
    return replace(known, image=image, axes="".join(axes) + space, spacing=spacing)


def with_its_file(layer: Recording, source: tuple[Recording, int] | None) -> tuple[Recording, Any]:
    """The recording to work on, and the channel of it. A layer that was edited stands alone."""
    if source is None:
        return layer, None
    whole, number = source
    own = whole.image.take(number, whole.axes.index("C")) if "C" in whole.axes else whole.image
    if whole.axes.replace("C", "") != layer.axes or not np.array_equal(own, layer.image, True):
        return layer, None
    return replace(whole, spacing=layer.spacing), number


def restore(
    recording: Recording,
    scale: Sequence[float],
    fwhm: str,
    progress: Callable[[float], object],
    across_time: bool = False,
    microscope: str = "",
    steady: bool = False,
    source: tuple[Recording, int] | None = None,
) -> Answer:
    """`fwhm` is as typed, and `scale` is the layer's. An exception from `progress` ends it."""
    proportions = [abs(float(step)) for step in scale[-len(recording.space) :]]
    widths = _widths(fwhm)
    numbers = not isinstance(widths, str | None)
    spacing = proportions if numbers or recording.voxel is None else None
    whole, channel = with_its_file(recording, source)
    shared: dict[str, Any] = {
        "spacing": spacing,
        "microscope": microscope or None,
        "correct": ["drift"] * steady,
    }
    result = smre_gpu.deconvolve(
        whole,
        channel=channel,
        fwhm=widths,
        across_time=across_time,
        progress=lambda share: progress((1 - _EVIDENCE_SHARE) * share),
        **shared,
    )
    evidence = np.zeros(recording.shape, np.uint8)
    if result.validity != "void":
        evidence = smre_gpu.evidence(whole, channel=channel, **shared).map
    progress(1)
    return Answer(result.image, evidence, _told(Outcome.of(result.source())))


@dataclass(frozen=True)
class Objects:
    positions: Any
    """A row for each object, with a column for each axis of the layer."""
    table: Mapping[str, Any]
    colors: list[str]
    histogram: bytes
    """A PNG."""
    text: str


def measure(
    recording: Recording,
    shape: Sequence[int],
    scale: Sequence[float],
    fwhm: str,
    progress: Callable[[float], object],
    microscope: str = "",
    steady: bool = False,
    source: tuple[Recording, int] | None = None,
) -> Objects:
    """`shape` is the layer's, whose leading axes the recording may have run together."""
    widths = _widths(fwhm)
    if isinstance(widths, list):
        steps = np.abs(scale[-len(recording.space) :])
        steps = steps if len(widths) == len(steps) else steps[[-1, 0][: len(widths)]]
        widths = (widths / steps).tolist()
    whole, channel = with_its_file(recording, source)
    with listening(progress):
        found = smre_gpu.measure(
            whole,
            channel=channel,
            fwhm=widths,
            microscope=microscope or None,
            correct=["drift"] * steady,
        )
    names = {"T": "time", "C": "channel"}
    positions = [found.table[names.get(axis, axis.lower())] for axis in recording.axes]
    if len(shape) > len(positions):
        positions[:1] = np.unravel_index(positions[0], shape[: len(shape) - len(positions) + 1])
    lines = [f"{len(found)} objects.", *(f"Note: {for_the_widget(n)}." for n in found.notes)]
    colors = [KIND_COLORS[kind] for kind in found.table["kind"]]
    return Objects(
        np.transpose(positions), found.table, colors, histogram([found.table], 3), "\n".join(lines)
    )


def calibrate(
    recordings: Sequence[Recording], path: str, progress: Callable[[float], object]
) -> str:
    """Save the microscope of these layers, and say what it is."""
    with listening(progress):
        found = smre_gpu.calibrate(recordings)
    lines = [f"Saved {found.save(path)}, which the other buttons now use."]
    lines += [f"{summary_of(channel)}." for channel in found.channels]
    return "\n".join([*lines, *(f"Warning: {for_the_widget(note)}." for note in found.notes)])


def _widths(text: str) -> str | list[float] | None:
    """Numbers with no unit are in the units of the layer's scale."""
    try:
        return [float(part) for part in text.split()] or None
    except ValueError:
        return text


def _told(outcome: Outcome) -> str:
    lines = [outcome.judgement.sentence]
    lines += [f"Estimated PSF width: {estimate}." for estimate in outcome.estimates]
    lines += [f"Warning: {for_the_widget(warning)}." for warning in outcome.warnings]
    lines += [f"Note: {for_the_widget(note)}." for note in outcome.notes]
    return "\n".join(lines)


def for_the_widget(text: str) -> str:
    """Advice names the widget's own controls, where it has one for an option."""

    def spell(name: str, value: str | None) -> str:
        control = _CONTROLS.get(name, f"the smre command's --{name.replace('_', '-')}")
        return control if value is None else f"{control} {value}"

    return spelled_with(spell, text)
