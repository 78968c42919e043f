"""The errors that callers are meant to catch, and the notes that they should heed."""

from collections.abc import Iterable, Mapping

__all__ = ["DeviceError", "InputError"]


class InputError(ValueError):
    """The image, the PSF or a setting cannot be used. The message names the cause."""


class DeviceError(InputError, RuntimeError):
    """The requested device cannot be used. The message names the mend."""


class Caution(str):
    """A note that the result may be wrong, which front ends show as a warning."""


class TooLittleMemoryError(InputError):
    """Not even one tile fits in the memory allowed."""


class Detail(str):
    """A note that few users need. It goes to `--verbose` and the record."""


def told_once(notes: Mapping[int, Iterable[str]]) -> list[str]:
    """The notes of each channel as one list. One that is not true of all names its channels."""
    owners: dict[str, list[int]] = {}
    for channel, own in notes.items():
        for note in dict.fromkeys(own):
            owners.setdefault(note, []).append(channel)
    return [
        note
        if len(channels) == len(notes) or note.startswith("channel ")
        else type(note)(f"channel {', '.join(map(str, channels))}: {note}")
        for note, channels in owners.items()
    ]
