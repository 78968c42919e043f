"""Everything that a user asked of a batch, apart from where the files are."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np

from smre_gpu.backend.arrays import Array
from smre_gpu.batch.backgrounds import Background, BackgroundImage
from smre_gpu.batch.blur import Blur, MeasuredBlur
from smre_gpu.batch.unused import unused_options
from smre_gpu.calibration.scan.alignment import Alignment, find_alignment
from smre_gpu.calibration.width import PsfSearch
from smre_gpu.errors import InputError
from smre_gpu.io.reading import Overrides
from smre_gpu.io.series import Series
from smre_gpu.model.settings import Settings

Choice = TypeVar("Choice")
OutputType = Literal["float32", "uint16"]


@dataclass(frozen=True)
class Recipe:
    settings: Settings
    blurs: tuple[Blur, ...] = ()
    overrides: Overrides = field(default_factory=Overrides)
    series: tuple[str, ...] = ()
    channels: tuple[int, ...] = ()
    memory: int | None = None
    """The most that a process may take, in bytes."""
    report: bool = False
    overwrite: bool = False
    backgrounds: tuple[Background, ...] = (0.0,)
    output_type: OutputType = "float32"
    sequence: bool = False
    redo: bool = False
    names_regularizer: bool = False
    """Otherwise a result made with an earlier default answers it too."""

    @property
    def files(self) -> list[Path]:
        """Those that it reads besides the inputs."""
        return [
            part.path
            for part in (*self.blurs, *self.backgrounds)
            if isinstance(part, MeasuredBlur | BackgroundImage)
        ]

    def channels_of(self, series: Series) -> list[int]:
        count = series.count("C")
        if wrong := [channel for channel in self.channels if not 0 <= channel < count]:
            raise InputError(f"there is no channel {wrong[0]}; they are numbered 0 to {count - 1}")
        return list(dict.fromkeys(self.channels)) or list(range(count))

    def blur_for(self, series: Series, channel: int) -> tuple[Array | PsfSearch | None, list[str]]:
        """With notes, which also name what of the options does not apply to this image."""
        if not self.blurs:
            return None, unused_options(series, None, self.overrides)
        blur = self._for_channel(self.blurs, "PSFs", series, channel)
        psf, notes = blur.fit(series.space, series.spacing)
        return psf, [*notes, *unused_options(series, blur, self.overrides)]

    def settings_for(self, series: Series, channel: int) -> Settings:
        background = self._for_channel(self.backgrounds, "values of --background", series, channel)
        spacing = self.settings.spacing
        if spacing is None and set(series.space) <= set(series.spacing):
            spacing = tuple(series.spacing[axis] for axis in series.space)
        values = background.fit(series) if isinstance(background, BackgroundImage) else background
        return replace(self.settings, spacing=spacing, background=values)

    def alignment_for(self, series: Series, channel: int) -> Alignment:
        """What is undone is found in the sum of all channels, so that they stay in register."""
        if not {"lines", "drift"} & set(self.settings.correct):
            return find_alignment(series.volumes(channel), self.settings.correct)
        return find_alignment(series.summed_channels().volumes(0), self.settings.correct)

    def describe(self) -> dict[str, Any]:
        """As plain values for the JSON record."""
        names = (entry.name for entry in dataclasses.fields(Settings))
        backgrounds = [
            b.describe() if isinstance(b, BackgroundImage) else b for b in self.backgrounds
        ]
        return {name: plain(getattr(self.settings, name)) for name in names} | {
            "background": backgrounds if len(backgrounds) > 1 else backgrounds[0],
            "psf": [blur.describe() for blur in self.blurs],
            "axes": self.overrides.axes,
            "pixel_size_um": list(self.overrides.pixel_size),
            "channels": list(self.channels),
            "memory": self.memory,
            "output_type": self.output_type,
        }

    def _for_channel(
        self, given: Sequence[Choice], what: str, series: Series, channel: int
    ) -> Choice:
        """There may be one for all, or one per chosen channel, channel of the file, or detector."""
        channels, (detector, detectors) = self.channels_of(series), series.detector
        if len(given) in (1, series.count("C"), len(channels)):
            return given[
                channels.index(channel) if len(given) == len(channels) else channel % len(given)
            ]
        if len(given) == detectors:
            return given[detector]
        count = max(len(channels), detectors)
        raise InputError(
            f"{len(given)} {what} were given for {count} channel(s); give one, or one each"
        )


def plain(value: Any) -> Any:
    """For JSON: a dataclass becomes its fields, after its `name` if it is one of a family."""
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        name = {"name": value.name} if hasattr(value, "name") else {}
        return name | {f.name: plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    return value.item() if isinstance(value, np.generic) else value
