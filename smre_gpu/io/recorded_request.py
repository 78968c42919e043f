"""From a result's record back to the request that made it, so that it can be checked."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from smre_gpu.core.blurs import (
    BackgroundImage,
    Described,
    EstimatedBlur,
    GivenImage,
    MeasuredBlur,
    WidthBlur,
    checked_profile,
)
from smre_gpu.core.errors import InputError
from smre_gpu.core.lengths import Length
from smre_gpu.core.microscope import ChannelCalibration, noise_from_json
from smre_gpu.core.recording import Pixels, Recording
from smre_gpu.core.request import Request
from smre_gpu.io.privacy import named_from
from smre_gpu.io.record import Record, goes_by_name
from smre_gpu.io.recordings import load_backgrounds, load_psfs
from smre_gpu.psf.requested import located, psf_of_image, psf_of_widths


class _MissingFileError(InputError):
    """Unlike other errors in reading a request, this one is no sign of a damaged record."""


class RecordedRequest:
    def __init__(self, record: Record, path: Path, raw: Path) -> None:
        self._record, self._path = record, path
        self._folders = path.parent, raw.parent, Path()

    def request(self, names: set[str]) -> Request:
        """With those entries of its settings alone, since the user may give the others anew."""
        with self._explained("settings"):
            kept = {key: value for key, value in self._record["settings"].items() if key in names}
            if "correct" in names and "networks" not in self._record and "results" in self._record:
                # Up to release 1.2, nothing was undone unasked.
                kept["correct"] = [*kept.get("correct", ()), "none"]
            return Request.from_json(kept, self._find)

    def series(self) -> tuple[str, ...]:
        with self._explained("series"):
            described = self._record["input"]
            return (
                str(described["name"] if goes_by_name(described) else int(described["series"])),
            )

    def scales(self) -> tuple[tuple[float, float], ...]:
        """Those of a result that was stored in 16 bits."""
        with self._explained("scales"):
            scales = self._record["output"].get("scales", ())
            return tuple((float(scale["offset"]), float(scale["step"])) for scale in scales)

    def calibrations(self) -> tuple[ChannelCalibration, ...]:
        """What its settings and results say of each channel, for a record that holds no more."""
        with self._explained("PSF or noise"):
            image = next((one for one in self._record.get("images", ()) if "noise" in one), None)
            stated = (image or self._record)["input"]
            sizes = {axis: float(size) for axis, size in stated.get("voxel_size_um", {}).items()}
            shape = Pixels(tuple(stated["shape"]), np.dtype(float), lambda _: None)
            recording = Recording("", shape, stated["axes"], sizes)
            request = self.request({"channels"})
            with suppress(_MissingFileError):
                request = self.request({"channels", "psf"})
            numbers = request.channels_of(recording)
            if image is None:
                results = {result["channel"]: result for result in self._record["results"]}
            else:
                noises = zip(numbers, image["noise"], strict=True)
                results = {number: {"noise": noise} for number, noise in noises}
            return tuple(_calibration(request, recording, k, results[k]) for k in numbers)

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
        stated = [named_from(self._path.parent, path) for path in self._record.get("uses", ())]
        beside = [folder / name for folder in self._folders]
        for path in filter(Path.is_file, [*(p for p in stated if p.name == name), *beside]):
            for loaded in load_backgrounds(path) if background else load_psfs(path):
                if loaded.describe()["sha256"] == described["sha256"]:
                    return loaded
        raise _MissingFileError(
            f"{self._path} names the file {name}, which is gone or has changed; give it with "
            f"{'--background' if background else '--psf'}"
        )


def _calibration(
    request: Request, recording: Recording, number: int, result: Record
) -> ChannelCalibration:
    space, spacing, skirt = recording.space, recording.spacing, result.get("skirt")
    blur = next(iter(request.for_channel(recording, number).psf), None)
    if isinstance(blur, EstimatedBlur) and (widths := result.get("fwhm")):
        deep = "Z" in space
        lengths = tuple(Length(width, True) for width in (widths[-1], *widths[:deep]))
        blur = WidthBlur(lengths, blur.profile, widths[-2] if len(widths) - deep > 1 else None)
    if isinstance(blur, WidthBlur) and skirt is not None:
        blur = replace(blur, profile=checked_profile(skirt))
    psf = None
    if isinstance(blur, MeasuredBlur):
        psf = located(psf_of_image(blur, space, spacing)[0], space, spacing)
    elif isinstance(blur, WidthBlur) and blur.profile != "auto":
        psf = located(psf_of_widths(blur, space, spacing), space, spacing)
    source = (result.get("psf_source") or {}).get(
        "lateral", "image" if result.get("fwhm") else "given"
    )
    noise = noise_from_json(result["noise"])
    return ChannelCalibration(place=number, psf=psf, source=source, skirt=skirt, noise=noise)
