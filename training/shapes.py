"""Separate objects of all sizes on an even background: rods, pairs, discs, rings and the like.

A short rod and a close pair look alike after blurring. Both are shown, so that the network draws a
doubtful one as the mean of the two.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from training.canvas import Canvas, Field

_STEP = 0.4
"""The distance in pixels between the points that fill an object."""

SPINE_POINTS = 15

Outline = Callable[[Canvas, float], Field]
"""From a size in pixels to an object's points, as (along, across) about its centre."""


class Objects(NamedTuple):
    image: Field
    spines: Field
    """For each object, points along its length, as (z, y, x) in voxels."""
    lights: Field


def point(canvas: Canvas, size: float) -> Field:
    return np.zeros((1, 2))


def rod(canvas: Canvas, size: float) -> Field:
    count = max(round(size / _STEP), 2)
    along = size * ((np.arange(count) + 0.5) / count - 0.5)
    return np.stack([along, 0 * along], axis=1)


def arc(canvas: Canvas, size: float) -> Field:
    along, radius = rod(canvas, 1.4 * size)[:, 0], size * canvas.between(0.3, 3)
    return radius * np.stack([np.sin(along / radius), 1 - np.cos(along / radius)], axis=1)


def pair(canvas: Canvas, size: float) -> Field:
    """It has the second moment of a rod of `size`."""
    return np.array([[-1, 0], [1, 0]]) * size / 12**0.5


def row(canvas: Canvas, size: float) -> Field:
    count = canvas.rng.integers(3, 8)
    along = (np.arange(count) - (count - 1) / 2) * min(size / 3**0.5, 7)
    return np.stack([along, 0 * along], axis=1) + canvas.rng.normal(
        0, canvas.between(0.02, 0.8), (count, 2)
    )


def disc(canvas: Canvas, size: float) -> Field:
    """The points lie on a sunflower's spiral, which covers it evenly."""
    numbers = np.arange(int(np.clip(4 * size**2, 30, 900))) + 0.5
    radii, angles = size / 2 * np.sqrt(numbers / len(numbers)), 2.39996323 * numbers
    return radii[:, None] * np.stack([np.cos(angles), np.sin(angles)], axis=1)


def oval(canvas: Canvas, size: float) -> Field:
    return disc(canvas, size) * (1, canvas.rng.uniform(0.25, 0.9))


def blob(canvas: Canvas, size: float) -> Field:
    """A disc that fades toward its rim as a Gaussian does."""
    points = disc(canvas, size)
    share = np.sum(points**2, axis=1, keepdims=True) / (size / 2) ** 2
    return points * np.sqrt(-np.log1p(-share) / (2 * share))


def ring(canvas: Canvas, size: float) -> Field:
    angles = np.linspace(0, 2 * np.pi, max(round(np.pi * size / _STEP), 8), endpoint=False)
    return size / 2 * np.stack([np.cos(angles), np.sin(angles)], axis=1)


def objects(canvas: Canvas, pairs: float, typical_size: float) -> Objects:
    """Objects of about unit light. Half of the scenes have one kind alone."""
    rng = canvas.rng
    shares = {point: 0.7, rod: 3, arc: 0.5, pair: pairs, row: 0.35 * pairs}
    shares |= {disc: 1, oval: 0.5, blob: 0.5, ring: 0.4}
    kinds, odds = list(shares), np.array(list(shares.values()))
    pitch = canvas.between(14, 40)
    centres = _lattice(canvas, pitch)
    chosen = rng.choice(len(kinds), len(centres) if canvas.chance(0.5) else 1, p=odds / odds.sum())
    sizes = typical_size * rng.lognormal(0, rng.uniform(0, 0.45), len(centres))
    lights = rng.lognormal(0, rng.uniform(0, 1) ** 2 * 1.5, len(centres))
    uneven, places, weights, spines = rng.uniform(0, 0.4) * canvas.chance(0.5), [], [], []
    for k, centre in enumerate(centres):
        outline = kinds[chosen[k % len(chosen)]](canvas, float(np.clip(sizes[k], 1.5, 22)))
        along = canvas.directions(tilt=0.4)
        across = np.cross(along, (1, 0, 0))
        places.append(centre + outline @ np.stack([along, across / np.linalg.norm(across)]))
        ends = outline[:, 0].min(), outline[:, 0].max()
        spines.append(centre + np.outer(np.linspace(*ends, SPINE_POINTS), along))
        own = rng.lognormal(0, uneven * (len(outline) < 8), len(outline))
        weights.append(lights[k] * own / own.sum())
    sigma = rng.uniform(0.4, 0.75) if canvas.chance(0.65) else rng.uniform(0.75, 1.4)
    image = _drawn(canvas, np.concatenate(places), np.concatenate(weights), sigma)
    return Objects(image, np.array(spines) / canvas.voxel, lights)


def _lattice(canvas: Canvas, pitch: float) -> Field:
    counts = np.maximum(np.rint(canvas.size / (0.6 * pitch, pitch, pitch)), 1).astype(int)
    counts[0] = min(counts[0], max(canvas.shape[0] // 4, 1))
    cells = np.indices(counts).reshape(3, -1).T
    places = (cells + canvas.rng.uniform(0.3, 0.7, cells.shape)) * canvas.size / counts
    return np.asarray(places + canvas.places(1)) * (not canvas.flat, 1, 1)


def _drawn(canvas: Canvas, places: Field, weights: Field, sigma: float) -> Field:
    """A Gaussian at each place. Sharing among the nearest pixels would blur some more than
    others."""
    profiles = []
    for axis, (length, step) in enumerate(zip(canvas.shape, canvas.voxel, strict=True)):
        offsets = (np.arange(length) - places[:, axis, None] / step + length / 2) % length
        width = max(sigma / step, 0.4)
        profile = np.exp(-0.5 * np.minimum(((offsets - length / 2) / width) ** 2, 60))
        profiles.append(profile / profile.sum(axis=1, keepdims=True))
    depths, rows, columns = profiles
    return np.stack([(rows * (weights * depth)[:, None]).T @ columns for depth in depths.T])
