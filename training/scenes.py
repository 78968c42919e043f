"""Random specimens, composed from a bank of ready-drawn layers."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage, special

from training import structures
from training.canvas import Canvas, Field
from training.lessons import Lesson, Shape

_PLANE_STEPS = (1.0, 1.7, 2.8, 4.5)
_GRAIN_SHARE = 0.09
_SPOTS_SHARE = 0.06


@dataclass(frozen=True)
class Scene:
    truth: Field
    directionless: bool = False
    """Whether any strand drawn in it is an invention."""
    gaps: Field | None = None
    """Weights whose sum over an image is positive if the image joins the scene's spots."""
    blur: float | None = None
    peak: float | None = None
    """The PSF's width and the brightest pixel's photons, where the scene needs certain ones."""


class Bank:
    """Layers take most of the time to draw, so each serves several specimens."""

    def __init__(self, shape: Shape, size: int, rng: np.random.Generator) -> None:
        self.shape = shape
        steps = _PLANE_STEPS if shape[0] > 1 else (1.0,)
        self._layers = {
            step: [_layer(Canvas(shape, rng, step)) for _ in range(size // len(steps))]
            for step in steps
        }

    def scene(self, rng: np.random.Generator, lesson: Lesson) -> Scene:
        canvas, traps = (
            Canvas(self.shape, rng, float(rng.choice(list(self._layers)))),
            sum(lesson.traps),
        )
        if traps and canvas.chance(traps * (1 if canvas.flat else 0.5)):
            close_spots = partial(_close_spots, dimmest=lesson.dimmest_close_spots)
            kinds = close_spots, _glaring_spots, _faint_grain, _even_lines
            return kinds[rng.choice(len(kinds), p=np.divide(lesson.traps, traps))](canvas)
        if canvas.chance(_GRAIN_SHARE):
            kind = structures.grain if canvas.chance(0.8) else structures.cloud
            return Scene(kind(canvas), directionless=True)
        if canvas.chance(_SPOTS_SHARE):
            return Scene(_spots_on_a_flat_field(canvas))
        image = self._pick(canvas)
        for _ in range(rng.choice(3, p=(0.5, 0.33, 0.17))):
            image = _combined(canvas, image, self._pick(canvas))
        if canvas.chance(0.55):
            image = _with_optics_of_its_own(canvas, image)
        if lesson.deep and not canvas.flat and canvas.chance(lesson.deep):
            image = ndimage.gaussian_filter1d(image, canvas.between(0.5, 1.8), 0, mode="wrap")
        floor = canvas.between(1e-3, 0.08) if canvas.chance(0.9) else canvas.between(0.08, 10)
        uneven = canvas.mottle(0.5, 0.7, 18) if canvas.chance(0.3) else 1
        return Scene(image + floor * uneven * _top(image))

    def _pick(self, canvas: Canvas) -> Field:
        layers, rng = self._layers[canvas.step], canvas.rng
        image = layers[rng.integers(len(layers))].astype(np.float64)
        image = np.roll(image, tuple(rng.integers(0, image.shape)), (0, 1, 2))
        image = np.flip(image, [axis for axis in range(3) if canvas.chance(0.5)])
        return image.swapaxes(1, 2) if canvas.chance(0.5) else image


def _top(image: Field) -> float:
    return max(float(np.percentile(image, 99.7)), 0.1 * image.max(), 1e-12)


def _softened(canvas: Canvas, image: Field, sigma: float) -> Field:
    depth = 0 if canvas.flat else sigma * canvas.rng.uniform(1 / canvas.step, 1)
    return np.asarray(ndimage.gaussian_filter(image, (depth, sigma, sigma), mode="wrap"))


def _layer(canvas: Canvas) -> Field:
    kinds, shares = list(structures.SHARES), np.array(list(structures.SHARES.values()))
    kind = kinds[canvas.rng.choice(len(kinds), p=shares / shares.sum())]
    image = kind(canvas)
    if kind not in structures.POINTLIKE and canvas.chance(0.12):
        # Dye molecules sit on a structure one by one.
        image = canvas.rng.poisson(image * canvas.between(0.3, 10) / _top(image)).astype(float)
    sigma = canvas.rng.uniform(0.35, 1.1) if canvas.chance(0.85) else canvas.between(1.1, 2.5)
    image = _softened(canvas, image, sigma)
    return (image / _top(image)).astype(np.float16)


def _spots_on_a_flat_field(canvas: Canvas) -> Field:
    """The scene in which a dark ring or a false texture shows most."""
    count = canvas.count(0.7, 10)
    photons = 10 * canvas.between(1, 300) ** canvas.rng.random(count) * canvas.between(0.3, 20)
    points = canvas.places(count)
    if canvas.chance(0.3):
        points = np.rint(points / canvas.voxel) * canvas.voxel
    image = canvas.splat(points, photons * canvas.chance(0.93))
    return 1 + _softened(canvas, image, canvas.rng.uniform(0.2, 1.5))


def _close_spots(canvas: Canvas, dimmest: float) -> Scene:
    """Pairs, rows and arcs of spots that the blur only just leaves apart."""
    members = 2 if canvas.chance(0.35) else int(canvas.rng.integers(3, 10))
    gap, count = canvas.between(2.8, 7), canvas.count(5 / members, 30 / members)
    bends = canvas.rng.normal(0, canvas.between(0.02, 0.7), (count, 1)) * np.arange(members)
    angles = canvas.rng.uniform(0, 2 * np.pi, (count, 1)) + bends
    lengths = gap * canvas.rng.lognormal(0, canvas.rng.uniform(0, 0.12), (count, members, 1))
    moves = lengths * np.stack([0 * angles, np.sin(angles), np.cos(angles)], axis=-1)
    points = canvas.places(count)[:, None] + np.cumsum(moves, axis=1)
    weights = canvas.rng.lognormal(0, canvas.rng.uniform(0, 0.35), (count, members))
    image = _softened(
        canvas, canvas.splat(points, weights), canvas.rng.uniform(0.3, min(gap / 4, 1.1))
    )
    first, second = points[:, :-1], points[:, 1:]
    gaps = canvas.splat((first + second) / 2, 1) - canvas.splat(np.stack([first, second]), 0.25)
    truth = image + canvas.between(1e-3, 0.1) * image.max()
    return Scene(
        truth,
        gaps=gaps,
        blur=gap / canvas.rng.uniform(0.95, 1.7),
        peak=canvas.between(dimmest, 600),
    )


def _glaring_spots(canvas: Canvas) -> Scene:
    """Spots thousands of times as bright as the even field that they lie on."""
    count = canvas.count(1, 5)
    photons = canvas.between(200, 5000) * canvas.between(1, 100) ** -canvas.rng.random(count)
    points = canvas.places(count)
    if canvas.chance(0.3):
        points = np.rint(points / canvas.voxel) * canvas.voxel
    truth = 1 + _softened(canvas, canvas.splat(points, photons), canvas.rng.uniform(0.2, 1.3))
    return Scene(truth, peak=canvas.between(1, 30) * (1 + photons.max() / 25))


def _faint_grain(canvas: Canvas) -> Scene:
    truth = np.exp(canvas.rng.uniform(0.3, 1.1) * canvas.noise(canvas.between(0.8, 2)))
    return Scene(truth, directionless=True, peak=canvas.between(4, 60))


def _even_lines(canvas: Canvas) -> Scene:
    """Dim enough for the noise to look like beads."""
    paths = structures.paths(
        canvas, canvas.count(1, 6), int(canvas.between(130, 400)), canvas.between(0.001, 0.04)
    )
    image = _softened(canvas, canvas.splat(paths, 1), canvas.rng.uniform(0.4, 1.2))
    return Scene(image + canvas.between(2e-3, 0.15) * _top(image), peak=canvas.between(4, 50))


def _combined(canvas: Canvas, first: Field, second: Field) -> Field:
    way = canvas.rng.random()
    if way < 0.55:
        return first + canvas.between(0.05, 1.5) * second
    if way < 0.8:
        return first * (1 + canvas.between(0.3, 5) * second)
    level = canvas.noise(canvas.between(7, 18)) + canvas.rng.normal(0, 0.5)
    share = special.expit(canvas.between(2, 30) * level)
    return np.asarray(share * first + (1 - share) * canvas.between(0.05, 1.5) * second)


def _with_optics_of_its_own(canvas: Canvas, image: Field) -> Field:
    """Soft edges, light from out of focus and uneven labelling, as thick specimens have."""
    if canvas.chance(0.5):
        image = image * canvas.mottle(0.9, 5, 18)
    core = canvas.between(0.2, 1.6)
    gain = canvas.bell(core)
    for sigma in (core + canvas.between(1, 3), canvas.between(4, 14)):
        gain = gain + canvas.between(0.05, 2) * canvas.bell(sigma)
    image = np.maximum(canvas.filtered(image, gain), 0)
    if canvas.chance(0.5):
        image = image * np.exp(canvas.between(0.02, 0.2) * canvas.noise(canvas.between(0.5, 2)))
    return image
