"""The errors that callers are meant to catch."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """The image, the PSF or a setting cannot be used. The message names the cause.

    Examples
    --------
    >>> import numpy as np
    >>> import smre_gpu
    >>> try:
    ...     smre_gpu.deconvolve(np.ones((8, 8)), fwhm="wide")
    ... except smre_gpu.InputError:
    ...     print("refused")
    refused
    """


class DeviceError(InputError, RuntimeError):
    """The requested device cannot be used. The message says how to fix that.

    Examples
    --------
    >>> import smre_gpu
    >>> issubclass(smre_gpu.DeviceError, smre_gpu.InputError)
    True
    """


class DeviceFullError(DeviceError):
    """Other programs hold its memory, which may soon change."""


class TooLittleMemoryError(InputError):
    """Not even one tile fits in the memory allowed."""


@contextmanager
def about(subject: object) -> Iterator[None]:
    """An `InputError` inside is led by what it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from error


def reason_for(error: Exception, with_less_memory: str = "") -> str:
    """For one input of many, whose failure must not end the work on the rest."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MemoryError):
        return "; ".join(filter(None, ["the machine ran out of memory", with_less_memory]))
    return f"unexpected {type(error).__name__}: {error}; please report this"
