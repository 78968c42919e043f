"""Writing files so that none is ever half there, and so that two runs do not write the same one."""

import hashlib
import os
import shutil
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from pathlib import Path

import psutil


class HeldOpenError(PermissionError):
    """An existing file will not give up its name, as on Windows while a viewer has it open."""


def states_of(paths: Sequence[Path]) -> tuple[tuple[int, int] | None, ...]:
    """Each file's size and when it was last written; `None` for one that is gone."""
    found = (path.stat() if path.exists() else None for path in paths)
    return tuple(state and (state.st_size, state.st_mtime_ns) for state in found)


def checksum(paths: Sequence[Path]) -> str:
    """SHA-256 of the files' bytes, one file after the other; of a folder, its files by name."""
    digest = hashlib.sha256()
    for path in paths:
        inside = (
            sorted((p for p in path.rglob("*") if p.is_file()), key=Path.as_posix)
            if path.is_dir()
            else [path]
        )
        for name in inside:
            digest.update(name.relative_to(path).as_posix().encode() * path.is_dir())
            with name.open("rb") as file:
                while block := file.read(2**20):
                    digest.update(block)
    return digest.hexdigest()


def files_checksum(files: Sequence[Path], run: int | None = None) -> str:
    """It is kept while the files stay as they are. A folder does not show changes to the files in
    it, so its checksum is kept only for the `run` of that number."""
    paths = tuple(sorted(file.absolute() for file in files))
    if any(path.is_dir() for path in paths):
        return checksum(paths) if run is None else _checksum_of(paths, run)
    # A copy can keep the size and the time of writing, but not that of the last change.
    return _checksum_of(paths, (states_of(paths), *(path.stat().st_ctime_ns for path in paths)))


@lru_cache(maxsize=512)
def _checksum_of(paths: tuple[Path, ...], states: object) -> str:
    """A file with many series is read once, for as long as it stays as it is."""
    return checksum(paths)


def _hidden(path: Path, purpose: str) -> Path:
    return path.with_name(f".{path.name[:120]}.{purpose}")


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def staged(path: Path, purpose: str = "partial") -> Iterator[Path]:
    """A hidden name beside `path`. What has that name when the block ends is removed."""
    path.parent.mkdir(parents=True, exist_ok=True)
    prefix = _hidden(path, f"{purpose}-").name
    for name in os.listdir(path.parent):
        owner = name.removeprefix(prefix)
        if name.startswith(prefix) and owner.isdecimal() and not psutil.pid_exists(int(owner)):
            _remove(path.with_name(name))  # A run that was killed has left it.
    hidden = path.with_name(f"{prefix}{os.getpid()}")
    try:
        yield hidden
    finally:
        _remove(hidden)


def publish(changes: Sequence[tuple[Path | None, Path]]) -> None:
    """Give staged files their names, or with `None` remove a file; on an error, change nothing.

    The last name is the first to go and the last to come, so that even after `kill -9` it never
    stands beside the wrong companions.
    """
    for new, _ in changes:
        if new is not None and new.is_file():
            with new.open("rb+") as file:
                os.fsync(file.fileno())
    with ExitStack() as cleanup, ExitStack() as undo:
        for _, path in reversed(changes):
            old = cleanup.enter_context(staged(path, "replaced"))
            if os.path.lexists(path):
                try:
                    path.replace(old)
                except PermissionError as error:
                    raise HeldOpenError(error.errno, error.strerror, str(path)) from error
                undo.callback(old.replace, path)
        for new, path in changes:
            if new is not None:
                new.replace(path)
                undo.callback(_remove, path)
        undo.pop_all()


@contextmanager
def locked(path: Path, waiting: Callable[[], object]) -> Iterator[None]:
    """The sole right to write `path`. `waiting` is called now and then while another run has it.

    The system drops the lock with its process, so none goes stale. The lock's file is removed,
    which the locking libraries do not do: it would litter every output folder.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    name = _hidden(path, "lock")
    while True:
        with name.open("ab") as file:
            if _try_lock(file.fileno()) and _still_named(file.fileno(), name):
                try:
                    yield
                finally:
                    if sys.platform == "win32":
                        file.close()
                    with suppress(OSError):
                        name.unlink()
                return
        waiting()
        time.sleep(0.1)


def _still_named(descriptor: int, name: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), name.stat())
    except FileNotFoundError:
        return False


def _try_lock(descriptor: int) -> bool:
    """A file system with no locks grants it: `publish` still keeps a single run's files whole."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except OSError:
        return True
    return True
