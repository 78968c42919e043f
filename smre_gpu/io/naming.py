"""What an output is called, and which names can be written."""

import os
from pathlib import Path

from smre_gpu.core.errors import InputError
from smre_gpu.core.parts import Part
from smre_gpu.io.pyramid import is_zarr_name, zarr_library
from smre_gpu.io.reading import SUFFIXES, TIFF_SUFFIXES

_OTHER_FORMATS = {*SUFFIXES} - {".oib", ".oif", ".ptu"}
_OTHER_FORMATS |= {".ids", ".png", ".jpg", ".jpeg", ".bmp", ".gif", ".pdf", ".nii"}
_OTHER_FORMATS |= {".npy", ".npz", ".h5", ".hdf5", ".ims", ".json", ".html", ".csv"}
_OTHER_FORMATS -= {*TIFF_SUFFIXES, ".btf", ".tf8"}
"""An output with such a name is meant as a file, and would become a folder."""


def is_file_name(output: Path) -> bool:
    return output.suffix.lower() in TIFF_SUFFIXES or is_zarr_name(output)


def require_usable_output(output: Path) -> None:
    if is_zarr_name(output):
        zarr_library()
    elif output.exists() and output.is_dir() == is_file_name(output):
        kind = "a folder" if output.is_dir() else "a file that does not end in .tif"
        raise InputError(f"{output} is {kind}; choose another output")
    elif output.suffix.lower() in _OTHER_FORMATS and not output.exists():
        raise InputError(
            f"{output}: {output.suffix} cannot be written; give a .tif, an .ome.zarr or a folder"
        )


def output_name(name: str, series: int | None, part: Part) -> str:
    stem, suffix = os.path.splitext(name)
    suffix = suffix if suffix.lower() in TIFF_SUFFIXES else ".tif"
    if stem.lower().endswith(".ome") and name.lower().endswith((*TIFF_SUFFIXES, ".zarr")):
        stem, suffix = stem[:-4], stem[-4:] + suffix
    return stem + ("" if series is None else f"_s{series}") + part.tag + suffix
