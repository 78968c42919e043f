"""Simulated recordings whose blur is known.

All that could mislead a reading of the blur is said here once, as a way to simulate it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, special

from smre_gpu.calibration.psf.features import PLANES, SIDE, Hints
from training.canvas import Canvas, Field
from training.reader.foci import Focus, draw_width
from training.reader.harm import spectrum_of
from training.scenes import Bank
from training.structures import paths

SOFT = "bodies", "soft_structures", "clouds"
"""The kinds of specimen that have nothing small in them."""
_FWHM = 2.355
"""That of a Gaussian, in its sigmas."""


@dataclass(frozen=True)
class Kinds:
    """How common each kind of specimen is."""

    points: float = 0.14
    structures: float = 0.53
    bodies: float = 0.23
    soft_structures: float = 0.07
    clouds: float = 0.03
    lines: float = 0.0


@dataclass(frozen=True)
class View:
    focus: Focus
    blurred: Field
    """Its bright parts are at 1."""
    spectrum: Field
    """What the harm of a wrong PSF follows from."""
    kind: str


class Recording(NamedTuple):
    tiles: Field
    shot: float
    floor: float
    """The noise that the reader is told of."""
    variance: float
    """The true noise, in the view's units."""


def draw_view(bank: Bank, kinds: Kinds, rng: np.random.Generator) -> View:
    canvas = Canvas(bank.shape, rng)
    kind, width = rng.choice(list(vars(kinds)), p=list(vars(kinds).values())), draw_width(canvas)
    soft = kind in SOFT
    least, most = max(width, 3.8), max(min(10 * width, 40), 1.5 * width)
    # The smallest are the hardest to tell from points, so they are shown most.
    softness = soft * least * (most / least) ** rng.triangular(0, 0.18, 1)
    focus = Focus.draw(canvas, width, softness)
    spaced, size = replace(canvas, step=focus.step), softness / focus.bins
    if kind == "points":
        truth = _points(canvas, focus.width)
    elif kind == "lines":
        truth = _lines(spaced)
    elif kind == "bodies":
        truth = _bodies(spaced, size)
    elif kind == "clouds":
        truth = np.exp(canvas.between(0.2, 1.3) * spaced.noise(size / _FWHM))
    else:
        truth = bank.scene(rng, min(focus.width, 4)).truth
        truth = spaced.blurred(truth, size / _FWHM) if soft else truth
    if not canvas.flat and canvas.chance(0.1):  # Some specimens run along z, as pillars do.
        truth = ndimage.gaussian_filter1d(truth, canvas.between(2, 12), 0, mode="wrap")
    if kind != "points" and canvas.chance(0.12 if soft else 0.45):
        # Single dye molecules give several photons each.
        rate = canvas.between(0.1, 40) / (np.quantile(truth[::3], 0.995) + 1e-3 * truth.max())
        truth = rng.poisson(truth * rate) + 1e-4
    truth, transfer = fft.rfftn(truth.astype(np.float32)), focus.transfer(canvas)
    blurred = np.maximum(fft.irfftn(truth * transfer, canvas.shape), 0)
    top = max(np.quantile(blurred[::3], 0.998), 0.3 * blurred.max(), 1e-20)
    blurred /= top
    if canvas.chance(0.04):
        bead = canvas.blurred(canvas.splat(canvas.places(1), 1), canvas.between(0.5, 4))
        bead = np.maximum(canvas.filtered(bead, transfer), 0)
        blurred += bead * canvas.between(3, 300) / bead.max()
    if canvas.chance(0.1):  # The detail may be faint beside a broad background.
        background = np.exp(canvas.between(0.4, 1.8) * canvas.noise(canvas.between(8, 30)))
        blurred += background * canvas.between(0.5, 40) / background.max()
    return View(focus, blurred, spectrum_of(canvas, focus, truth / top, transfer), kind)


def _points(canvas: Canvas, width: float) -> Field:
    """Beads or single emitters, lone or crowded, with some clumps among them."""
    rng, count = canvas.rng, canvas.count(4 / width**1.5, 400 / width**1.5)
    lights = rng.lognormal(0, rng.uniform(0, 1), count)
    large = rng.random(count) < rng.uniform(0, 0.6) * canvas.chance(0.4)
    places = canvas.places(count)
    if canvas.flat and canvas.chance(0.08):
        places = _lattice(canvas, width * canvas.between(1.3, 6))
        lights, large = rng.lognormal(0, rng.uniform(0, 0.2), len(places)), False
    # Sharing a point among pixels would widen it, so it sits on one.
    image = canvas.splat(np.rint(places), lights * np.logical_not(large))
    if canvas.chance(0.5):
        image = canvas.blurred(
            canvas.splat(places, lights * np.logical_not(large)), canvas.between(0.1, 0.8)
        )
    if np.any(large):
        clumps = canvas.splat(places, lights * large * canvas.between(1, 8))
        image += canvas.blurred(clumps, width * canvas.between(0.15, 0.8))
    return image + 1e-9


def _lines(canvas: Canvas) -> Field:
    """Evenly labelled filaments that are far thinner than the focus, as of actin or of DNA."""
    count, steps = canvas.count(1, 16), int(canvas.between(130, 400))
    image = canvas.splat(paths(canvas, count, steps, canvas.between(0.001, 0.04)), 1)
    return (canvas.blurred(image, canvas.between(0.1, 0.6)) if canvas.chance(0.3) else image) + 1e-9


def _lattice(canvas: Canvas, pitch: float) -> Field:
    """A test pattern, square or staggered. It need not fit the canvas, which gives it a seam."""
    pitch = round(max(pitch, 3)) if canvas.chance(0.5) else max(pitch, 3)
    y, x = np.mgrid[0 : canvas.shape[1] - 1 : pitch, 0 : canvas.shape[2] - 1 : pitch]
    x = x + canvas.chance(0.5) * (np.arange(len(x))[:, None] % 2) * pitch / 2
    return np.stack([0 * y, y, x], axis=-1).reshape(-1, 3)


def _bodies(canvas: Canvas, size: float) -> Field:
    """Soft spots, or filled vesicles. They can look just like points under a wide focus."""
    rng, way, edge = canvas.rng, canvas.rng.random(), canvas.between(0.02, 0.3)
    z, y, x = (fft.fftfreq(n, 1 / n) * k for n, k in zip(canvas.shape, canvas.voxel, strict=True))
    radii = np.sqrt(z[:, None, None] ** 2 + y[:, None] ** 2 + x**2)
    spread = canvas.between(1.1, 3) if canvas.chance(0.45) else 1
    count, uneven = canvas.count(12 / size**1.5, 400 / size**1.5), rng.uniform(0, 0.8)
    spectrum = 0j
    for own in np.unique(size * spread ** np.array([0, 0.5, 1])):
        reach = 2 * radii / own
        if way < 0.45:
            body = 2.0 ** -np.minimum(reach**2, 100)
        elif way < 0.7:
            body = special.expit((1 - reach) / edge)
        else:  # A ball that is seen through its whole depth.
            body = np.sqrt(np.maximum(1 - reach**2, 0))
        number = -(-count // 3) if spread > 1 else count
        places = np.rint(canvas.places(number) / canvas.voxel) * canvas.voxel
        points = canvas.splat(places, rng.lognormal(0, uneven, number))
        spectrum = spectrum + fft.rfftn(points) * fft.rfftn(body)
    bodies = np.maximum(fft.irfftn(spectrum, canvas.shape), 0)
    if canvas.chance(0.3):
        bodies += canvas.blurred(bodies, size * canvas.between(0.6, 2)) * canvas.between(0.3, 3)
    return bodies + 1e-9


def record(view: View, rng: np.random.Generator) -> Recording:
    mean = _cut(view.blurred, rng)
    canvas = Canvas((1, SIDE, SIDE), rng)
    peak = canvas.between(4, 300) if canvas.chance(0.7) else canvas.between(1.5, 8000)
    peak *= view.focus.bins ** rng.uniform(1, 2) * (
        canvas.between(1e-3, 0.3) ** canvas.chance(0.02)
    )
    if canvas.chance(0.65 if view.focus.depleted else 0.45):
        # The more molecules lie in the focus, the less their blinking shows.
        most = 0.15 if view.kind in SOFT else 0.6 if view.kind == "points" else 0.45
        mean = _flickering(canvas, mean, view.focus.width, most)
    background = (
        canvas.between(0.002, 0.4)
        * canvas.chance(0.55)
        * canvas.between(1, 10) ** canvas.chance(0.1)
    )
    mean = peak * (mean + background)
    # The detector's gain is seldom known exactly.
    gain = canvas.between(0.7, 1.5) if canvas.chance(0.3) else 1.0
    if canvas.chance(0.08):
        sigma = peak**0.45
        counts, shot, floor = rng.normal(mean / sigma, gain**0.5), 0, 1
        counts += canvas.between(0.1, 100) * canvas.chance(0.5)
    else:
        counts, shot, floor = rng.poisson(mean / gain) * gain, 1, 0
        if canvas.chance(0.12):  # An analogue detector has noise of its own.
            counts = np.maximum(rng.normal(counts, np.sqrt(0.05 * counts + 0.05)), 0)
        if canvas.chance(0.06):  # The user has named the background.
            floor = peak * background * rng.uniform(0.5, 1)
            counts -= floor
    if canvas.chance(0.1):  # A slow amplifier hands some of each pixel on to the next.
        counts += rng.uniform(0, 0.3) * (np.roll(counts, 1, rng.integers(2, 4)) - counts)
    variance = (float(view.blurred.mean()) + background) / peak
    return Recording(_with_gaps(canvas, _slabs(counts)), shot, floor, variance)


def _cut(blurred: Field, rng: np.random.Generator) -> Field:
    """Some planes of a stack, or up to four tiles of a plane."""
    moves = rng.integers(0, blurred.shape)
    moved = np.roll(blurred, tuple(moves), (0, 1, 2))
    moved = np.flip(moved, [axis for axis in range(3) if rng.random() < 0.5])
    if len(moved) > 1:
        return moved[None, : PLANES + 2 * rng.choice((0, 1, 1, 3))]
    tiles = moved.reshape(2, SIDE, 2, SIDE).swapaxes(1, 2).reshape(4, 1, SIDE, SIDE)
    return tiles[np.argsort(-tiles.std((1, 2, 3)))[: rng.choice((1, 2, 2, 3, 4))]]


def _slabs(counts: Field) -> Field:
    """The tiles of a stack share their planes, and each has another in its middle."""
    starts = range(0, counts.shape[1] - PLANES + 1, 2)
    return np.array([counts[0, z : z + PLANES] for z in starts]) if starts else counts


def _flickering(canvas: Canvas, mean: Field, width: float, most: float) -> Field:
    """Molecules blink from line to line, along either axis."""
    rng, axis = canvas.rng, int(canvas.rng.integers(2, 4))
    noise = rng.standard_normal(mean.shape, np.float32)
    sigma = width / _FWHM * canvas.between(0.6, 2.5)
    noise = ndimage.gaussian_filter1d(noise, sigma, axis, mode="wrap", truncate=2.5)
    noise += canvas.chance(0.5) * rng.uniform(0, 0.8) * np.roll(noise, 1, 5 - axis)
    relative = canvas.between(0.02, most) ** 2 / (np.minimum(mean, 1) + 0.05) ** rng.uniform(0, 1)
    variance = np.log1p(relative)
    return mean * np.exp(np.sqrt(variance) * noise / noise.std() - variance / 2)


def _with_gaps(canvas: Canvas, counts: Field) -> Field:
    """Small images, short stacks, and pixels that are saturated or missing."""
    rng, middle = canvas.rng, counts.shape[1] // 2
    if middle and canvas.chance(0.3):
        planes = rng.integers(2, PLANES)
        counts[:, : middle - planes // 2] = counts[:, middle - planes // 2 + planes :] = np.nan
    if canvas.chance(0.25 if len(counts) == 1 else 0.03):
        rows, columns = np.minimum(rng.integers(16, 90, 2), SIDE)
        counts[:, :, rows:] = counts[:, :, :, columns:] = np.nan
    if canvas.chance(0.04):
        counts[counts > np.nanquantile(counts, 1 - canvas.between(3e-4, 0.03))] = np.nan
    if canvas.chance(0.04):
        counts[..., rng.random((SIDE, SIDE)) < canvas.between(3e-4, 0.1)] = np.nan
    if canvas.chance(0.03):
        counts[..., canvas.noise(canvas.between(2, 14))[0] > rng.uniform(0.3, 2)] = np.nan
    return counts


def hints_of(view: View, rng: np.random.Generator) -> Hints:
    """Files and users say some of it, and now and then say it wrongly."""
    canvas, focus = Canvas((1, 1, 1), rng), view.focus
    pixels, (size, deep) = focus.width * focus.bins, focus.micrometres
    sized, wrong = canvas.chance(0.5), canvas.between(0.1, 10) ** canvas.chance(0.06)
    planes = focus.depth * (focus.bins if focus.from_the_side else 1)
    has_depth = focus.from_the_side or len(view.blurred) > 1
    return Hints(
        size / pixels * wrong if sized else None,
        deep / planes * canvas.between(0.1, 10) ** canvas.chance(0.08)
        if sized and has_depth and canvas.chance(0.9)
        else None,
        focus.depleted != canvas.chance(0.04) if canvas.chance(0.3) else None,
        focus.aspect,
        focus.from_the_side,
        pixels * rng.lognormal(0, 0.06) if canvas.chance(0.25) else None,
    )
