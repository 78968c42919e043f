"""Everything about an output but its pixels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from smre_gpu.core.arrays import Shape
from smre_gpu.core.optics import Optics, optics_lines
from smre_gpu.core.recording import Recording

IMAGEJ_AXES = "TZCYX"

Item = TypeVar("Item")


@dataclass(frozen=True)
class Header:
    """`axes` ends in YX. The other fields are those of a `Recording`."""

    axes: str
    shape: Shape
    spacing: Mapping[str, float] = field(default_factory=dict)
    interval: float | None = None
    channel_names: tuple[str, ...] = ()
    colors: tuple[int | None, ...] = ()
    position: Mapping[str, float] = field(default_factory=dict)
    optics: tuple[Optics, ...] = ()
    scales: tuple[tuple[float, float], ...] = ()
    """For 16-bit output, each channel's offset and step: a value is `offset + step * stored`."""
    ranges: tuple[tuple[float, float], ...] = ()
    """For each channel, the stored values that a viewer should show as black and as white."""

    @classmethod
    def like(cls, series: Recording, channels: Sequence[int]) -> "Header":
        """A TIFF's planes are YX, so other scans (such as xz) are put in ImageJ's order."""
        axes = series.axes
        if not axes.endswith("YX"):
            axes = "".join(axis for axis in IMAGEJ_AXES if axis in axes + "YX")
        if len(channels) == 1:
            axes = axes.replace("C", "")
        shape = tuple(len(channels) if axis == "C" else series.count(axis) for axis in axes)

        def chosen(items: tuple[Item, ...]) -> tuple[Item, ...]:
            return (
                tuple(items[c] for c in channels)
                if len(items) == series.count("C") and any(items)
                else ()
            )

        names = tuple(
            "".join(filter(str.isprintable, name)) for name in chosen(series.channel_names)
        )
        return cls(
            axes,
            shape,
            series.spacing,
            series.interval,
            names,
            chosen(series.colors),
            series.position,
            chosen(tuple(series.optics)),
        )

    def count(self, axis: str) -> int:
        return self.shape[self.axes.index(axis)] if axis in self.axes else 1

    def description(self) -> list[str]:
        """Lines for what a TIFF has no field of its own for."""
        return optics_lines(self.optics) + [
            f"Channel {k}: value = {offset!r} + {step!r} * stored"
            for k, (offset, step) in enumerate(self.scales)
        ]
