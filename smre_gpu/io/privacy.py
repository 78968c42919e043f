"""Naming files without the user's home folder, since results are published and passed on."""

import os
import re
from contextlib import suppress
from functools import lru_cache
from pathlib import Path, PurePath


def without_home(text: str) -> str:
    """With `~` for the home folder, however a path in the text leads there."""
    if os.sep not in text and "/" not in text:
        return text
    return _spellings(os.path.expanduser("~"), os.getcwd()).sub("~", text)


@lru_cache(maxsize=4)
def _spellings(home: str, working: str) -> re.Pattern[str]:
    found = []
    for own in map(PurePath, {home, os.path.realpath(home)}):
        # A service's home can be the root, which names nobody.
        if own.is_absolute() and own.name:
            found.append(r"(?:(?:\.\.[\\/])*\.\.)?" + _pattern_of(own) + r"(?![\w-]|\.\w)")
            with suppress(ValueError):  # It is on another drive.
                if (way := PurePath(os.path.relpath(own, working))).name == own.name:
                    found.append(_pattern_of(way) + r"(?=[\\/])")
    either = "|".join(sorted(found, key=len, reverse=True)) or "(?!)"
    return re.compile(rf"(?<![\w.~\\/+-])(?:{either})", re.IGNORECASE if os.name == "nt" else 0)


def _pattern_of(path: PurePath) -> str:
    """An error's text may double the backslashes."""
    return r"[\\/]+".join(map(re.escape, path.as_posix().split("/")))


def from_home(path: Path) -> Path:
    """An absolute path, with `~` for the home folder if it lies there."""
    return Path(without_home(os.path.abspath(path)))


def path_from(folder: Path, path: Path) -> str:
    """As a record in `folder` names a file: relative, so that both can move together, unless the
    way there leads into the home folder."""
    target, start = path.parent.resolve() / path.name, folder.resolve()
    if from_home(target).parts[0] == "~" != from_home(start).parts[0]:
        return from_home(target).as_posix()
    try:
        return Path(os.path.relpath(target, start)).as_posix()
    except ValueError:  # It is on another drive.
        return target.as_posix()


def named_from(folder: Path, name: object) -> Path:
    """The file that a record in `folder` means."""
    return folder / (os.path.expanduser(str(name)) if str(name).startswith("~/") else str(name))
