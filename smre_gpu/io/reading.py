"""Opening any supported file as a list of images."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from smre_gpu.backend.arrays import Array, Box
from smre_gpu.errors import InputError
from smre_gpu.io.colors import resolve_samples
from smre_gpu.io.series import AXES, Contents, Reader, Series, images_in
from smre_gpu.io.tiff import read_tiff
from smre_gpu.io.vendors import read_lif, read_obf

TIFF_SUFFIXES = (".tif", ".tiff")
_READERS = {
    **dict.fromkeys((*TIFF_SUFFIXES, ".lsm", ".btf", ".tf8"), read_tiff),
    ".msr": read_obf,
    ".obf": read_obf,
    ".lif": read_lif,
}
SUFFIXES = tuple(_READERS)
_UNLABELLED = "QI"


@dataclass(frozen=True)
class Overrides:
    """What the user knows better than the file."""

    axes: str | None = None
    pixel_size: tuple[float, ...] = ()
    """Lateral and, if given, axial, in micrometres."""

    def __post_init__(self) -> None:
        axes = self.axes
        if axes is not None and not (set(axes) <= set(AXES) and len(set(axes)) == len(axes) > 1):
            raise InputError(f"--axes {axes} must use each of the letters {AXES} at most once")


@contextmanager
def open_images(path: Path, overrides: Overrides | None = None) -> Iterator[Contents]:
    """The file's images, which can be read until the block ends."""
    with ExitStack() as stack:
        with _explained():
            if path.stat().st_size == 0:
                raise InputError("the file is empty; copy or export it again")
            contents = _READERS.get(path.suffix.lower(), read_tiff)(path, stack)
            entries, contents.series = contents.series, []
            for entry in entries:
                _add_images(contents, entry, overrides or Overrides())
        if not contents.series:
            raise InputError("; ".join(["it holds no image", *contents.passed_over]))
        yield contents


def pick_series(series: Sequence[Series], wanted: Sequence[str]) -> list[int]:
    """The numbers of the series that are asked for by number, by name or by a part of a name."""
    picked = []
    for text in wanted:
        names = [entry.name.casefold() for entry in series]
        if text.isdecimal():
            matches = [int(text)] if int(text) < len(series) else []
        else:
            exact = [k for k, name in enumerate(names) if text.casefold() == name]
            matches = exact or [k for k, name in enumerate(names) if text.casefold() in name]
        if not matches:
            raise InputError(f"there is no series {text}; choose from {list_series(series)}")
        picked += matches
    return sorted(set(picked)) if wanted else list(range(len(series)))


def only_series(series: Sequence[Series], wanted: Sequence[str] = ()) -> Series:
    first, *others = pick_series(series, wanted)
    if others:
        raise InputError(f"it holds several images; pick one with --series: {list_series(series)}")
    return series[first]


def list_series(series: Sequence[Series]) -> str:
    return ", ".join(
        f"{k} ({entry.name})" if entry.name else str(k) for k, entry in enumerate(series)
    )


def _add_images(contents: Contents, entry: Series, overrides: Overrides) -> None:
    entry = replace(entry, reader=partial(_read_explained, entry.reader))
    entry = resolve_samples(_labelled(entry, overrides.axes))
    images = images_in(_resized(entry, overrides.pixel_size))
    if isinstance(images, str):
        contents.passed_over.append(f"{entry.name or 'an entry'} was passed over: {images}")
    else:
        contents.series += images


def _labelled(entry: Series, axes: str | None) -> Series:
    if axes is None or len(axes) != len(entry.axes):
        for position in reversed(range(len(entry.axes))):
            if entry.shape[position] == 1 and entry.axes[position] not in "YX":
                entry = entry.fixed(position, 0)
    if axes is not None and len(entry.axes) > 1:
        if len(axes) != len(entry.axes):
            raise InputError(f"--axes {axes} does not fit its shape {entry.shape}")
        return replace(entry, axes=axes)
    unlabelled = [axis for axis in entry.axes if axis in _UNLABELLED]
    if len(unlabelled) > 1 or (unlabelled and "Z" in entry.axes):
        raise InputError(f"its axes, of shape {entry.shape}, have no labels; name them with --axes")
    if unlabelled:
        entry = replace(entry, axes=entry.axes.replace(unlabelled[0], "Z"))
        return entry.noted(
            "the pages have no axis label and were taken as z; --axes overrides this"
        )
    return entry


def _resized(entry: Series, pixel_size: tuple[float, ...]) -> Series:
    given = {
        axis: size for axes, size in zip(("YX", "Z"), pixel_size, strict=False) for axis in axes
    }
    return replace(entry, spacing={**entry.spacing, **given})


def _read_explained(reader: Reader, box: Box) -> Array:
    with _explained():
        return reader(box)


@contextmanager
def _explained() -> Iterator[None]:
    """The readers raise all sorts of errors on a damaged file; users should see one kind."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"cannot open it ({error.strerror}); check the path") from error
    except Exception as error:
        raise InputError(
            f"it is not a readable TIFF, LSM, MSR, OBF or LIF file ({error}); "
            "copy or export it again"
        ) from error
