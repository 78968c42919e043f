"""Everything that a user asked of a batch, apart from where the files are."""

import dataclasses
from dataclasses import dataclass, field, replace
from typing import Any

from smre_gpu.batch.blur import Blur
from smre_gpu.errors import InputError
from smre_gpu.io.reading import Overrides
from smre_gpu.io.series import Series
from smre_gpu.model.settings import Settings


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

    def channels_of(self, series: Series) -> list[int]:
        count = series.count("C")
        if wrong := [channel for channel in self.channels if not 0 <= channel < count]:
            raise InputError(f"there is no channel {wrong[0]}; they are numbered 0 to {count - 1}")
        return list(dict.fromkeys(self.channels)) or list(range(count))

    def settings_for(self, series: Series) -> Settings:
        if self.settings.spacing is None and set(series.space) <= set(series.spacing):
            return replace(self.settings, spacing=tuple(series.spacing[a] for a in series.space))
        return self.settings

    def describe(self) -> dict[str, Any]:
        """As plain values for the JSON record."""
        names = (entry.name for entry in dataclasses.fields(Settings))
        return {name: plain(getattr(self.settings, name)) for name in names} | {
            "psf": [blur.describe() for blur in self.blurs],
            "axes": self.overrides.axes,
            "pixel_size_um": list(self.overrides.pixel_size),
            "channels": list(self.channels),
            "memory": self.memory,
        }


def plain(value: Any) -> Any:
    """For JSON: a dataclass becomes its fields, after its `name` if it is one of a family."""
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        name = {"name": value.name} if hasattr(value, "name") else {}
        return name | {f.name: plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    return value
