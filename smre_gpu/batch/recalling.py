"""From a result's record back to the recipe that made it, so that it can be checked."""

from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path
from typing import Any

from smre_gpu.batch.backgrounds import Background, BackgroundImage
from smre_gpu.batch.blur import Blur, MeasuredBlur, WidthBlur, width_blur
from smre_gpu.batch.record import Record
from smre_gpu.errors import InputError
from smre_gpu.io.lengths import Length
from smre_gpu.io.reading import Overrides
from smre_gpu.model.settings import Settings
from smre_gpu.statistics.noise import Gaussian, Poisson

TEST_SETTINGS = ("noise", "confidence", "windows", "threshold", "boundary", "tol", "correct")


class Recalled:
    """Each part is rebuilt only when asked for, since the user may give it instead."""

    def __init__(self, record: Record, path: Path, raw: Path) -> None:
        self._record, self._path, self._settings = record, path, record["settings"]
        self._folders = path.parent, raw.parent, Path()

    def get(self, name: str) -> Any:
        """A field of a `Recipe` or one of `TEST_SETTINGS`; or `scales`, for 16-bit output."""
        try:
            if name in TEST_SETTINGS:
                return self._setting(name)
            return getattr(self, f"_{name}")()
        except InputError:
            raise
        except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{self._path} was edited or is damaged: its {name} cannot be read"
            ) from error

    def _setting(self, name: str) -> Any:
        value = self._settings.get(
            name, next(f.default for f in fields(Settings) if f.name == name)
        )
        if name == "noise" and isinstance(value, dict):
            value = {"poisson": Poisson, "gaussian": Gaussian}[value["name"]](
                **{k: v for k, v in value.items() if k != "name"}
            )
        try:
            return getattr(Settings.from_keywords(**{name: value}), name)
        except InputError as error:
            raise ValueError(name) from error

    def _overrides(self) -> Overrides:
        return Overrides(self._settings["axes"], tuple(map(float, self._settings["pixel_size_um"])))

    def _series(self) -> tuple[str, ...]:
        return (str(int(self._record["input"]["series"])),)

    def _channels(self) -> tuple[int, ...]:
        return tuple(map(int, self._settings["channels"]))

    def _scales(self) -> tuple[tuple[float, float], ...]:
        return tuple(
            (float(s["offset"]), float(s["step"])) for s in self._record["output"].get("scales", ())
        )

    def _blurs(self) -> tuple[Blur, ...]:
        described = self._settings["psf"]
        if described and described[0].get("fwhm") == "auto":
            return tuple(self._estimates(described[0]["profile"]))
        return tuple(
            self._file(MeasuredBlur, d, "--psf")
            if "file" in d
            else width_blur(d["fwhm"], d["profile"])
            for d in described
        )

    def _estimates(self, profile: Any) -> Iterator[WidthBlur]:
        deep = "Z" in self._record["input"]["axes"]
        for widths in {
            result["channel"]: result["fwhm"] for result in self._record["results"]
        }.values():
            lengths = tuple(Length(width, True) for width in (widths[-1], *widths[:deep]))
            yield WidthBlur(lengths, profile, widths[-2] if len(widths) - deep > 1 else None)

    def _backgrounds(self) -> tuple[Background, ...]:
        described = self._settings["background"]
        listed = described if isinstance(described, list) else [described]
        return tuple(
            self._file(BackgroundImage, d, "--background")
            if isinstance(d, dict)
            else d
            if d == "auto"
            else float(d)
            for d in listed
        )

    def _file(self, kind: Any, described: Record, option: str) -> Any:
        """The file is known by its checksum, wherever it now is."""
        name = Path(described["file"]).name
        stated = [self._path.parent / path for path in self._record.get("uses", ())]
        for path in (
            *(p for p in stated if p.name == name),
            *(folder / name for folder in self._folders),
        ):
            for loaded in kind.load(path) if path.is_file() else ():
                if loaded.describe()["sha256"] == described["sha256"]:
                    return loaded
        raise InputError(
            f"{self._path} names the file {name}, which is gone or has "
            f"changed; give it with {option}"
        )
