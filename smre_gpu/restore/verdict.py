"""The multiscale test of anybody's restoration."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy import ndimage

from smre_gpu.backend.arrays import Array
from smre_gpu.backend.devices import like_input
from smre_gpu.calibration.channel import settle_noise, settle_windows
from smre_gpu.calibration.sampling import survey
from smre_gpu.errors import InputError
from smre_gpu.model.settings import Settings
from smre_gpu.model.units import Units
from smre_gpu.operators.convolution import Boundary, Convolution, Grid
from smre_gpu.psf.arrays import Psf
from smre_gpu.statistics.noise import Noise
from smre_gpu.statistics.noise_estimation import Validity
from smre_gpu.statistics.region import Region
from smre_gpu.tiling.layout import Layout, checked_image

_BRIGHTEST_OUTSIDE = 4.0
"""Past the frame, the specimen may be this many times as bright as anything nearby within it."""


@dataclass(frozen=True, eq=False)
class Verdict:
    """Whether the raw data accept a restoration."""

    consistent: bool
    violation: float
    """The worst window's excess over its interval, as a share of that interval's half-width."""
    map: Array = field(repr=False)
    """Per pixel, the worst excess of the windows over it: positive where the restoration puts
    light that the data lack, negative where it lacks light that the data have."""
    scale: float
    """The factor that was applied to the restoration."""
    noise: Noise
    validity: Validity
    notes: tuple[str, ...]


def check(
    image: Array,
    restored: Array,
    psf: Array | None = None,
    *,
    noise: Noise | Literal["auto", "poisson", "gaussian"] = "auto",
    background: Array = 0,
    confidence: float = 0.9,
    windows: Sequence[int] | None = None,
    threshold: float | Sequence[float] | None = None,
    boundary: Boundary = "open",
    fit_scale: bool = False,
    tol: float = 1e-2,
) -> Verdict:
    """Blur `restored` and test it against the raw `image` in every window at every scale.

    The keywords are those of `deconvolve`; `psf=None` means no blur. `fit_scale` first multiplies
    `restored` by the factor that matches the total light, for tools that rescale their output.
    With open edges, light that may come from outside the frame is not held against it.

    >>> truth = np.full((64, 64), 20.0)
    >>> counts = np.random.default_rng(1).poisson(truth)
    >>> check(counts, truth).consistent, check(counts, 1.2 * truth).consistent
    (True, False)
    """
    settings = Settings.from_keywords(
        noise=noise,
        background=background,
        confidence=confidence,
        windows=windows,
        threshold=threshold,
        boundary=boundary,
        tol=tol,
    )
    raw, candidate = checked_image(image), checked_image(restored, "restored image")
    if raw.shape != candidate.shape:
        raise InputError(f"the restored image is {candidate.shape} and the raw one {raw.shape}")
    if not np.isfinite(candidate).all():
        raise InputError("the restored image holds NaN or infinite values")
    layout = Layout.of(raw.shape, psf)
    kernel, settings = layout.psf(psf, settings), layout.settings(settings)
    finding = settle_noise(survey(layout.images(raw)), settings, blurred=psf is not None)
    units = Units(finding.noise, "float64")
    data, offset = units.data(layout.images(raw)), units.background(settings.background)
    specimen = layout.images(candidate).astype(np.float64)
    scale = _matching_scale(specimen, data, offset, units, kernel, boundary) if fit_scale else 1.0
    specimen = (scale * specimen - units.specimen(0.0)) / units.scale
    region = Region(data, units.poisson, *settle_windows(layout.shape, settings))
    darkest, brightest = _predictions(specimen, data, kernel, boundary)
    rejected = region.rejection_map(darkest + offset, brightest + offset)
    violation = float(np.abs(rejected).max())
    return Verdict(
        violation <= settings.tol,
        violation,
        like_input(rejected.reshape(raw.shape).astype(np.float32), image),
        scale,
        finding.noise,
        finding.validity,
        finding.notes,
    )


def _blur(specimen: Array, psf: Psf | None, boundary: Boundary, extend: bool) -> Array:
    if psf is None:
        return specimen
    grid = Grid(specimen.shape[1:], psf.shape, boundary)
    padded = grid.extend(specimen) if extend else grid.embed(specimen, 0)
    return grid.crop(Convolution(psf, grid.shape).apply(padded))


def _predictions(
    specimen: Array, data: Array, psf: Psf | None, boundary: Boundary
) -> tuple[Array, Array]:
    """The least and the most light that the specimen can give, whatever lies past the frame."""
    inside = _blur(specimen, psf, boundary, extend=False)
    if psf is None or boundary == "periodic":
        return inside, inside
    leak = np.maximum(1 - _blur(np.ones_like(specimen[:1]), psf, boundary, extend=False), 0)
    size = (1, *psf.shape)
    brightest = ndimage.maximum_filter(np.maximum(np.fmax(specimen, data), 0), size)
    darkest = ndimage.minimum_filter(np.minimum(specimen, 0), size)
    return (
        inside + _BRIGHTEST_OUTSIDE * leak * darkest,
        inside + _BRIGHTEST_OUTSIDE * leak * brightest,
    )


def _matching_scale(
    specimen: Array, data: Array, offset: Array, units: Units, psf: Psf | None, boundary: Boundary
) -> float:
    measured = ~np.isnan(data)
    # Away from the edges the prediction does not depend on what lies outside.
    trust = measured * _blur(np.ones_like(specimen[:1]), psf, boundary, extend=False) ** 16
    predicted = np.sum(trust * _blur(specimen, psf, boundary, extend=True))
    observed = np.sum(trust * units.specimen(np.where(measured, data - offset, 0)))
    if not predicted * observed > 0:
        raise InputError("no positive scale matches the restored image to the raw one")
    return float(observed / predicted)
