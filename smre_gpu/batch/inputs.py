"""From the paths and patterns on a command line to the files that they mean."""

import glob
import itertools
import os
from collections.abc import Callable, Iterator
from pathlib import Path

from smre_gpu import limits
from smre_gpu.io.reading import SUFFIXES
from smre_gpu.io.record import is_result

Excluded = Callable[[Path], bool]


def expand(text: str, excluded: Excluded, results: bool = False) -> list[tuple[Path, Path]]:
    """Files, each with its place under an output folder.

    In folders and patterns, litter and `excluded` paths are passed over, and so are earlier
    results unless `results`.
    """
    found = list(itertools.islice(_candidates(Path(text).expanduser(), excluded), limits.FILES + 1))
    if len(found) > limits.FILES:
        limits.require_within(
            len(found), limits.FILES, f"or more files in {text}", "give its parts one by one"
        )
    return [
        (path, place)
        for path, place, named in found
        if named or not (excluded(path) or (not results and is_result(path)))
    ]


def why_empty(text: str) -> str:
    return (
        f"{'no image file is in it' if Path(text).is_dir() else 'there is no such file'}; "
        "check the path"
    )


def _candidates(path: Path, excluded: Excluded) -> Iterator[tuple[Path, Path, bool]]:
    if path.is_file() or _is_store(path):
        if not path.name.startswith("._"):
            yield path, Path(path.name), True
    elif path.is_dir():
        yield from (
            (file, Path(*file.parts[len(path.parts) :]), False) for file in _walk(path, excluded)
        )
    else:
        root = Path(*itertools.takewhile(lambda part: glob.escape(part) == part, path.parts))
        for match in map(Path, sorted(glob.glob(str(path), recursive=True))):
            files = _walk(match, excluded) if match.is_dir() and not _is_store(match) else [match]
            yield from ((f, f.relative_to(root), False) for f in files if _has_image_name(f.name))


def _walk(folder: Path, excluded: Excluded) -> Iterator[Path]:
    for parent, folders, names in os.walk(folder):
        here = Path(parent)
        stores = [name for name in folders if _is_store(here / name)]
        folders[:] = sorted(
            name
            for name in folders
            if not (name.startswith((".", "__MACOSX")) or name in stores or excluded(here / name))
        )
        images = sorted(filter(_has_image_name, names + stores))
        limits.require_within(
            len(images), limits.FILES, f"files in {here}", "give its parts one by one"
        )
        yield from (here / name for name in images)


def _is_store(path: Path) -> bool:
    """A Zarr store is a folder that stands for one file."""
    return path.suffix.lower() == ".zarr" and any(
        (path / name).exists() for name in (".zgroup", ".zarray", "zarr.json")
    )


def _has_image_name(name: str) -> bool:
    return not name.startswith(".") and name.lower().endswith(SUFFIXES)
