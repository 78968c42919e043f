"""Noise models, and the units in which each is simplest."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, TypeAlias

from smre_gpu.core.errors import InputError


@dataclass(frozen=True)
class Poisson:
    """Photon noise: pixel values are `gain * photons + offset`.

    Parameters
    ----------
    gain : float
        The pixel value of one photon.
    offset : float
        The pixel value in the dark.

    Examples
    --------
    >>> import smre_gpu
    >>> print(smre_gpu.Poisson(gain=4, offset=100))
    photon counts with gain 4 and offset 100
    """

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
    """Independent Gaussian noise of one size in all pixels.

    Parameters
    ----------
    sigma : float or None
        Its standard deviation. `None` estimates it from the image.

    Examples
    --------
    >>> import numpy as np
    >>> import smre_gpu
    >>> image = np.random.default_rng(0).normal(0, 2, (32, 32))
    >>> smre_gpu.denoise(image, noise=smre_gpu.Gaussian(2)).noise.sigma
    2
    """

    name: ClassVar[str] = "gaussian"
    sigma: float | None = None

    def __post_init__(self) -> None:
        if self.sigma is not None and not 0 < self.sigma < math.inf:
            raise InputError(f"Gaussian noise needs a positive sigma, not {self.sigma}")

    def __str__(self) -> str:
        return "Gaussian noise" + ("" if self.sigma is None else f" with sigma {self.sigma:.4g}")


@dataclass(frozen=True)
class Flicker:
    """Extra noise that neighbouring pixels of a scan line share, and that the next line does not.

    It is white noise, smoothed along `axis` by a Gaussian of `sigma` pixels. A long sum along the
    line has `1 + excess` times the variance that the noise model gives it.

    Parameters
    ----------
    axis : str
        `"x"` or `"y"`: the fast axis of the scan.
    excess : float
        The extra variance of a long sum, over that of its photons.
    sigma : float
        The length over which it is shared, in pixels.

    Examples
    --------
    >>> import smre_gpu
    >>> round(smre_gpu.Flicker("x", excess=1, sigma=2).inflation(1000), 2)
    2.0
    """

    axis: str
    excess: float
    sigma: float

    def inflation(self, length: int) -> float:
        """The factor on the variance of a sum that is `length` pixels long on the fast axis."""
        shared = (
            (1 - abs(lag) / length) * math.exp(-((lag / (2 * self.sigma)) ** 2))
            for lag in range(1 - length, length)
        )
        return 1 + self.excess * sum(shared) / (2 * math.sqrt(math.pi) * self.sigma)

    def widened(self, sides: Sequence[int], thresholds: Sequence[float]) -> tuple[float, ...]:
        """The thresholds that keep their confidence, for windows of these sides."""
        pairs = zip(sides, thresholds, strict=True)
        return tuple(z * math.sqrt(self.inflation(side)) for side, z in pairs)

    def __str__(self) -> str:
        lines = "row" if self.axis == "x" else "column"
        return (
            f"the brightness flickers from one {lines} to the next: 16 pixels along {self.axis} "
            f"vary {self.inflation(16):.1f} times as much as their photons explain"
        )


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
