"""Noise models, and the units in which each is simplest."""

import math
from dataclasses import dataclass
from typing import ClassVar, Literal, TypeAlias

from smre_gpu.errors import InputError


@dataclass(frozen=True)
class Poisson:
    """Pixel values are `gain * photons + offset`."""

    name: ClassVar[str] = "poisson"
    gain: float = 1.0
    offset: float = 0.0

    def __post_init__(self) -> None:
        if not (0 < self.gain < math.inf and math.isfinite(self.offset)):
            raise InputError(
                f"Poisson noise needs a positive gain and a finite offset, not {self.gain} and "
                f"{self.offset}"
            )

    def __str__(self) -> str:
        if (self.gain, self.offset) == (1, 0):
            return "photon counts"
        return f"photon counts with gain {self.gain:.4g} and offset {self.offset:.6g}"


@dataclass(frozen=True)
class Gaussian:
    """Independent noise of one standard deviation `sigma`; `None` estimates it from the image."""

    name: ClassVar[str] = "gaussian"
    sigma: float | None = None

    def __post_init__(self) -> None:
        if self.sigma is not None and not 0 < self.sigma < math.inf:
            raise InputError(f"Gaussian noise needs a positive sigma, not {self.sigma}")

    def __str__(self) -> str:
        return "Gaussian noise" + ("" if self.sigma is None else f" with sigma {self.sigma:.4g}")


Noise: TypeAlias = Poisson | Gaussian
Validity = Literal["exact", "approximate", "void"]
"""How far the confidence statement holds under a noise model."""


def units(noise: Noise) -> tuple[float, float]:
    """The scale and origin, in the image's units, of photons or of unit Gaussian noise."""
    if isinstance(noise, Poisson):
        return float(noise.gain), float(noise.offset)
    if noise.sigma is None:
        raise InputError("the Gaussian noise has no sigma yet")
    return float(noise.sigma), 0.0
