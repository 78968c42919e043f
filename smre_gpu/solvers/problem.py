"""The one description of a problem that PAPC and ADMM both take."""

from collections.abc import Sequence
from dataclasses import dataclass

from smre_gpu.backend.arrays import Array, Box
from smre_gpu.operators.convolution import Convolution
from smre_gpu.terms.base import BaseTerm


@dataclass(frozen=True)
class Problem:
    """Minimise the sum of `terms` of `x` and of `blurred_terms` of `blur x + offset`.

    Terms that share a blur belong in `blurred_terms`, where they cost one pair of FFTs together.
    """

    terms: Sequence[BaseTerm]
    start: Array
    """The first guess. Its shape, precision and device are the solution's."""
    blurred_terms: Sequence[BaseTerm] = ()
    blur: Convolution | None = None
    offset: Array | None = None
    frame: Box | None = None
    """If given, `start` is a batch of separate images, each judged by its error in this frame."""
    nonnegative: bool = False
    """The terms hold `x >= 0`, so the answer is cleared of the small negatives of an iterate."""
    trusted_steps: bool = False
    """The terms' first steps suit the large entries of `x`, which carry its error. Balancing looks
    at all duals alike and would soon raise the steps, so it is held back."""
    gain: Array | None = None
    """Factors from 0 to 1, which make the blurred terms' argument `gain * blur x + offset`."""
