"""What a microscope would record of a scene, in batches."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import fft, ndimage, special

from training.canvas import Canvas, Field
from training.lessons import Lesson
from training.network import Exposure
from training.optics import draw_psfs
from training.scenes import Bank, Scene
from training.shapes import SPINE_POINTS

_MOST_OBJECTS = 32


class Batch(NamedTuple):
    """Images are (batch, z, y, x), in photons or in sigmas."""

    exposure: Exposure
    truth: torch.Tensor
    linear: torch.Tensor
    """For a scene with no direction, Richardson-Lucy's best iteration; otherwise 0."""
    spines: torch.Tensor
    lights: torch.Tensor
    """As in `shapes.Objects`, with as many for each scene. Those that fill up have no light."""


def draw_batch(
    bank: Bank, size: int, rng: np.random.Generator, lesson: Lesson, device: str = "cpu"
) -> Batch:
    columns = zip(*(_expose(bank, rng, lesson) for _ in range(size)), strict=True)
    tensors = [torch.from_numpy(np.array(column, np.float32)).to(device) for column in columns]
    return Batch(Exposure(*tensors[:5]), *tensors[5:])


def _expose(bank: Bank, rng: np.random.Generator, lesson: Lesson) -> tuple[Field, ...]:
    canvas = Canvas(bank.shape, rng)
    stated, actual, width = draw_psfs(canvas)
    scene = bank.scene(rng, lesson, width)
    blurred = np.maximum(canvas.filtered(scene.truth, fft.rfftn(actual)), 1e-9)
    peak = blurred.max() if scene.in_photons else scene.peak or _peak(canvas, lesson)
    gaussian = canvas.chance(0.04 if scene.in_photons else 0.1)
    peak = 1.5 * peak**0.55 if gaussian else peak
    truth, expected = (a * (peak / blurred.max()) for a in (scene.truth, blurred))
    flicker = _flicker(canvas, width, not gaussian and canvas.chance(0.1))
    # Where neighbouring frames of a movie agree, a pixel has the photons of several.
    frames = _frames(canvas) if canvas.chance(0.08) else np.ones(canvas.shape)
    # Users seldom know their gain exactly.
    gain = canvas.between(0.9, 1.3) if canvas.chance(0.08) else 1.0
    if gaussian:
        shot, floor = 0 * frames, 1 / frames
        light = rng.normal(expected, np.sqrt(gain / frames))
    else:
        background = min(peak, 3000) * canvas.between(0.01, 3) * canvas.chance(0.1)
        rate = _flickering(canvas, (expected + background) * frames / gain, flicker)
        light = rng.poisson(rate) * gain / frames - background
        # The package counts in units of the photons that would be as noisy as the flicker is.
        unit = 1 + flicker[:2].sum() * canvas.between(0.8, 1.25)
        light, truth = light / unit, truth / unit
        shot, floor = 1 / frames, background / unit / frames
    linear = np.zeros(bank.shape)
    if scene.directionless and canvas.flat:
        linear = _best_iteration(canvas, np.maximum(light, 0), stated, truth)
    measured = _measured(canvas)
    return light * measured, measured, shot, floor, stated, truth, linear, *_objects_of(scene)


def _objects_of(scene: Scene) -> tuple[Field, Field]:
    spines, lights = np.zeros((_MOST_OBJECTS, SPINE_POINTS, 3)), np.zeros(_MOST_OBJECTS)
    if scene.objects is not None:
        count = min(len(scene.objects.lights), _MOST_OBJECTS)
        spines[:count], lights[:count] = scene.objects.spines[:count], scene.objects.lights[:count]
    return spines, lights


def _peak(canvas: Canvas, lesson: Lesson) -> float:
    if canvas.chance(lesson.bright):
        return canvas.between(400, 25_000)
    return canvas.between(4, 200) if canvas.chance(0.75) else canvas.between(0.3, 1000)


def _flicker(canvas: Canvas, width: float, present: bool) -> Field:
    """The excess variance along y and along x, and the sigma over which pixels share it."""
    flicker = np.array([0, 0, max(width / 2.355 * canvas.between(0.6, 1.8), 0.6)])
    flicker[canvas.rng.integers(2)] = canvas.between(0.3, 6) * present
    return flicker


def _flickering(canvas: Canvas, mean: Field, flicker: Field) -> Field:
    """The mean, changed from line to line by a log-normal factor, which keeps it positive."""
    if not flicker[:2].any():
        return mean
    axis, sigma = 1 + int(flicker[:2].argmax()), flicker[2]
    noise = ndimage.gaussian_filter1d(canvas.rng.normal(size=mean.shape), sigma, axis, mode="wrap")
    variance = np.log1p(flicker[:2].sum() * noise.var() / (mean + 0.05))
    return np.asarray(mean * np.exp(np.sqrt(variance) * noise / noise.std() - variance / 2))


def _frames(canvas: Canvas) -> Field:
    level = canvas.noise(canvas.between(3, 12)) + canvas.rng.uniform(-0.5, 2)
    return np.asarray(1 + canvas.rng.uniform(1, 6) * special.expit(canvas.between(1.5, 6) * level))


def _measured(canvas: Canvas) -> Field:
    """A periodic scene with an unmeasured band has open edges on both sides of that band."""
    measured, rng = np.ones(canvas.shape), canvas.rng
    widest = min(canvas.shape[1] // 2, 33)
    if not canvas.flat and canvas.chance(0.75):
        measured[: rng.integers(2, canvas.shape[0] // 2 + 1)] = 0
    if canvas.chance(0.22):
        measured[:, : rng.integers(6, widest)] = 0
    if canvas.chance(0.22):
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
