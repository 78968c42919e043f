"""Random PSFs, on a periodic grid with their centre at index 0."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, special

from training.canvas import Canvas, Field


@dataclass(frozen=True)
class Blur:
    widths: tuple[float, float, float]
    """Full widths at half maximum: along z, and along the two lateral axes before turning."""
    turn: float
    wings: float
    """The Lorentzian's share of the peak."""
    reach: float
    """Where the wings fade, in half widths."""
    airy: bool
    cone: float
    """How fast the blur widens away from the focal plane."""
    lobe: tuple[float, float, float, float]
    """A side lobe: its height, and its place in half widths."""

    @classmethod
    def draw(cls, canvas: Canvas) -> "Blur":
        rng = canvas.rng
        width = canvas.between(2.2, 6.5) if canvas.chance(0.8) else canvas.between(0.9, 9)
        width = 0.1 if canvas.chance(0.04) else width  # no blur: denoising
        other = width * (canvas.between(0.4, 2.5) if canvas.chance(0.2) else 1)
        depth = canvas.between(1.3, 4.5) if canvas.chance(0.8) else canvas.between(0.7, 6.5)
        lobe = rng.uniform(0, 0.4) * canvas.chance(0.15), *rng.normal(0, 1.3, 3)
        return cls(
            (depth if width > 0.1 else 0.1, width, min(other, 10)),
            rng.uniform(0, np.pi) if canvas.chance(0.5) else rng.integers(2) * np.pi / 2,
            min(rng.uniform(0, 1.1), 1) * canvas.chance(0.75),
            canvas.between(3, 8),
            canvas.chance(0.1),
            rng.uniform(0, 0.8) * canvas.chance(0.3),
            lobe,
        )

    def widened(self, factor: float) -> "Blur":
        depth, *lateral = self.widths
        return replace(self, widths=(depth, lateral[0] * factor, lateral[1] * factor))

    def kernel(self, shape: tuple[int, int, int]) -> Field:
        z, y, x = np.meshgrid(*(fft.fftfreq(n, 1 / n) for n in shape), indexing="ij", sparse=True)
        cosine, sine = np.cos(self.turn), np.sin(self.turn)
        axes = z, cosine * y + sine * x, cosine * x - sine * y
        z, y, x = (2 * axis / width for axis, width in zip(axes, self.widths, strict=True))
        height, *place = self.lobe
        kernel = self._profile(z, y, x)
        if height:
            kernel = kernel + height * self._profile(
                z - place[0] * (shape[0] > 1), y - place[1], x - place[2]
            )
        return np.asarray(kernel / kernel.sum())

    def _profile(self, z: Field, y: Field, x: Field) -> Field:
        spread = 1 + self.cone * z**2 if self.cone else 1.0
        square = (x * x + y * y) / spread
        core = 2.0**-square
        if self.airy:
            radius = 1.616 * np.sqrt(square) + 1e-6
            core = (2 * special.j1(radius) / radius) ** 2
        fade = 2.0 ** -((square / self.reach**2) ** 1.5)
        lateral = ((1 - self.wings) * core + self.wings / (1 + square)) * fade
        return np.asarray(lateral * 2.0 ** (-(z**2) / spread) / spread)
