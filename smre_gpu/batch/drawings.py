"""Finding the file of what was drawn on an input: its cells, or its lines."""

import glob
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from smre_gpu.batch.discovery import Job
from smre_gpu.core.errors import InputError
from smre_gpu.io import rois


class Sought(NamedTuple):
    option: str
    name: str
    suffixes: tuple[str, ...]
    ending: str
    """What programs and users add to an image's name. Cellpose adds `_cp_masks`."""
    example: str


REGIONS = Sought(
    "regions",
    "label image or ROI file",
    (".tif", ".tiff", ".png", *rois.SUFFIXES),
    r"(cp[ _-])?(masks?|labels?|lbl|regions?|seg|cells?|outlines?)",
    "_masks.tif",
)
LINES = Sought("line", "ROI file", rois.SUFFIXES, r"lines?|profiles?", "_RoiSet.zip")
_ANY_ROIS = r"rois?|roi[ _-]?set"
_NO_LABEL_IMAGES = {
    ".csv": "in napari, convert the shapes to labels and save that layer as a TIFF",
    "_seg.npy": "in Cellpose, save the masks as PNG or TIFF",
}


def files_for(
    given: Path | None, jobs: Sequence[Job], sought: Sought
) -> Sequence[Path | InputError | None]:
    """Each job's, or why it has none. Fields that differ never share one unasked."""
    if given is None:
        return [None] * len(jobs)
    found: list[Path | InputError] = []
    users: dict[object, list[int]] = defaultdict(list)
    for number, job in enumerate(jobs):
        try:
            found.append(_file_for(given, job, sought))
        except InputError as error:
            found.append(error)
        else:
            # One file that the user names may serve several inputs, but not one input's positions.
            users[found[-1], given.is_dir() or job.source.path].append(number)
    for numbers in users.values():
        own = [jobs[k] for k in numbers]
        if len({_field_of(job) for job in own}) > 1:
            shared = Path(str(found[numbers[0]]))
            kind, ending = (
                (LINES.name, LINES.example)
                if rois.is_roi_file(shared)
                else ("label image", sought.example)
            )
            names = ", ".join(name_for(job, ending) for job in own[:4])
            refusal = InputError(
                f"one {kind}, {shared.name}, cannot serve both {own[0].label} and {own[-1].label}; "
                f"give a folder with one for each, named {names}{' and so on' * (len(own) > 4)}"
            )
            for number in numbers:
                found[number] = refusal
    return found


def _field_of(job: Job) -> object:
    """Series of one file show the same field if it gives them the same position."""
    position = job.header.position if job.header else {}
    return job.source.path, tuple(sorted(position.items())) or job.series


def name_for(job: Job, ending: str) -> str:
    series = f"_s{job.series}" * (job.label != job.file)
    return Path(job.file).with_name(f"{_stem(job.source.path)}{series}{ending}").as_posix()


def _file_for(given: Path, job: Job, sought: Sought) -> Path:
    """In a folder it has the input's name. Of several, that in the same subfolders is taken."""
    if not given.is_dir():
        return given
    source = job.source.path
    stem = f"({re.escape(source.name)}|{re.escape(source.stem)}|{re.escape(_stem(source))})"
    near = [
        path
        for path in given.rglob(f"*{glob.escape(_stem(source))}*")
        if path.suffix.lower() in sought.suffixes and path.is_file() and not path.samefile(source)
    ]
    for name in (f"{stem}_s{job.series}", stem):
        forms = f"{name}([ _.-]+({sought.ending}|{_ANY_ROIS}))?|({_ANY_ROIS})[ _.-]+{name}"
        found = [path for path in near if re.fullmatch(forms, _stem(path), re.IGNORECASE)]
        # Another condition's subfolder may hold a file of the same name.
        above = source.resolve().parent.parts
        inside = {path: path.relative_to(given).parent.parts for path in found}
        fitting = [path for path, own in inside.items() if own == above[len(above) - len(own) :]]
        deepest = [p for p in fitting if len(inside[p]) == max(len(inside[q]) for q in fitting)]
        # Of cell1.zip and cell1_lines.zip, the second says what it holds.
        named = [
            p for p in deepest if re.search(f"[ _.-]({sought.ending})$", _stem(p), re.IGNORECASE)
        ]
        if len(best := named if all(map(rois.is_roi_file, deepest)) and named else deepest) > 1:
            raise InputError(f"both {best[0]} and {best[1]} could be its {sought.option}; keep one")
        if best:
            return best[0]
    names = " or ".join(dict.fromkeys(name_for(job, own.example) for own in (sought, LINES)))
    counted = "; series count from 0" * (job.label != job.file)
    raise InputError(f"{given} has no {sought.name} for it; name one {names}{counted}")


def without_drawings(jobs: Sequence[Job], given: Path | None, sought: Sought) -> list[Job]:
    """Label images may lie among the inputs, as Cellpose leaves them."""
    labels = set()
    for job in jobs if given else ():
        with suppress(InputError):
            labels.add(_file_for(given or Path(), job, sought).resolve())
    return [job for job in jobs if job.source.path.resolve() not in labels]


def _stem(path: Path) -> str:
    return re.sub(r"\.ome$", "", path.stem, flags=re.IGNORECASE)


def require_drawings(given: Path, sought: Sought) -> None:
    if not given.exists():
        raise InputError(f"`{sought.option}` {given} does not exist; check the path")
    for ending, advice in _NO_LABEL_IMAGES.items() if sought is REGIONS else ():
        if given.name.lower().endswith(ending):
            raise InputError(f"`regions` {given} is not a label image; {advice}")
