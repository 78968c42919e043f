"""The confocal PSF of the optics that a file states, and the STED PSFs that it allows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from smre_gpu.core.notes import Note, caution
from smre_gpu.core.optics import Optics
from smre_gpu.psf.arrays import Psf, trimmed
from smre_gpu.psf.profiles import voxel_samples
from smre_gpu.psf.sted import Beams, StedOptics, effective_psf

_STOKES_SHIFT = 1.06
"""The usual ratio of the emitted wavelength to the exciting one, for a file that gives only one."""
_DEPLETING_SHIFT = 1.21
"""The same for the depleting wavelength."""
_OPEN_PINHOLE = 4.0
"""A pinhole wider than so many Airy units no longer changes the focus."""
_NARROWEST, _WIDEST = 0.6, {"sted": 1.3, "confocal": 2.0}
"""The widths that a microscope can have, relative to its ideal confocal focus. Only STED is
narrower."""
_FINEST_NANOMETRES = 15
_COARSE = 1.25
"""A PSF of fewer pixels than this falls between them."""

_SATURATIONS, _HALOS = np.geomspace(0.1, 300, 24), np.linspace(0, 0.6, 13)
_SHALLOWEST = 0.6
"""A focus under this share of the confocal depth was depleted along z too."""
_FAINT = 0.01
"""Planes that hold under this share of the light are not worth their time."""


def model_of(optics: Optics) -> StedOptics | None:
    """With no depletion yet, if the aperture and a wavelength are known."""
    aperture, emission = optics.numerical_aperture, optics.emission
    excitation = optics.excitation or (emission and emission / _STOKES_SHIFT)
    if optics.kind not in _WIDEST or not (aperture and excitation and 200 <= excitation < 1800):
        return None
    if emission and emission < 0.8 * excitation:  # Two photons excite it.
        return None
    index = optics.refractive_index or 0.0
    if index <= aperture:
        index = next(n for n in (1.0, 1.333, 1.518, 1.9) if n > 1.03 * aperture)
    return StedOptics(
        excitation=excitation,
        depletion=optics.depletion or min(_DEPLETING_SHIFT * excitation, 2000),
        emission=emission or _STOKES_SHIFT * excitation,
        numerical_aperture=aperture,
        refractive_index=index,
        saturation=0,
        axial_share=optics.axial_share or 0,
        pinhole=min(optics.pinhole or 1, _OPEN_PINHOLE),
    )


@lru_cache(64)
def focus_widths(optics: Optics) -> tuple[float, float] | None:
    """The lateral and the axial FWHM in micrometres, where the file says enough."""
    if (model := model_of(optics)) is None:
        return None
    scale = model.excitation / model.numerical_aperture
    radii = np.linspace(0, 0.6 * scale, 50)
    depths = np.linspace(0, 1.3 * model.refractive_index * scale / model.numerical_aperture, 40)
    table = effective_psf(model, radii, depths)
    return 2e-3 * half_width(table[0], radii), 2e-3 * half_width(table[:, 0], depths)


def half_width(line: Psf, positions: Psf) -> float:
    """Where a profile first falls to half of its first value."""
    return float(np.interp(-0.5, -np.minimum.accumulate(line / line[0]), positions))


def ruled_out(pixels: float, optics: Optics, spacing: Mapping[str, float]) -> list[Note]:
    """A caution for a lateral width that the pixel size or the optics do not allow."""
    if pixels < _COARSE:
        text = (
            f"the PSF is only {pixels:.2g} pixels wide, so the sampling is too coarse to restore "
            "much; pixels should be at most half as wide as the PSF"
        )
        return [caution("coarse pixels", text)]
    if "X" not in spacing:
        return []
    width, focus = 1000 * pixels * spacing["X"], focus_widths(optics)
    if width < _FINEST_NANOMETRES:
        text = f"a PSF of {width:.3g} nm is finer than any microscope's; check the pixel size"
        return [caution("pixel size", text)]
    if focus is None or optics.kind not in _WIDEST:
        return []
    ideal = 1000 * focus[0]
    if width > _WIDEST[optics.kind] * ideal or (
        optics.kind != "sted" and width < _NARROWEST * ideal
    ):
        text = (
            f"a PSF of {width:.3g} nm does not fit the optics in the file ({optics}), whose "
            "confocal "
            f"PSF is {ideal:.3g} nm wide; check the width and the pixel size"
        )
        return [caution("optics contradicted", text)]
    return []


def with_depth_of(
    optics: Optics, spacing: Mapping[str, float], psf: Psf, widths: Sequence[float]
) -> Psf:
    """A 3D `psf` of these `widths` keeps its focal plane, and along z gets the shape that
    diffraction gives a focus like it. It stays as it is where the file says too little."""
    model, pixel = model_of(optics), spacing.get("X") or spacing.get("Y")
    if model is None or optics.kind != "sted" or psf.ndim < 3 or not (pixel and "Z" in spacing):
        return psf
    width, depth = 1000 * pixel * widths[-1], 1000 * spacing["Z"] * widths[0]
    radii = np.linspace(0, 1.22 * model.excitation / model.numerical_aperture, 140)
    depths = np.linspace(0, 2 * model.refractive_index / model.numerical_aperture**2, 50)
    depths *= model.excitation
    beams, plane = Beams.of(model, radii, depths), psf[len(psf) // 2] / psf.max()
    y, x = (np.arange(n) - n // 2 for n in plane.shape)
    distances = width * np.hypot(y[:, None] / widths[1], x / widths[2])

    def at(row: Psf) -> Psf:
        return np.asarray(np.interp(distances, radii, row, right=0))

    def table_with(halo: float) -> Psf:
        tables = [beams.psf(replace(model, saturation=s, halo=halo)) for s in _SATURATIONS]
        nearest = min(tables, key=lambda table: abs(2 * half_width(table[0], radii) - width))
        return np.asarray(nearest / nearest[0, 0])

    table = min(map(table_with, _HALOS), key=lambda own: abs(at(own[0]).sum() - plane.sum()))
    stretch = depth / (2 * half_width(table[:, 0], depths))
    if optics.axial_share is None and stretch < _SHALLOWEST:
        return psf
    step = 1000 * spacing["Z"] / stretch
    positions = np.abs(step * voxel_samples(int(depths[-1] / step), 5)).reshape(-1, 5)
    rows = np.array([np.interp(positions, depths, column, right=0).mean(1) for column in table.T]).T
    planes = np.array([at(row) + row[0] * (plane - at(table[0])) for row in rows]).clip(0)
    kept = len(trimmed(planes.sum((1, 2)) / planes.sum(), _FAINT)) // 2
    planes = planes[len(planes) // 2 - kept :][: 2 * kept + 1]
    return np.asarray(planes / planes.sum())
