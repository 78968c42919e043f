"""From a result's record back to the request that made it, so that it can be checked."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from smre_gpu.blurs import BackgroundImage, Blur, Described, GivenImage, WidthBlur, checked_profile
from smre_gpu.errors import InputError
from smre_gpu.io.record import Record
from smre_gpu.io.recordings import load_backgrounds, load_psfs
from smre_gpu.lengths import Length
from smre_gpu.recording import Recording
from smre_gpu.request import Request


class _MissingFileError(InputError):
    """Unlike other errors in reading a request, this one is no sign of a damaged record."""


class Recalled:
    def __init__(self, record: Record, path: Path, raw: Path) -> None:
        self._record, self._path = record, path
        self._folders = path.parent, raw.parent, Path()

    def request(self, names: set[str]) -> Request:
        """With those entries of its settings alone, since the user may give the others anew."""
        with self._explained("settings"):
            kept = {key: value for key, value in self._record["settings"].items() if key in names}
            return Request.from_json(kept, self._find)

    def series(self) -> tuple[str, ...]:
        with self._explained("series"):
            return (str(int(self._record["input"]["series"])),)

    def scales(self) -> tuple[tuple[float, float], ...]:
        """Those of a result that was stored in 16 bits."""
        with self._explained("scales"):
            scales = self._record["output"].get("scales", ())
            return tuple((float(scale["offset"]), float(scale["step"])) for scale in scales)

    def found_blurs(self, request: Request, recording: Recording) -> dict[int, Blur]:
        """For each channel whose PSF was not given in full, the one that the run used."""
        blurs: dict[int, Blur] = {}
        with self._explained("PSF"):
            deep = "Z" in self._record["input"]["axes"]
            for result in self._record["results"]:
                channel, skirt = result["channel"], result.get("skirt")
                if widths := result.get("fwhm"):
                    profile = (
                        self._record["settings"]["psf"][0]["profile"] if skirt is None else skirt
                    )
                    lengths = tuple(Length(width, True) for width in (widths[-1], *widths[:deep]))
                    along_y = widths[-2] if len(widths) - deep > 1 else None
                    blurs[channel] = WidthBlur(lengths, checked_profile(profile), along_y)
                elif skirt is not None and channel in request.channels_of(recording):
                    (given,) = request.for_channel(recording, channel).psf
                    if isinstance(given, WidthBlur):
                        blurs[channel] = replace(given, profile=checked_profile(skirt))
        return blurs

    @contextmanager
    def _explained(self, what: str) -> Iterator[None]:
        try:
            yield
        except _MissingFileError:
            raise
        except Exception as error:
            raise InputError(
                f"{self._path} was edited or is damaged: its {what} cannot be read"
            ) from error

    def _find(self, kind: type[GivenImage], described: Described) -> Any:
        """The file is known by its checksum, wherever it now is."""
        name, background = Path(described["file"]).name, kind is BackgroundImage
        stated = [self._path.parent / path for path in self._record.get("uses", ())]
        beside = [folder / name for folder in self._folders]
        for path in filter(Path.is_file, [*(p for p in stated if p.name == name), *beside]):
            for loaded in load_backgrounds(path) if background else load_psfs(path):
                if loaded.describe()["sha256"] == described["sha256"]:
                    return loaded
        raise _MissingFileError(
            f"{self._path} names the file {name}, which is gone or has changed; give it with "
            f"{'--background' if background else '--psf'}"
        )
