"""From what a caller gave for an option to its one canonical form, or to an `InputError`.

Each check takes the option's name and its value.
"""

import dataclasses
import math
import re
from collections.abc import Callable, Collection, Sequence
from numbers import Integral, Real
from typing import Any

from smre_gpu.core import limits
from smre_gpu.core.errors import InputError
from smre_gpu.core.lengths import parse_lengths, plausible
from smre_gpu.core.noise import Gaussian, Poisson
from smre_gpu.core.regularizers import REGULARIZERS, Regularizer

Check = Callable[[str, Any], Any]

LARGEST_SHARE = 1000
"""Of crosstalk. It is in the image's units, so a channel of high gain can have one above 1."""
_NOISES = {"auto": "auto", "poisson": Poisson(), "gaussian": Gaussian()}


def one_of(choices: Collection[str]) -> Check:
    def check(name: str, value: Any) -> str:
        if not isinstance(value, str) or value not in choices:
            raise InputError(f"unknown `{name}` {value!r}; choose from {', '.join(choices)}")
        return value

    return check


def some_of(choices: Collection[str]) -> Check:
    def check(name: str, value: Any) -> tuple[str, ...]:
        names = [own.strip() for own in value.split(",")] if isinstance(value, str) else value
        if not isinstance(names, Collection | None):
            raise InputError(f"`{name}` takes names out of {', '.join(choices)}, not {value!r}")
        chosen = {one_of(choices)(name, own) for own in (() if names is None else names)}
        return tuple(own for own in choices if own in chosen)

    return check


def each(check: Check) -> Check:
    """For one value or several."""

    def check_each(name: str, value: Any) -> tuple[Any, ...]:
        listed = _builtin(value)
        listed = [listed] if isinstance(listed, str) or not isinstance(listed, Sequence) else listed
        if len(listed) == 0:
            raise InputError(f"`{name}` is empty")
        return tuple(check(name, own) for own in listed)

    return check_each


def plain(value: Any) -> Any:
    """For JSON: a dataclass becomes its fields, after its `name` if it is one of a family."""
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        name = {"name": value.name} if hasattr(value, "name") else {}
        return name | {f.name: plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    return _builtin(value)


def _builtin(value: Any) -> Any:
    """NumPy's numbers and arrays as Python's."""
    return value.tolist() if hasattr(value, "tolist") else value


def as_tuple(name: str, value: Any) -> tuple[Any, ...]:
    return tuple(value)


def text(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise InputError(f"`{name}` must be a name, not {value!r}")
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(_builtin(value), bool):
        raise InputError(f"`{name}` must be True or False, not {value!r}")
    return bool(value)


def positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise InputError(f"`{name}` must be a positive number, not {value!r}")
    return float(value)


def positive_or_zero(name: str, value: Any) -> float:
    return 0.0 if isinstance(value, Real) and value == 0 else positive(name, value)


def chance(name: str, value: Any) -> float:
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise InputError(f"`{name}` must lie between 0 and 1, not {value!r}")
    return float(value)


def whole(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
        raise InputError(f"`{name}` takes whole numbers of at least 1, not {value!r}")
    return int(value)


def indices(name: str, value: Any) -> tuple[int, ...]:
    listed = value if isinstance(value, Sequence) else [value]
    if not all(isinstance(k, Integral) and not isinstance(k, bool) for k in listed):
        raise InputError(f"`{name}` takes numbers, counted from 0, not {value!r}")
    return tuple(map(int, listed))


def windows(name: str, value: Any) -> tuple[int, ...]:
    sizes: tuple[int, ...] = each(whole)(name, value)
    if len(set(sizes)) < len(sizes):
        raise InputError(f"`{name}` names a size twice: {sizes}")
    limits.require_within(
        max(sizes), limits.WINDOW_SIZE, "pixels on a side in `windows`", "use smaller ones"
    )
    limits.require_within(len(sizes), limits.WINDOW_SIZES, "sizes in `windows`", "use fewer")
    return sizes


def noise(name: str, value: Any) -> Any:
    return value if isinstance(value, Poisson | Gaussian) else _NOISES[one_of(_NOISES)(name, value)]


def crosstalk(name: str, value: Any) -> Any:
    """`"auto"`, 0, or rows of shares with ones on the diagonal. Text is like `1,0;15%,1`."""
    import numpy as np

    how = 'auto, 0, or a row of shares for each channel, such as "1,0;0.15,1"'
    try:
        if isinstance(value, str):
            if (text := value.strip().lower()) in ("auto", "none"):
                return "auto" if text == "auto" else 0
            rows = (re.split(r"[\s,]+", row.strip(" ,[]")) for row in re.split(r"[;/]|],", text))
            matrix = np.array([[float(k.replace("%", "e-2")) for k in row] for row in rows])
        else:
            matrix = np.array(value, float)
    except (TypeError, ValueError):
        raise InputError(f"`{name}` takes {how}, not {value!r}") from None
    if matrix.size == 1 and not matrix.any():
        return 0
    if (
        matrix.ndim != 2
        or len(matrix) != matrix.shape[1]
        or not np.isin(matrix.diagonal(), (0, 1)).all()
    ):
        raise InputError(f"`{name}` takes {how}, with 1 for the channel itself; not {value!r}")
    if not np.all((matrix >= 0) & (matrix < LARGEST_SHARE)):
        raise InputError(f"a share in `{name}` is negative or too large; 15% is written as 0.15")
    np.fill_diagonal(matrix, 1)
    if np.linalg.det(matrix) < 0.1:
        raise InputError(f"under this `{name}` the channels cannot be told apart; 15% is 0.15")
    return tuple(map(tuple, matrix.tolist())) if matrix.sum() > len(matrix) else 0


def gate(name: str, value: Any) -> str:
    """A time comes back in nanoseconds, as in `2.9ns`."""
    text = str(value).strip().lower()
    if isinstance(value, str) and text in ("auto", "none"):
        return text
    if (found := re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*([np])s", text)) is None:
        raise InputError(
            f"`{name}` takes auto, none, or a time with its unit such as 2.9ns, not {value!r}"
        )
    return f"{float(found[1]) / (1000 if found[2] == 'p' else 1):g}ns"


def regularizer(name: str, value: Any) -> Regularizer:
    if isinstance(value, Regularizer):
        return value
    return REGULARIZERS[one_of(REGULARIZERS)(name, value)]()


def dtype(name: str, value: Any) -> Any:
    import numpy as np  # `smre --help` reads this module, and must not wait for NumPy.

    try:
        kind = np.dtype(value).name
    except (TypeError, ValueError):
        kind = repr(value)
    return one_of(("float32", "float64"))(name, kind)


def memory(name: str, value: Any) -> int:
    """Bytes from a count of them, or from text such as `600MB`, `2 GB` or `1.5GiB`."""
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) > 0:
        return int(value)
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*([kmgt])(i?)b?\s*", str(value), re.IGNORECASE)
    size = 0.0
    if match is not None:
        base = 1024 if match[3] else 1000
        size = float(match[1]) * base ** ("kmgt".index(match[2].lower()) + 1)
    if not 1 <= size < math.inf:
        raise InputError(f"cannot read the {name} size {value!r}; write it like 600MB or 2GB")
    return int(size)


def axes(name: str, value: Any) -> str:
    letters = value.upper() if isinstance(value, str) else "?"
    if not (set(letters) <= set("TCHZYX") and len(set(letters)) == len(letters) > 0):
        raise InputError(
            f"`{name}` {value} must use each of the letters TCZYX, and H for bins, at most once"
        )
    return letters


def pixel_size(name: str, value: Any) -> tuple[float, ...]:
    """From text, or from numbers in micrometres."""
    if isinstance(value, str):
        lengths = parse_lengths(value, f"`{name}`")
        if not any(length.in_pixels or not plausible(length.value) for length in lengths):
            return tuple(length.value for length in lengths)
    elif isinstance(value, tuple | list) and all(
        isinstance(size, float) and plausible(size) for size in value
    ):
        return tuple(value)
    raise InputError(f"`{name}` needs a likely length, such as 20nm, not {value}")
