"""What the network is asked to make small, per scene."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from training.exposures import Batch
from training.lessons import Lesson
from training.network import AXES, bell, filtered


def loss(image: Tensor, batch: Batch, lesson: Lesson) -> Tensor:
    """Logarithms of errors, so that an easy scene counts as much as a hard one, and inventions."""
    truth, shape = batch.truth, image.shape
    seen = torch.maximum(batch.measured, filtered(batch.measured, bell(shape, 0, 1.5))[0]) ** 2
    seen = seen / seen.mean(AXES, True)
    variance = batch.shot * truth.mean(AXES, True) + batch.floor

    def logarithm(errors: Tensor, least: Tensor | float) -> Tensor:
        return ((seen * errors).mean(AXES, True) + least).log().flatten()

    squared = logarithm((image - truth) ** 2, 0.002 * variance)
    # Both of these are least at the mean of what the data allow, so neither loses photons.
    offset = 0.2 + batch.floor
    found, true = image + offset, truth + offset
    excess = found / true - 1
    divergence = logarithm(2 * true * (excess - excess.log1p()), 0.002)
    flux_errors, around = (filtered(a, bell(shape, 0.7, 2.5))[0] for a in (image - truth, true))
    flux = logarithm(flux_errors**2 / around.clamp(min=0.1), 0.001)
    error = (lesson.squared * squared + (0.9 - lesson.squared) * divergence).mean()
    error = error + lesson.flux * flux.mean()
    if lesson.misfit:
        transfer = torch.fft.rfftn(batch.psf, dim=AXES)
        misfit, light = (filtered(a, transfer)[0] for a in (image - truth, truth))
        noise = batch.shot * light.clamp(min=0) + batch.floor + 0.2
        error = error + lesson.misfit * logarithm(misfit**2 / noise, 0.02).mean()
    # Darker than anything in the truth nearby: a ring or a shadow that is not there.
    darkest = -F.max_pool2d(F.pad(-true, (1, 1, 1, 1), "circular"), 3, 1)
    shadows = logarithm((((darkest + 0.5) / (found + 0.5)).log() - 0.05).relu() ** 2, 0.002)
    brightest = F.max_pool2d(F.pad(true, (2, 2, 2, 2), "circular"), 5, 1)
    halos = logarithm((((found + 0.5) / (brightest + 0.5)).log() - 0.1).relu() ** 2, 0.002)
    joined = (image * batch.gaps).sum(AXES).relu() / ((truth * batch.gaps.abs()).sum(AXES) + 1e-6)
    invented = (
        lesson.strands * _strands(image, batch)
        + (lesson.shadows * shadows + lesson.halos * halos + lesson.joins * joined).mean()
    )
    return error + invented


def _strands(image: Tensor, batch: Batch) -> Tensor | float:
    """How much more direction is drawn into grain than a linear method leaves there."""
    chosen = batch.linear.amax(AXES) > 0
    if not chosen.any():
        return 0.0
    measured = batch.measured[chosen]
    drawn, linear = (coherence(a[chosen], measured) for a in (image, batch.linear))
    return (drawn - linear).relu().sum() / len(image)


def coherence(image: Tensor, measured: Tensor) -> Tensor:
    """Per scene, how far the gradients of its square root share one direction within 3 pixels."""
    shape = image.shape
    frequencies = torch.fft.fftfreq(shape[2])[:, None], torch.fft.rfftfreq(shape[3])
    gaussian = torch.exp(-2 * math.pi**2 * sum(f**2 for f in frequencies))
    slopes = (2j * math.pi * f * gaussian for f in frequencies)
    y, x = filtered((image + 1e-3).sqrt(), *slopes)
    yy, xx, xy = (filtered(a, bell(shape, 0, 3))[0] for a in (y * y, x * x, x * y))
    local = ((yy - xx) ** 2 + 4 * xy**2 + 1e-14).sqrt() / ((yy + xx).abs() + 1e-6)
    return (measured * local).sum(AXES) / measured.sum(AXES)
