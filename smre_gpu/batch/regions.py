"""Finding and reading the label image that goes with an input."""

import glob
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from smre_gpu.batch.discovery import Job
from smre_gpu.core.arrays import Array
from smre_gpu.core.errors import InputError
from smre_gpu.io.reading import open_one

_SUFFIXES = ".tif", ".tiff", ".png"
_ENDING = r"([ _.-]+(cp[ _-])?(masks?|labels?|lbl|regions?|rois?|seg))?"
"""Cellpose adds `_cp_masks` to a name, and other programs the like."""
_NO_LABEL_IMAGES = {
    ".csv": "in napari, convert the shapes to labels and save that layer as a TIFF",
    "_seg.npy": "in Cellpose, save the masks as PNG or TIFF",
    ".roi": "in Fiji, use Edit > Selection > Create Mask and save that as a TIFF",
    ".zip": "in Fiji, combine the ROIs, use Edit > Selection > Create Mask and save that as a TIFF",
}


def label_files(regions: Path, jobs: Sequence[Job]) -> list[Path | InputError]:
    """Each job's, or why it has none. Fields that differ never share one unasked."""
    found: list[Path | InputError] = []
    users: dict[object, list[int]] = defaultdict(list)
    for number, job in enumerate(jobs):
        try:
            found.append(_label_file(regions, job))
        except InputError as error:
            found.append(error)
        else:
            # One file that the user names may serve several inputs, but not one input's positions.
            users[found[-1], regions.is_dir() or job.source.path].append(number)
    for numbers in users.values():
        own = [jobs[k] for k in numbers]
        if len({_field_of(job) for job in own}) > 1:
            shared = InputError(
                f"one label image, {Path(str(found[numbers[0]])).name}, cannot serve both "
                f"{own[0].label} and {own[-1].label}; give a folder with one for each, named "
                f"{', '.join(map(_name_for, own[:4]))}{' and so on' * (len(own) > 4)}"
            )
            for number in numbers:
                found[number] = shared
    return found


def _field_of(job: Job) -> object:
    """Series of one file show the same field if it gives them the same position."""
    position = job.header.position if job.header else {}
    return job.source.path, tuple(sorted(position.items())) or job.series


def _name_for(job: Job) -> str:
    series = f"_s{job.series}" * (job.label != job.file)
    return Path(job.file).with_name(f"{_stem(job.source.path)}{series}_masks.tif").as_posix()


def _label_file(regions: Path, job: Job) -> Path:
    """In a folder it has the input's name. Of several, that in the same subfolders is taken."""
    if not regions.is_dir():
        return regions
    source = job.source.path
    stem = re.escape(_stem(source))
    for name in (rf"{stem}_s{job.series}{_ENDING}", stem + _ENDING):
        found = [
            path
            for path in regions.rglob(f"{glob.escape(_stem(source))}*")
            if path.suffix.lower() in _SUFFIXES
            and re.fullmatch(name, _stem(path), re.IGNORECASE)
            and not path.samefile(source)
        ]
        # Another condition's subfolder may hold a file of the same name.
        above = source.resolve().parent.parts
        inside = {path: path.relative_to(regions).parent.parts for path in found}
        fitting = [path for path, own in inside.items() if own == above[len(above) - len(own) :]]
        deepest = [p for p in fitting if len(inside[p]) == max(len(inside[q]) for q in fitting)]
        if len(deepest) > 1:
            raise InputError(f"both {deepest[0]} and {deepest[1]} could be its regions; keep one")
        if deepest:
            return deepest[0]
    counted = "; series count from 0" * (job.label != job.file)
    raise InputError(f"{regions} has no label image for it; name one {_name_for(job)}{counted}")


def without_label_images(jobs: Sequence[Job], regions: Path | None) -> list[Job]:
    """They may lie among the inputs, as Cellpose leaves them."""
    labels = set()
    for job in jobs if regions else ():
        with suppress(InputError):
            labels.add(_label_file(regions or Path(), job).resolve())
    return [job for job in jobs if job.source.path.resolve() not in labels]


def _stem(path: Path) -> str:
    return re.sub(r"\.ome$", "", path.stem, flags=re.IGNORECASE)


def require_labels(regions: Path) -> None:
    if not regions.exists():
        raise InputError(f"`regions` {regions} does not exist; check the path")
    for ending, advice in _NO_LABEL_IMAGES.items():
        if regions.name.lower().endswith(ending):
            raise InputError(f"`regions` {regions} is not a label image; {advice}")


def labels_in(path: Path) -> Array:
    with open_one(path, f"`regions` {path}") as image:
        if image.count("C") > 1 or image.count("T") > 1:
            raise InputError("it has several channels or frames; give one label image")
        return image.volume()
