"""What the network is asked to make small, per scene. No term rewards a shape or a gap."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from training.exposures import Batch
from training.lessons import Lesson
from training.network import AXES, bell, filtered, frequencies

_RIPPLE = 0.05
"""A dip of this share of the brightness is not yet taken for a gap."""
_DECISIVE = 10_000
"""More photons than this make a false gap no worse."""


def loss(image: Tensor, batch: Batch, lesson: Lesson) -> Tensor:
    """Logarithms of errors, so that an easy scene counts as much as a hard one, and inventions."""
    truth, exposure = batch.truth, batch.exposure
    seen = torch.maximum(exposure.measured, filtered(exposure.measured, bell(image, 0, 1.5))[0])
    seen = seen**2 / (seen**2).mean(AXES, True)
    shot, floor = (a.mean(AXES, True) for a in (exposure.shot, exposure.floor))

    def logarithm(errors: Tensor, least: Tensor | float) -> Tensor:
        return ((seen * errors).mean(AXES, True) + least).log().mean()

    # Both errors are least at the mean of what the data allow, so neither loses photons. A gap
    # that is not in the truth costs extra, since it turns one object into two.
    gaps = (_dips(image) - 1.5 * _dips(truth) - _RIPPLE * image.detach()).relu()
    squared = (image - truth) ** 2 + lesson.gaps * gaps**2
    squared = logarithm(squared, 0.002 * (shot * truth.mean(AXES, True) + floor))
    offset = 0.1 + floor
    found, true = image + offset, truth + offset
    excess = found / true - 1
    divergence = logarithm(2 * true * (excess - excess.log1p()), 0.0012)
    error = lesson.squared * squared + (0.9 - lesson.squared) * divergence

    transfer, wide = torch.fft.rfftn(exposure.psf, dim=AXES), bell(image, 0.7, 2.5)
    flux, misfit = filtered(image - truth, wide, transfer)
    around, light = (a.clamp(min=0) + offset for a in filtered(truth, wide, transfer))
    error = error + lesson.flux * logarithm(flux**2 / around, 0.0005)
    error = error + lesson.misfit * logarithm(misfit**2 / (shot * light + floor), 0.01)

    # Darker or brighter than anything in the truth nearby: a ring or a halo that is not there.
    darkest, brightest = -_nearby_maximum(-true, 1), _nearby_maximum(true, 2)
    shadows = logarithm((((darkest + 0.5) / (found + 0.5)).log() - 0.05).relu() ** 2, 0.002)
    halos = logarithm((((found + 0.5) / (brightest + 0.5)).log() - 0.1).relu() ** 2, 0.002)
    invented = lesson.shadows * shadows + lesson.halos * halos
    invented = invented + lesson.splits * _splits(image, batch, lesson.doubling)
    return error + invented + lesson.strands * _strands(image, batch)


def _splits(image: Tensor, batch: Batch, doubling: float) -> Tensor | float:
    """How much deeper than in the truth each object dips along its length, times its photons."""
    chosen = batch.lights.amax(1) > 0
    if not chosen.any():
        return 0.0
    spines, lights = batch.spines[chosen], batch.lights[chosen]
    drawn, true, measured = (
        _along(a[chosen], spines) for a in (image, batch.truth, batch.exposure.measured)
    )
    excess = (_deepest_dip(drawn) - 1.5 * _deepest_dip(true) - _RIPPLE / 2).relu()
    photons = lights.clamp(max=_DECISIVE)
    weights = photons * (1 + photons / doubling) * (measured.amin(2) > 0.9)
    return ((weights * excess).sum(1) / (lights > 0).sum(1)).sum() / len(image)


def _along(image: Tensor, spines: Tensor) -> Tensor:
    """Means round the points. They are wide enough not to ripple as a line crosses the pixels."""
    windows = []
    for axis, length in enumerate(image.shape[1:]):
        offsets = torch.arange(length, device=image.device) - spines[..., axis, None]
        offsets = (offsets + length / 2) % length - length / 2
        windows.append(torch.softmax(-(offsets**2).clamp(max=30) / (2 * 0.7**2), -1))
    depths, rows, columns = windows
    lines = torch.einsum("bzyx,bopx->bopzy", image, columns)
    return (lines * depths[..., None] * rows[..., None, :]).sum((3, 4))


def _deepest_dip(profiles: Tensor) -> Tensor:
    """The deepest dip of each profile, as a share of its peak."""
    rims = torch.minimum(profiles.cummax(2).values, profiles.flip(2).cummax(2).values.flip(2))
    return (rims - profiles).amax(2) / (profiles.amax(2) + 1e-6)


def _dips(image: Tensor) -> Tensor:
    """How far each pixel lies below two others that face each other across it."""
    across = [(y, x) for y in range(4) for x in range(-3, 4) if 4 <= y * y + x * x <= 10]
    rims = [
        torch.minimum(image.roll((y, x), (2, 3)), image.roll((-y, -x), (2, 3)))
        for y, x in across
        if y > 0 or x > 0
    ]
    return (torch.stack(rims).amax(0) - image).relu()


def _nearby_maximum(image: Tensor, reach: int) -> Tensor:
    for axis in (2, 3):
        image = torch.stack([image.roll(k, axis) for k in range(-reach, reach + 1)]).amax(0)
    return image


def _strands(image: Tensor, batch: Batch) -> Tensor | float:
    """How much more direction is drawn into grain than a linear method leaves there."""
    chosen = batch.linear.amax(AXES) > 0
    if not chosen.any():
        return 0.0
    measured = batch.exposure.measured[chosen]
    drawn, linear = (coherence(a[chosen], measured) for a in (image, batch.linear))
    return F.relu(drawn - linear).sum() / len(image)


def coherence(image: Tensor, measured: Tensor) -> Tensor:
    """Per scene, how far the gradients of its square root share one direction within 3 pixels."""
    lateral = frequencies(image)[1:]
    gaussian = torch.exp(-2 * math.pi**2 * sum(f**2 for f in lateral))
    y, x = filtered((image + 1e-3).sqrt(), *(2j * math.pi * f * gaussian for f in lateral))
    yy, xx, xy = (filtered(a, bell(image, 0, 3))[0] for a in (y * y, x * x, x * y))
    local = ((yy - xx) ** 2 + 4 * xy**2 + 1e-14).sqrt() / ((yy + xx).abs() + 1e-6)
    return (measured * local).sum(AXES) / measured.sum(AXES)
