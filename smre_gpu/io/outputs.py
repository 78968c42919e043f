"""The one way by which any command's files get their names.

No output replaces an input, a file that a record names as one, or another command's output.
`overwrite` lets it replace its own kind, and files of which nothing is known.
"""

import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from smre_gpu.core.errors import InputError
from smre_gpu.io.files import HeldOpenError, locked, publish, staged
from smre_gpu.io.ownership import Mention, is_same_file, mark_of, mentions_in, owner_of
from smre_gpu.io.reading import open_images
from smre_gpu.io.record import record_path

_ELSEWHERE = "choose another output"


class Mentions:
    """The inputs that records name. Each folder is read once, however many outputs go there."""

    def __init__(self) -> None:
        self._by_name: dict[tuple[Path, bool], dict[str, list[Mention]]] = {}

    def of(self, path: Path, around: bool) -> list[Mention]:
        if (place := (path.parent, around)) not in self._by_name:
            found = defaultdict(list)
            for mention in mentions_in(*place):
                for name in {mention.path.name, mention.path.resolve().name}:
                    found[name.casefold()].append(mention)
            self._by_name[place] = found
        return [m for m in self._by_name[place].get(path.name.casefold(), ()) if m.means(path)]


@dataclass(frozen=True)
class Outputs:
    command: str
    paths: tuple[Path, ...]
    """The main one is the last."""
    inputs: tuple[Path, ...] = ()
    overwrite: bool = False
    unwritten: tuple[Path, ...] = ()
    """Companions that this run does not write. Those of an earlier run would be stale, and go."""
    permission: str = "add `overwrite`"
    mentions: Mentions = field(default_factory=Mentions, compare=False)

    @property
    def main(self) -> Path:
        return self.paths[-1]

    @property
    def mark(self) -> str:
        return mark_of(self.command)

    def reading(self, *files: Path) -> "Outputs":
        return replace(self, inputs=(*self.inputs, *files))

    def require_free(self) -> "Outputs":
        """It is checked again at the end, since another run may finish first."""
        self.require_harmless()
        if taken := [path for path in self.paths if path.exists() and not self.overwrite]:
            raise InputError(f"{taken[0]} exists; {self.permission} or {_ELSEWHERE}")
        folder = next(own for own in self.main.absolute().parents if own.exists())
        try:
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise InputError(
                f"{self.main} cannot be written ({error.strerror}); {_ELSEWHERE}"
            ) from error
        return self

    def require_harmless(self) -> None:
        """What not even `overwrite` allows."""
        stores = [own.resolve() for own in self.inputs if own.is_dir()]
        for path in reversed(self.paths):
            if any(path.resolve().is_relative_to(store) for store in stores) or (
                path.exists() and any(_holds(path, own) for own in self.inputs)
            ):
                raise InputError(f"{path} is an input and would be overwritten; {_ELSEWHERE}")
            if path.exists() and (why := self._why_kept(path)):
                raise InputError(f"{path} {why}, and is never replaced; {_ELSEWHERE}")

    def held(self, waiting: Callable[[], object] = lambda: None) -> AbstractContextManager[None]:
        """The sole right to all outputs whose names differ from the main one's in the ending."""
        return locked(record_path(self.main), waiting)

    @contextmanager
    def writing(self) -> Iterator[dict[Path, Path]]:
        """A hidden file for each path. All take their names, or after an error none."""
        with self.named_in_errors(), self.held(), self.require_free().staging() as hidden:
            yield hidden
            self.publish(hidden)

    def write(self, contents: Mapping[Path, bytes]) -> None:
        with self.writing() as hidden:
            for path, partial in hidden.items():
                partial.write_bytes(contents[path])

    @contextmanager
    def staging(self) -> Iterator[dict[Path, Path]]:
        with ExitStack() as stack:
            yield {path: stack.enter_context(staged(path)) for path in self.paths}

    def publish(self, hidden: Mapping[Path, Path]) -> None:
        """For a caller that has them `held`."""
        self.require_harmless()
        stale = [(None, path) for path in self.unwritten if self._is_own(path)]
        publish([*stale, *((partial, path) for path, partial in hidden.items())])

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        """A full disk names no file, and other errors name a hidden one."""
        try:
            yield
        except HeldOpenError:
            raise
        except OSError as error:
            raise OSError(error.errno, error.strerror or str(error), str(self.main)) from error

    def _is_own(self, path: Path) -> bool:
        owner = owner_of(path) if path.exists() else None
        return owner is not None and owner.command == self.command and not self._why_kept(path)

    def _why_kept(self, path: Path) -> str | None:
        owner = owner_of(path)
        if owner is not None and owner.command != self.command:
            return f"is an output of smre {owner.command}"
        main = owner and owner.output
        if main and main.exists() and not is_same_file(main, self.main):
            return f"belongs to {main}"
        # Raw images lie further from their records than results do.
        for mention in self.mentions.of(path, around=owner is None):
            if mention.is_image or owner is None:
                return f"is an input of the run that {mention.record} records"
        return None


def _holds(output: Path, file: Path) -> bool:
    inside = output.is_dir() and file.resolve().is_relative_to(output.resolve())
    return inside or is_same_file(output, file)


def with_their_sets(paths: Iterable[Path | None]) -> tuple[Path, ...]:
    """The files, and those that are read with them."""
    files = [path for path in paths if path is not None]
    for path in list(files):
        with suppress(InputError), open_images(path) as contents:
            files += contents.files
    return tuple(files)
