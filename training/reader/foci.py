"""Random foci, with what is to be read of them and what a file might say of them."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft

from smre_gpu.calibration.psf.features import WIDEST
from smre_gpu.psf.sted import StedOptics, effective_psf
from training.canvas import Canvas, Field

_RADII, _DEPTHS = np.linspace(0, 8, 161), np.linspace(0, 4, 41)
"""Where a focus is tabulated, in its own lateral and axial widths."""
_MICROSCOPES = 48
"""So many of each kind are computed from diffraction theory, since each takes a while."""


def draw_width(canvas: Canvas) -> float:
    """In pixels. Most users choose pixels that suit their focus."""
    widest = 42 if canvas.flat else 24
    spans = (2.4, 4.8), (1.9, 13), (1.1, widest), (13, widest)
    return canvas.between(*spans[canvas.rng.choice(4, p=(0.27, 0.41, 0.24, 0.08))])


@dataclass(frozen=True)
class Focus:
    table: Field
    width: float
    """Along x, in bins."""
    depth: float
    """In planes, or in rows for a view from the side."""
    aspect: float
    from_the_side: bool
    bins: int
    depleted: bool
    micrometres: tuple[float, float]
    """Its width and its depth."""

    @classmethod
    def draw(cls, canvas: Canvas, width: float, softness: float) -> "Focus":
        """`softness` is the width of the specimen's own finest detail. Both are in pixels."""
        rng = canvas.rng
        depleted = canvas.chance(np.interp(width, (6, 9, 16), (0.7, 0.45, 0.2)))
        # A wide blur is seen first on its pixels, and then in bins that a rough reading chose.
        # They must say little of the width, or a first reading that is too narrow would stick.
        seeming = math.hypot(width, softness)
        bins = math.ceil(seeming * canvas.between(0.45, 1.4) / WIDEST) if canvas.chance(0.7) else 1
        along_z = depleted and canvas.chance(0.3)
        if depleted:
            size = 0.03 * 5.5 ** rng.triangular(0, 0.5, 1)
            deep = canvas.between(0.08, 0.35) if along_z else canvas.between(0.35, 0.95)
        else:
            size = canvas.between(0.15, 0.33) if canvas.chance(0.8) else canvas.between(0.3, 1.5)
            deep = size * canvas.between(2, 4.5) * max(size / 0.3, 1) ** 0.7
        if canvas.chance(0.35):
            table = _of_optics(int(rng.integers(_MICROSCOPES)), depleted, along_z)
        else:
            table = _of_formula(canvas, depleted)
        side, width = canvas.flat and canvas.chance(0.05), width / bins
        depth = canvas.between(1.5, 5) if canvas.chance(0.7) else canvas.between(0.6, 10)
        aspect = 1.0
        if side:
            depth = float(np.clip(width * canvas.between(0.35, 4.5), 0.8, 30))
        elif canvas.chance(0.1):
            aspect = max(canvas.between(0.3, 3), min(1 / width, 1))
        return cls(table, width, depth, aspect, side, bins, depleted, (size, deep))

    @property
    def beyond(self) -> float:
        """The share of the focal plane's light that lies over one width from the centre."""
        light = np.cumsum(self.table[0] * _RADII) - self.table[0] * _RADII / 2
        return float(1 - np.interp(1, _RADII, light) / light[-1])

    @property
    def step(self) -> float:
        """The distance between planes, in bins."""
        size, deep = self.micrometres
        return deep / self.depth * self.width / size

    def transfer(self, canvas: Canvas) -> Field:
        """Its half spectrum, with the averaging over a pixel. Real foci are not quite round."""
        z, y, x = (fft.fftfreq(n, 1 / n) for n in canvas.shape)
        oval = canvas.between(0.87, 1.15) if canvas.chance(0.3) else 1
        if self.from_the_side:
            kernel = self._sampled(y / self.depth, np.abs(x) / self.width)[None]
        else:
            radii = np.hypot(y[:, None] / self.aspect * oval, x / oval) / self.width
            kernel = self._sampled(z / self.depth, radii)
        pixel = np.sinc(fft.fftfreq(len(y)))[:, None] * np.sinc(fft.rfftfreq(len(x)))
        return fft.rfftn((kernel / kernel.sum()).astype(np.float32)) * pixel.astype(np.float32)

    def _sampled(self, depths: Field, radii: Field) -> Field:
        table = _interpolated(self.table, np.abs(depths) / _DEPTHS[1]).astype(np.float32)
        return np.moveaxis(_interpolated(table.T, radii / _RADII[1]), -1, 0)


def _interpolated(table: Field, places: Field) -> Field:
    """Along the first axis, and 0 past its end."""
    table = np.pad(table, ((0, 2), (0, 0)))
    below, share = np.divmod(np.minimum(places, len(table) - 2), 1)
    first, second = (table[below.astype(int) + k] for k in (0, 1))
    return first + share[..., None].astype(table.dtype) * (second - first)


def _of_formula(canvas: Canvas, depleted: bool) -> Field:
    """A core, Lorentzian wings, and the pedestal of what escapes depletion."""
    rng, radii = canvas.rng, np.linspace(0, 14, 400)
    wings = min(max(rng.uniform(-0.45, 1.1), 0), 1) if depleted else rng.uniform(0, 0.08)
    wings *= depleted or canvas.chance(0.3)
    pedestal = rng.uniform(0, 0.1) * (depleted and canvas.chance(0.35))
    reach = rng.uniform(2.8, 3.5) if canvas.chance(0.6) else canvas.between(1.5, 4)
    cone, wide = rng.uniform(0, 0.6) * canvas.chance(0.4), canvas.between(2.5, 5)
    spread = 1 + cone * 4 * _DEPTHS[:, None] ** 2
    square = 4 * radii**2 / spread
    fade = 2.0 ** -np.minimum((square / (4 * reach**2)) ** 3, 100)
    profile = ((1 - wings) * 2.0 ** -np.minimum(square, 100) + wings / (1 + square)) * fade
    profile = profile + pedestal * 2.0 ** -np.minimum(square / wide**2, 100)
    along = 2.0 ** (-4 * _DEPTHS[:, None] ** 2 / spread) / spread
    return _in_its_widths(profile * along, radii, _DEPTHS)


@cache
def _of_optics(number: int, depleted: bool, along_z: bool) -> Field:
    canvas = Canvas((1, 1, 1), np.random.default_rng([number, depleted, along_z]))
    rng, radii, depths = canvas.rng, np.linspace(0, 700, 141), np.linspace(0, 1500, 61)
    optics = StedOptics(
        numerical_aperture=rng.uniform(1.15, 1.45),
        saturation=canvas.between(3, 60) * depleted,
        gate=rng.uniform(0, 1) if canvas.chance(0.25) else None,
        axial_share=rng.uniform(0.3, 0.9) * along_z,
        halo=rng.uniform(0, 0.45),
        pinhole=canvas.between(0.5, 2),
    )
    return _in_its_widths(effective_psf(optics, radii, depths), radii, depths)


def _in_its_widths(table: Field, radii: Field, depths: Field) -> Field:
    def width(line: Field, places: Field) -> float:
        return 2 * float(np.interp(-0.5, -np.minimum.accumulate(line / line[0]), places))

    across, along = width(table[0], radii), width(table[:, 0], depths)
    table = _interpolated(table, _DEPTHS * along / depths[1])
    return _interpolated(table.T, _RADII * across / radii[1]).T
