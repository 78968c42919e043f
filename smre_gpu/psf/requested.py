"""The PSF that a user asked for, made to fit an image."""

from collections.abc import Mapping

import numpy as np

from smre_gpu.core.errors import InputError
from smre_gpu.core.notes import Note
from smre_gpu.core.psfs import MeasuredPsf, PsfWidths
from smre_gpu.psf.arrays import Psf
from smre_gpu.psf.measured import resampled
from smre_gpu.psf.profiles import from_fwhm

_NARROWEST_ON_IMAGE = 0.01
"""Under this width in pixels, the width and the pixel size cannot both be right."""


def widths_in_pixels(psf: PsfWidths, space: str, spacing: Mapping[str, float]) -> list[float]:
    """Along the axes `space`, or along its last two where a stack goes plane by plane."""
    if len(psf.widths) == 1 and space != "ZYX" and "Z" in space:
        raise InputError('this is an axial scan; give both widths, as in `fwhm="60nm,600nm"`')
    pixels = []
    for axis in space[-2:] if len(psf.widths) == 1 else space:
        width = psf.widths[axis == "Z"]
        if not width.in_pixels and axis not in spacing:
            what, example = ("z step", "20nm,300nm") if axis == "Z" else ("pixel size", "20nm")
            raise InputError(
                f'the file gives no {what}; add `pixel_size="{example}"` with the right size, '
                "or give the FWHM in px"
            )
        pixels.append(width.value / (1 if width.in_pixels else spacing[axis]))
        if axis == "Y" and psf.along_y:
            pixels[-1] = psf.along_y
    if pixels[-1] < _NARROWEST_ON_IMAGE:
        raise InputError(
            f"`fwhm` {psf.widths[0]} is {pixels[-1]:.2g} pixels here; check its unit and the "
            "pixel size"
        )
    return pixels


def psf_of_widths(psf: PsfWidths, space: str, spacing: Mapping[str, float]) -> Psf:
    pixels = widths_in_pixels(psf, space, spacing)
    if len(pixels) == 2 and "Z" in space[-2:]:  # An axial scan sees the PSF summed across it.
        return np.asarray(from_fwhm((*pixels, pixels[1]), profile=psf.profile).sum(axis=1))
    return from_fwhm(pixels, profile=psf.profile)


def psf_of_image(
    given: MeasuredPsf, space: str, spacing: Mapping[str, float]
) -> tuple[Psf, list[Note]]:
    """With notes. A bare array is taken as it is, and any other is brought onto the voxels."""
    psf, axes, notes = given.values, given.space, list(given.notes)
    if axes is None:
        return psf, notes
    name = "the microscope" if given.path is None else given.path.name
    for extra in [axis for axis in axes if axis not in space] if len(axes) > len(space) else ():
        if extra == "Z":
            psf = psf[len(psf) // 2]
            text = "the image is one plane, so the PSF's focal plane was used"
            notes.append(Note("psf adapted", text))
        else:
            psf = psf.sum(axis=axes.index(extra))
        axes = axes.replace(extra, "")
    if not space.endswith(axes):
        raise InputError(f"the PSF of {name} spans {axes} and the image {space}")
    if any(axis in spacing and axis not in given.spacing for axis in axes):
        text = f"{name} gives no voxel size, so the PSF was taken to have the image's"
        notes.append(Note("voxel size assumed", text))
    elif any(axis in given.spacing and axis not in spacing for axis in axes):
        text = "the image gives no voxel size, so it was taken to have the PSF's"
        notes.append(Note("voxel size assumed", text))
    ratios = [
        spacing[axis] / given.spacing[axis] if axis in spacing and axis in given.spacing else 1.0
        for axis in axes
    ]
    if not all(0.02 < ratio < 50 for ratio in ratios):
        raise InputError(f"the voxels of {name} are far off the image's; check the units")
    if any(abs(ratio - 1) > 0.005 for ratio in ratios):
        psf = resampled(psf, ratios)
        notes.append(Note("psf adapted", "the PSF was resampled to the image's voxel size"))
    return psf, notes


def located(psf: Psf, space: str, spacing: Mapping[str, float]) -> MeasuredPsf:
    """A PSF for images with these axes and voxels, in the form that can be brought onto others."""
    while psf.ndim > len(space) or (psf.ndim > 2 and len(psf) == 1):
        psf = psf[0]
    axes = space[len(space) - psf.ndim :]
    return MeasuredPsf(psf, None, axes, {a: float(spacing[a]) for a in axes if a in spacing})
