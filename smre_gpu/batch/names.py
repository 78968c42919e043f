"""What tables and pages call the inputs of a run."""

import os
from collections.abc import Sequence
from pathlib import Path

from smre_gpu.batch.inputs import is_store, root_of
from smre_gpu.io.privacy import from_home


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
