"""The errors that callers are meant to catch, and the notes that they should heed."""

__all__ = ["DeviceError", "InputError"]


class InputError(ValueError):
    """The image, the PSF or a setting cannot be used. The message names the cause."""


class DeviceError(InputError, RuntimeError):
    """The requested device cannot be used. The message names the mend."""


class Caution(str):
    """A note that the result may be wrong, which front ends show as a warning."""


class TooLittleMemoryError(InputError):
    """Not even one tile fits in the memory allowed."""
