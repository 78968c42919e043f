"""A STED microscope's PSF from its optics, by scalar diffraction theory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from smre_gpu.core.errors import InputError
from smre_gpu.psf.arrays import Psf, trimmed
from smre_gpu.psf.profiles import voxel_means, voxel_samples

_PUPIL_NODES = 64
_LATERAL_SUPPORT = 1.0
_AXIAL_SUPPORT = 2.0
"""In Airy radii times two, and in axial resolutions `n * wavelength / NA**2`, of the excitation."""


@dataclass(frozen=True)
class StedOptics:
    """The optics of a STED microscope, for `from_optics`. Wavelengths are in nanometres.

    Parameters
    ----------
    excitation : float
        The wavelength of the excitation.
    depletion : float
        That of the depletion laser.
    emission : float
        That of the detected fluorescence.
    numerical_aperture : float
        That of the objective.
    refractive_index : float
        That of the immersion medium.
    saturation : float
        The doughnut's crest intensity, with all power in it, over the saturation intensity.
    gate : float or None
        `None` for pulsed depletion. For continuous depletion, the detection delay in lifetimes.
    axial_share : float
        The share of the depletion power in the beam that narrows the PSF along z.
    halo : float
        The share of the in-focus fluorescence that escapes depletion, and so stays confocal.
    pinhole : float
        The diameter in Airy units.

    Examples
    --------
    >>> import smre_gpu
    >>> smre_gpu.psf.from_optics(smre_gpu.psf.StedOptics(saturation=10), (20, 20)).ndim
    2
    """

    excitation: float = 640
    depletion: float = 775
    emission: float = 680
    numerical_aperture: float = 1.4
    refractive_index: float = 1.518
    saturation: float = 20
    gate: float | None = None
    axial_share: float = 0
    halo: float = 0.1
    pinhole: float = 1

    def __post_init__(self) -> None:
        limits = {
            "wavelengths must lie between 200 and 2000 nm": all(
                200 <= length <= 2000 for length in (self.excitation, self.depletion, self.emission)
            ),
            "the numerical aperture must be positive and below the refractive index": (
                0 < self.numerical_aperture < self.refractive_index
            ),
            "saturation, gate and pinhole must be finite and not negative": all(
                0 <= value < math.inf for value in (self.saturation, self.gate or 0, self.pinhole)
            ),
            "`axial_share` and `halo` must lie between 0 and 1": (
                0 <= self.axial_share <= 1 and 0 <= self.halo <= 1
            ),
        }
        for message, holds in limits.items():
            if not holds:
                raise InputError(message)


def from_optics(optics: StedOptics, spacing: Sequence[float]) -> Psf:
    """The PSF of a STED microscope by diffraction theory, integrated over each voxel.

    It reaches one Airy diameter sideways and two axial resolutions along z, less the outer layers
    that hold under 0.1% of the intensity.

    Parameters
    ----------
    optics : StedOptics
        The microscope.
    spacing : sequence of float
        The voxel size in nanometres, as (y, x) or (z, y, x).

    Returns
    -------
    ndarray
        It sums to 1.

    Examples
    --------
    >>> from smre_gpu.psf import StedOptics, from_optics
    >>> from smre_gpu.psf import measure_fwhm
    >>> round(20 * measure_fwhm(from_optics(StedOptics(), (20, 20)))[1])
    60
    """
    if len(spacing) not in (2, 3) or min(spacing) < 2:
        raise InputError(f"need 2 or 3 voxel sizes of at least 2 nm, not {spacing}")
    aperture = optics.numerical_aperture
    lateral = _LATERAL_SUPPORT * 1.22 * optics.excitation / aperture
    axial = _AXIAL_SUPPORT * optics.refractive_index * optics.excitation / aperture**2
    limits = list(zip(spacing, (axial, lateral, lateral)[-len(spacing) :], strict=True))
    samples = [2 * math.ceil(step / (reach / 50)) + 1 for step, reach in limits]
    axes = [
        step * voxel_samples(math.ceil(reach / step), count)
        for (step, reach), count in zip(limits, samples, strict=True)
    ]
    radii = np.linspace(0, lateral, 400)
    table = effective_psf(optics, radii, axes[0] if len(spacing) == 3 else np.zeros(1))
    distance = np.hypot(axes[-2][:, None], axes[-1])
    psf = np.array(
        [voxel_means(np.interp(distance, radii, row, right=0), samples[-2:]) for row in table]
    )
    psf = voxel_means(psf, (samples[0], 1, 1)) if len(spacing) == 3 else psf[0]
    return trimmed(psf / psf.sum(), 1e-3)


def effective_psf(optics: StedOptics, radii: Psf, depths: Psf) -> Psf:
    """The PSF at each depth and radius."""
    return Beams.of(optics, radii, depths).psf(optics)


@dataclass(frozen=True)
class Beams:
    """The foci that the objective makes, at each depth and radius. The last row is the focal
    plane's, which sets the scales."""

    radii: Psf
    confocal: Psf
    doughnut: Psf
    bottle: Psf

    @classmethod
    def of(cls, optics: StedOptics, radii: Psf, depths: Psf) -> "Beams":
        grid = radii, np.append(depths, 0)
        return cls(
            radii,
            _focus(optics, optics.excitation, *grid) * _detection(optics, *grid),
            _focus(optics, optics.depletion, *grid, vortex=1),
            _focus(optics, optics.depletion, *grid, phase_step=True),
        )

    def psf(self, optics: StedOptics) -> Psf:
        """Only what `optics` says of the depletion counts here."""
        beam = (1 - optics.axial_share) * self.doughnut + optics.axial_share * self.bottle
        dose = optics.saturation * beam / self.doughnut[-1].max()
        survival = 2**-dose if optics.gate is None else np.exp(-dose * optics.gate) / (1 + dose)
        parts = ((1 - optics.halo, self.confocal * survival), (optics.halo, self.confocal))
        return np.asarray(sum(share * part / (part[-1] @ self.radii) for share, part in parts))[:-1]


def _focus(
    optics: StedOptics,
    wavelength: float,
    radii: Psf,
    depths: Psf,
    vortex: int = 0,
    phase_step: bool = False,
) -> Psf:
    """The Debye integral's intensity, for a pupil that is flat, a vortex or stepped by pi."""
    nodes, weights = np.polynomial.legendre.leggauss(_PUPIL_NODES)
    rim = math.sqrt(1 - (optics.numerical_aperture / optics.refractive_index) ** 2)
    # Split the pupil where its two parts weigh the same, so that a step of pi darkens the focus.
    middle = ((1 + rim**1.5) / 2) ** (2 / 3)
    spans = ((rim, middle, 1), (middle, 1, -1 if phase_step else 1))
    cosine = np.concatenate([a + (b - a) * (nodes + 1) / 2 for a, b, _ in spans])
    pupil = np.concatenate([sign * (b - a) * weights for a, b, sign in spans]) * np.sqrt(cosine)
    wavenumber = 2 * np.pi * optics.refractive_index / wavelength
    rings = special.jv(vortex, wavenumber * np.outer(np.sqrt(1 - cosine**2), radii))
    return np.asarray(
        np.abs((pupil * np.exp(1j * wavenumber * np.outer(depths, cosine))) @ rings) ** 2
    )


def _detection(optics: StedOptics, radii: Psf, depths: Psf) -> Psf:
    """The emission focus, averaged over the pinhole."""
    opening = optics.pinhole * 0.61 * optics.emission / optics.numerical_aperture
    wide = np.linspace(0, radii[-1] + opening, 300)
    # A wide pinhole needs more points, or the emission's core would fall between them.
    spokes = round(12 * min(max(optics.pinhole, 1), 5))
    circles = spokes**2 // 12
    rings = opening * np.sqrt((np.arange(circles) + 0.5) / circles)
    points = np.outer(rings, np.exp(1j * np.pi * (np.arange(spokes) + 0.5) / spokes)).ravel()
    distances = np.abs(radii[:, None] - points)
    focus = _focus(optics, optics.emission, wide, depths)
    # Linear interpolation and the mean over the pinhole make one matrix, which serves all depths.
    below, share = np.divmod(distances / wide[1], 1)
    weights, rows = np.zeros((len(radii), len(wide) + 1)), np.arange(len(radii))[:, None]
    np.add.at(weights, (rows, below.astype(int)), 1 - share)
    np.add.at(weights, (rows, below.astype(int) + 1), share)
    return np.asarray(focus @ weights[:, :-1].T / len(points))
