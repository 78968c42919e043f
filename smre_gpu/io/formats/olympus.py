"""Olympus FluoView's `.oib` and `.oif`, through oiffile. Each plane is a TIFF of its own."""

import itertools
import re
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from smre_gpu.core.arrays import Array, Shape
from smre_gpu.core.errors import InputError
from smre_gpu.core.lengths import length, number, seconds
from smre_gpu.core.notes import caution
from smre_gpu.core.optics import Optics, names_transmitted_light
from smre_gpu.core.recording import Recording
from smre_gpu.io.entries import Contents, in_frames, known
from smre_gpu.io.formats.streams import TRUNCATED, optional

_PLANE = re.compile(r"s_((?:[A-Z]\d+)+)\.tif$")
_LETTERS = {"C": "C", "Z": "Z", "T": "T", "L": "E"}
"""L is a sweep of wavelength. Among our axes that letter stands for positions."""


def read(path: Path, stack: ExitStack) -> Contents:
    file = stack.enter_context(optional("oiffile", "reading Olympus files").OifFile(path))
    planes = {
        name: {axis: int(k) for axis, k in re.findall(r"([A-Z])(\d+)", match[1])}
        for name in file.glob("*.tif")
        if (match := _PLANE.search(name))
    }
    if not planes:
        raise InputError(TRUNCATED)
    loops = list(next(iter(planes.values())))
    placed = {tuple(numbers[axis] for axis in loops): name for name, numbers in planes.items()}
    steps = [sorted(set(numbers)) for numbers in zip(*placed, strict=True)]
    if any(index not in placed for index in itertools.product(*steps)):
        raise InputError("some of its planes are missing; copy or export it again")
    axes = [file.mainfile.get(f"Axis {k} Parameters Common", {}) for k in range(8)]
    by_code: dict[str, Any] = {axis.get("AxisCode"): axis for axis in axes}
    order = str(file.mainfile["Axis Parameter Common"]["AxisOrder"])
    if not order.startswith("XY"):
        raise InputError(f"it is a scan along {order}; export it as OME-TIFF, or scan along XY")
    notes = []
    for axis, numbers in zip(loops, steps, strict=True):
        if axis != "C" and numbers != list(range(numbers[0], numbers[0] + len(numbers))):
            raise InputError(
                f"some of its planes along {axis} are missing; copy or export it again"
            )
        planned = number(by_code.get(axis, {}).get("MaxSize")) or 0
        if axis != "C" and len(numbers) < planned:
            text = (
                f"only {len(numbers)} of its {planned:g} steps along {axis} are there; unless "
                "the scan was stopped early, copy or export it again"
            )
            notes.append(caution("unwritten", text))
    first = file.asarray(next(iter(planes)))
    shape = *map(len, steps), *first.shape

    def read_frame(index: Shape) -> Array:
        return file.asarray(placed[tuple(step[k] for step, k in zip(steps, index, strict=True))])

    image = file.mainfile["Reference Image Parameter"]
    depth, time = (by_code.get(axis, {}) for axis in "ZT")
    spacing = {
        "X": length(image.get("WidthConvertValue"), image.get("WidthUnit")),
        "Y": length(image.get("HeightConvertValue"), image.get("HeightUnit")),
        "Z": length(str(depth.get("Interval")).lstrip("-"), depth.get("PixUnit")),
    }
    recording = Recording(
        "",
        in_frames(shape, first.dtype, 2, read_frame),
        "".join(_LETTERS.get(axis, "?") for axis in loops) + "YX",
        known(spacing),
        seconds(time.get("Interval"), time.get("PixUnit")),
        notes=tuple(notes),
        optics=_optics(file, next(iter(planes)), steps[loops.index("C")] if "C" in loops else [1]),
    )
    folder = path.with_name(path.name + ".files")
    return Contents([recording], files=[path, folder] if folder.is_dir() else [path])


def _optics(file: Any, plane: str, channels: list[int]) -> tuple[Optics, ...]:
    """The objective is described beside each plane, and the wavelengths in the main file."""
    scan: dict[str, Any] = {}
    with suppress(OSError, KeyError, ValueError), file.open_file(plane[:-3] + "pty") as settings:
        parsed = optional("oiffile", "reading Olympus files").SettingsFile(settings, plane)
        scan = parsed["Acquisition Parameters Common"]

    def one(channel: dict[str, Any]) -> Optics:
        kind = "confocal" if str(scan.get("Confocal")).upper() == "ON" else None
        return Optics.of(
            "transmitted" if names_transmitted_light(str(channel.get("CH Name"))) else kind,
            numerical_aperture=scan.get("ObjectiveLens NAValue"),
            excitation=channel.get("ExcitationWavelength"),
            emission=channel.get("EmissionWavelength"),
        )

    return tuple(one(file.mainfile.get(f"Channel {k} Parameters", {})) for k in channels)
