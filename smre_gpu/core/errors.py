"""The errors that callers are meant to catch."""

__all__ = ["DeviceError", "InputError"]


class InputError(ValueError):
    """The image, the PSF or a setting cannot be used. The message names the cause."""


class DeviceError(InputError, RuntimeError):
    """The requested device cannot be used. The message says how to fix that."""


class DeviceFullError(DeviceError):
    """Other programs hold its memory, which may soon change."""


class TooLittleMemoryError(InputError):
    """Not even one tile fits in the memory allowed."""
