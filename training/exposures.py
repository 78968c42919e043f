"""What a microscope would record of a scene, in batches."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import fft

from training.canvas import Canvas, Field
from training.lessons import Lesson
from training.optics import Blur
from training.scenes import Bank

_LEAST_BRIGHT = 150


class Batch(NamedTuple):
    """Images are (batch, z, y, x), in photons or in sigmas. The variance of a pixel's noise is
    `shot * light + floor`."""

    light: torch.Tensor
    """The data less the known background, and 0 where not measured."""
    measured: torch.Tensor
    shot: torch.Tensor
    floor: torch.Tensor
    psf: torch.Tensor
    truth: torch.Tensor
    linear: torch.Tensor
    """For a scene with no direction, Richardson-Lucy's best iteration; otherwise 0."""
    gaps: torch.Tensor
    """As in `Scene`, or 0."""


def draw_batch(bank: Bank, size: int, rng: np.random.Generator, lesson: Lesson) -> Batch:
    columns = zip(*(_expose(bank, rng, lesson) for _ in range(size)), strict=True)
    return Batch(*(torch.from_numpy(np.array(column, np.float32)) for column in columns))


def _expose(bank: Bank, rng: np.random.Generator, lesson: Lesson) -> tuple[Field, ...]:
    scene, canvas = bank.scene(rng, lesson), Canvas(bank.shape, rng)
    blur = Blur.draw(canvas)
    if scene.blur is not None:
        blur = blur.widened(scene.blur / max(blur.widths[1:]))
    stated = actual = blur.kernel(bank.shape)
    excess = 1.0
    if canvas.chance(0.1):
        # Users know neither their PSF nor their gain exactly.
        actual, excess = (
            blur.widened(canvas.between(0.85, 1.2)).kernel(bank.shape),
            canvas.between(0.9, 1.3),
        )
    blurred = np.maximum(canvas.filtered(scene.truth, fft.rfftn(actual)), 0)
    peak = canvas.between(4, 200) if canvas.chance(0.68) else canvas.between(0.3, 5000)
    peak = canvas.between(3000, 100_000) if canvas.chance(0.03) else peak
    shot, floor, peak = 1.0, 0.0, scene.peak or peak
    if lesson.bright and peak < _LEAST_BRIGHT:
        peak = canvas.between(_LEAST_BRIGHT, 5000 if canvas.chance(0.6) else 100_000)
    if canvas.chance(0.12):
        shot, floor, peak = 0.0, 1.0, 1.5 * peak**0.55
    elif canvas.chance(0.12):
        floor = peak * canvas.between(0.01, 3)
    gain = peak / max(blurred.max(), 1e-12)
    truth, expected = gain * scene.truth, gain * blurred
    if shot:
        light = excess * rng.poisson((expected + floor) / excess) - floor
    else:
        light = rng.normal(expected, excess**0.5)
    linear = np.zeros(bank.shape)
    if scene.directionless and canvas.flat:
        linear = _best_iteration(canvas, np.maximum(light, 0), stated, truth)
    measured = _measured(canvas)
    noise = np.full((1, 1, 1), shot), np.full((1, 1, 1), floor)
    gaps = np.zeros(bank.shape) if scene.gaps is None else scene.gaps * measured
    return light * measured, measured, *noise, stated, truth, linear, gaps


def _measured(canvas: Canvas) -> Field:
    """A periodic scene with an unmeasured band has open edges on both sides of that band."""
    measured, rng = np.ones(canvas.shape), canvas.rng
    widest = min(canvas.shape[1] // 2, 33)
    if not canvas.flat and canvas.chance(0.6):
        measured[: rng.integers(2, 6) if canvas.chance(0.85) else rng.integers(6, 11)] = 0
    if canvas.chance(0.2):
        measured[:, : rng.integers(6, widest)] = 0
    if canvas.chance(0.2):
        measured[:, :, : rng.integers(6, widest)] = 0
    if canvas.chance(0.05):
        measured *= rng.random(canvas.shape) > canvas.between(0.001, 0.3)
    if canvas.chance(0.05):
        measured *= canvas.noise(canvas.between(1.5, 8)) < rng.uniform(1, 2.2)
    return np.roll(measured, tuple(rng.integers(0, canvas.shape)), (0, 1, 2))


def _best_iteration(canvas: Canvas, light: Field, psf: Field, truth: Field) -> Field:
    transfer, best = fft.rfftn(psf), np.full(canvas.shape, light.mean() + 1e-6)
    for number in range(40):
        ratio = light / np.maximum(canvas.filtered(best, transfer), 1e-6)
        following = best * np.maximum(canvas.filtered(ratio, transfer.conj()), 0)
        if number and np.sum((following - truth) ** 2) >= np.sum((best - truth) ** 2):
            break
        best = following
    return best
