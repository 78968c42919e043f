"""The microscope file. A result's record can stand in for one."""

import itertools
import json
import os
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from smre_gpu.core.errors import InputError
from smre_gpu.core.microscope import ChannelCalibration
from smre_gpu.core.request import Request
from smre_gpu.io.outputs import Outputs
from smre_gpu.io.record import as_json
from smre_gpu.io.recorded_request import RecordedRequest
from smre_gpu.version import __version__

FORMAT, FORMAT_VERSION = "smre-gpu microscope", 1
_RECORD_VERSION = 1


@dataclass(frozen=True)
class Microscope:
    """For each channel and setting, the PSF with its uncertainty, and the gain and offset.

    `calibrate` finds one, and every `Result` has the one that it used. Give it as `microscope=`
    to treat all images of a study alike.
    """

    channels: tuple[ChannelCalibration, ...]
    notes: tuple[str, ...] = field(default=(), compare=False)
    """What calibrating noticed. They are not saved."""

    def to_json(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "version": __version__,
            "channels": [channel.to_json() for channel in self.channels],
        }

    @classmethod
    def from_json(cls, described: Any) -> "Microscope":
        if not isinstance(described, dict) or described.get("format") != FORMAT:
            raise InputError("it is neither a microscope file nor a result's record")
        _require_version(described, FORMAT_VERSION)
        try:
            if not (isinstance(listed := described.get("channels"), list) and listed):
                raise InputError("it lists no channels")
            channels = tuple(map(ChannelCalibration.from_json, listed))
            if any(a.rivals(b) for a, b in itertools.combinations(channels, 2)):
                raise InputError("it lists a channel twice")
        except InputError as error:
            raise InputError(f"it was edited or is damaged: {error}; calibrate again") from error
        return cls(channels)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write one JSON file. It replaces an earlier microscope, and others with `overwrite`."""
        path = Path(path)
        if path.exists() and not (overwrite or is_microscope_file(path)):
            raise InputError(f"{path} exists and is no microscope file; choose another name")
        outputs = Outputs("calibrate", (path,), (), True, (path.with_suffix(".png"),))
        outputs.write({path: as_json(self.to_json())})
        return path

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Microscope":
        """From a microscope file, or from the record beside a result or a table."""
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"microscope takes a Microscope or the path of one, not {path!r}")
        try:
            described = _parsed(Path(path))
            if isinstance(described, dict) and described.get("program") == "smre-gpu":
                return _of_record(described, Path(path))
            return cls.from_json(described)
        except InputError as error:
            raise InputError(f"the microscope {path} cannot be used: {error}") from error


def with_microscope(request: Request, given: Any) -> Request:
    """`given` is a `Microscope`, the path of one, or `None`."""
    if given is None:
        return request
    if isinstance(given, Microscope):
        return replace(request, microscope=given.channels)
    channels = Microscope.load(given).channels
    # A record may be replaced by a run that uses it, since the new one holds the same microscope.
    own_file = Path(given) if is_microscope_file(Path(given)) else None
    return replace(request, microscope=channels, microscope_file=own_file)


def is_microscope_file(path: Path) -> bool:
    with suppress(InputError):
        return isinstance(described := _parsed(path), dict) and described.get("format") == FORMAT
    return False


def _parsed(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            if b"{" not in file.read(4096):
                raise InputError("it is not JSON; give the .json that smre calibrate wrote")
        return json.loads(path.read_bytes(), object_pairs_hook=_without_repeats)
    except OSError as error:
        raise InputError(f"cannot open it ({error.strerror}); check the path") from error
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is damaged, or is not JSON ({error})") from error


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(entries := dict(pairs)) < len(pairs):
        raise InputError("it was edited or is damaged: it gives one entry twice")
    return entries


def _require_version(described: dict[str, Any], newest: int) -> None:
    version = described.get("format_version")
    if type(version) is int and version > newest:
        raise InputError(f"it has format_version {version}, from a newer smre-gpu; upgrade")
    if type(version) is not int or version < 1:
        raise InputError('it was edited or is damaged: its "format_version" cannot be read')


def _of_record(record: dict[str, Any], path: Path) -> Microscope:
    """An older record gives what it has. A large PSF is read from the file that it names."""
    _require_version(record, _RECORD_VERSION)
    recorded = RecordedRequest(record, path, path)
    if "microscope" not in record:
        return Microscope(recorded.calibrations())
    if record["microscope"] is None:
        raise InputError("its files were measured with several microscopes; run smre calibrate")
    channels = Microscope.from_json(record["microscope"]).channels
    if all(channel.psf is not None for channel in channels):
        return Microscope(channels)
    pairs = zip(channels, recorded.calibrations(), strict=False)
    return Microscope(tuple(replace(own, psf=own.psf or named.psf) for own, named in pairs))
