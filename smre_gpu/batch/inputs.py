"""From the paths and patterns on a command line to the files that they mean, and their names."""

import glob
import itertools
import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from smre_gpu.core import limits
from smre_gpu.io.privacy import from_home
from smre_gpu.io.reading import FOREIGN, SUFFIXES, why_not_read
from smre_gpu.io.record import is_result

Excluded = Callable[[Path], bool]
PassedOver = dict[Path, str]
"""Files that look like images and were not read, each with the reason."""

_BY_PRODUCTS = ".ims", ".ptu", ".png", ".npy"
"""Beside a microscope's images, these are mostly converted copies, photon streams and figures."""
_EXPORT = "PNG and NumPy files beside other images are read only if you name them"
_TWIN = "another image has the same name, and would have the same output"


def expand(
    text: str, excluded: Excluded, results: bool = False, passed_over: PassedOver | None = None
) -> list[tuple[Path, Path]]:
    """Files, each with its place under an output folder.

    In folders and patterns, litter and `excluded` paths are left out, and so are earlier
    results unless `results`. Images that are not read are added to `passed_over`.
    """
    found = list(itertools.islice(_candidates(Path(text).expanduser(), excluded), limits.FILES + 1))
    if len(found) > limits.FILES:
        limits.require_within(
            len(found), limits.FILES, f"or more files in {text}", "give its parts one by one"
        )
    met = [path for path, _, named in found if not named and not excluded(path)]
    reasons = _reasons_to_pass_over(met)
    if passed_over is not None:
        passed_over |= reasons
    return [
        (path, place)
        for path, place, named in found
        if named or not (excluded(path) or path in reasons or (not results and is_result(path)))
    ]


def _reasons_to_pass_over(files: list[Path]) -> PassedOver:
    """A PNG in a folder of stacks is more likely a figure than data."""
    reasons = {path: why for path in files if (why := why_not_read(path))}
    readable = [path for path in files if path not in reasons]
    stems = {p.with_suffix("") for p in readable if not is_by_product(p)}
    for path in readable:
        if stems and path.suffix.lower() in (".png", ".npy"):
            reasons[path] = _EXPORT
        elif is_by_product(path) and path.with_suffix("") in stems:
            reasons[path] = _TWIN
    return reasons


def is_by_product(path: Path) -> bool:
    return path.suffix.lower() in _BY_PRODUCTS


def counted(passed_over: PassedOver) -> str:
    counts = Counter(passed_over.values())
    return "passed over: " + "; ".join(
        f"{count} {'file' if count == 1 else 'files'} ({why})" for why, count in counts.items()
    )


def why_empty(text: str) -> str:
    passed_over: PassedOver = {}
    expand(text, lambda _: False, passed_over=passed_over)
    if passed_over:
        return f"no file in it has a format that can be read; {counted(passed_over)}"
    if expand(text, lambda _: False, results=True):
        return "it holds only results of smre-gpu; give the raw images"
    missing = "no image file is in it" if Path(text).is_dir() else "there is no such file"
    return f"{missing}; check the path"


def root_of(text: str) -> Path:
    """The file or folder itself, or the folder at which a pattern begins."""
    path = Path(text).expanduser()
    plain = itertools.takewhile(lambda part: glob.escape(part) == part, path.parts)
    return path if path.exists() else Path(*plain)


def _candidates(path: Path, excluded: Excluded) -> Iterator[tuple[Path, Path, bool]]:
    """Each file, its place, and whether the user named it."""
    if path.is_file() or is_store(path):
        if not path.name.startswith("._"):
            yield path, _place_of(path), True
    elif path.is_dir():
        yield from (
            (file, Path(*file.parts[len(path.parts) :]), False) for file in _walk(path, excluded)
        )
    else:
        root = root_of(str(path))
        for match in map(Path, sorted(glob.glob(str(path), recursive=True))):
            if _within_store(match, root):
                continue
            if match.is_dir() and not is_store(match):
                files = list(_walk(match, excluded))
            else:
                files = [match] if match.is_dir() or _has_image_name(match.name) else []
            yield from ((file, file.relative_to(root), False) for file in files)


def _within_store(path: Path, root: Path) -> bool:
    """Whether a pattern that begins at `root` has gone down into a store that it matched."""
    return any(part.lower().endswith(".zarr") for part in path.relative_to(root).parts[:-1])


def _place_of(path: Path) -> Path:
    """An image inside a Zarr store keeps its way there, since its own name is only a number."""
    store = next((p for p in path.absolute().parents if p.suffix.lower() == ".zarr"), None)
    if store is None or not path.is_dir():
        return Path(path.name)
    return store.stem / path.absolute().relative_to(store)


def _walk(folder: Path, excluded: Excluded) -> Iterator[Path]:
    visited = [folder.resolve()]
    for parent, folders, names in os.walk(folder, followlinks=True):
        here = Path(parent)
        stores = [
            name for name in folders if name.lower().endswith(".zarr") and is_store(here / name)
        ]
        folders[:] = [
            name
            for name in sorted(folders)
            if not (name.startswith((".", "__MACOSX")) or name in stores or excluded(here / name))
            and not name.endswith(".oif.files")
            and _leads_somewhere_new(here / name, visited)
        ]
        images = sorted(filter(_has_image_name, names + stores))
        limits.require_within(
            len(images), limits.FILES, f"files in {here}", "give its parts one by one"
        )
        yield from (here / name for name in images)


def _leads_somewhere_new(folder: Path, visited: list[Path]) -> bool:
    """A link to what is walked anyway would repeat files, and one to a parent would never end."""
    if not folder.is_symlink():
        return True
    target = folder.resolve()
    if any(target.is_relative_to(known) or known.is_relative_to(target) for known in visited):
        return False
    visited.append(target)
    return True


def is_store(path: Path) -> bool:
    """A Zarr store, or a group in one, is a folder that stands for one file."""
    inside = any(part.lower().endswith(".zarr") for part in path.absolute().parts)
    return inside and any((path / name).exists() for name in (".zgroup", ".zarray", "zarr.json"))


def _has_image_name(name: str) -> bool:
    return not name.startswith(".") and name.lower().endswith((*SUFFIXES, *FOREIGN))


class Names:
    """A file is named from its input folder down, however that folder was typed.

    With several such folders, as many of their own last names go first as tell them apart.
    """

    def __init__(self, inputs: Sequence[str]) -> None:
        folders = set(map(_folder_of, inputs))
        outer = [own for own in folders if folders.isdisjoint(own.parents)]
        parts = {own: from_home(own).parts[bool(from_home(own).anchor) :] for own in outer}
        longest = max(map(len, parts.values()), default=0)
        for count in range(longest + 1):
            self._leads = {own: Path(*(parts[own][-count:] if count else ())) for own in outer}
            if len(set(self._leads.values())) == len(outer):
                break

    def __call__(self, path: Path) -> str:
        full = Path(os.path.abspath(path.expanduser()))
        folder = next((own for own in full.parents if own in self._leads), full.parent)
        if from_home(full).parts[0] == "~" != from_home(folder).parts[0]:
            return from_home(full).as_posix()
        return (self._leads.get(folder, Path()) / full.relative_to(folder)).as_posix()


def _folder_of(text: str) -> Path:
    """A Zarr store stands for one file, and an image in it is named with it."""
    root = Path(os.path.abspath(root_of(text)))
    if is_store(root):
        return next(p for p in (root, *root.parents) if p.name.lower().endswith(".zarr")).parent
    return root if root.is_dir() else root.parent
