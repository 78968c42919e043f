"""From the paths on a command line to a list of jobs, before any work starts."""

import glob
import itertools
import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from smre_gpu.batch.recipe import Recipe
from smre_gpu.batch.record import read_record, record_path
from smre_gpu.errors import InputError
from smre_gpu.io.reading import SUFFIXES, TIFF_SUFFIXES, list_series, open_images, pick_series


@dataclass(frozen=True)
class Job:
    """One series of one file, and where its result goes."""

    source: Path
    series: int
    output: Path
    label: str
    voxels: int


@dataclass
class Discovery:
    jobs: list[Job] = field(default_factory=list)
    refused: list[tuple[Path, str]] = field(default_factory=list)
    notes: list[tuple[Path, str]] = field(default_factory=list)


def is_file_name(output: Path) -> bool:
    return output.suffix.lower() in TIFF_SUFFIXES


def discover(inputs: Sequence[str], output: Path, recipe: Recipe) -> Discovery:
    """Raises `InputError` where the outputs cannot be laid out; a bad input is only listed."""
    if output.exists() and output.is_dir() == is_file_name(output):
        kind = "a folder" if output.is_dir() else "a file that does not end in .tif"
        raise InputError(f"{output} is {kind}; choose another output")
    found, seen = Discovery(), set()
    protected = {blur.path.resolve() for blur in recipe.blurs if hasattr(blur, "path")}
    psf_files = set(protected)
    for text in inputs:
        files = list(_expand(text, output, psf_files))
        if not files:
            what = "no image file is in it" if Path(text).is_dir() else "there is no such file"
            found.refused.append((Path(text), f"{what}; check the path"))
        for path, relative in files:
            protected.add(path.resolve())
            try:
                with open_images(path, recipe.overrides) as contents:
                    members = frozenset(file.resolve() for file in contents.files)
                    protected |= members
                    if members in seen:
                        continue
                    seen.add(members)
                    numbers = pick_series(contents.series, recipe.series)
            except InputError as error:
                found.refused.append((path, str(error)))
                continue
            source, several = contents.files[0], len(contents.series) > 1
            if is_file_name(output) and len(numbers) > 1:
                raise InputError(
                    f"{path} holds several images; give a folder as the output, "
                    f"or pick one with --series: {list_series(contents.series)}"
                )
            found.notes += [(source, note) for note in contents.passed_over]
            for number in numbers:
                name = _output_name(source.name, number if several else None)
                target = output if is_file_name(output) else output / relative.with_name(name)
                label = f"{source} (series {number})" if several else str(source)
                voxels = math.prod(contents.series[number].shape)
                found.jobs.append(Job(source, number, target, label, voxels))
    _require_distinct(found.jobs, protected)
    return found


def _expand(text: str, output: Path, psf_files: set[Path]) -> Iterator[tuple[Path, Path]]:
    """Files, each with its place under the output folder."""
    path = Path(text).expanduser()
    if path.is_file():
        if not path.name.startswith("._"):
            yield path, Path(path.name)
    elif path.is_dir():
        yield from ((file, file.relative_to(path)) for file in _walk(path, output, psf_files))
    else:
        fixed = itertools.takewhile(lambda part: glob.escape(part) == part, path.parts)
        root = Path(*fixed)
        for match in map(Path, sorted(glob.glob(str(path), recursive=True))):
            files = _walk(match, output, psf_files) if match.is_dir() else [match]
            yield from ((f, f.relative_to(root)) for f in files if _is_input(f, psf_files))


def _walk(folder: Path, output: Path, psf_files: set[Path]) -> Iterator[Path]:
    for parent, folders, names in os.walk(folder):
        here = Path(parent)
        folders[:] = sorted(
            name
            for name in folders
            if not name.startswith((".", "__MACOSX"))
            and (here / name).resolve() != output.resolve()
        )
        yield from (here / name for name in sorted(names) if _is_input(here / name, psf_files))


def _is_input(path: Path, psf_files: set[Path]) -> bool:
    """Not litter, not the PSF, and not one of our own results."""
    if path.name.startswith(".") or path.suffix.lower() not in SUFFIXES:
        return False
    record = read_record(record_path(path)) or {}
    return path.resolve() not in psf_files and record.get("output", {}).get("file") != path.name


def _output_name(name: str, series: int | None) -> str:
    stem, suffix = os.path.splitext(name)
    if suffix.lower() not in TIFF_SUFFIXES:
        suffix = ".tif"
    elif stem.lower().endswith(".ome"):
        stem, suffix = stem[:-4], stem[-4:] + suffix
    return stem + ("" if series is None else f"_s{series}") + suffix


def _require_distinct(jobs: list[Job], protected: set[Path]) -> None:
    taken: dict[str, Job] = {}
    identities = {_identity(path) for path in protected}
    for job in jobs:
        if _identity(job.output) in identities:
            raise InputError(
                f"{job.output} is an input and would be overwritten; choose another output"
            )
        # Some file systems ignore case, and x.tif and x.tiff would share x.json.
        other = taken.setdefault(str(record_path(job.output).resolve()).casefold(), job)
        if other is not job:
            raise InputError(
                f"{other.label} and {job.label} would both be written to {job.output}; "
                "give a folder as the output, rename one, or run them separately"
            )


def _identity(path: Path) -> object:
    """The same for all names of one file."""
    return (path.stat().st_dev, path.stat().st_ino) if path.exists() else path.resolve()
