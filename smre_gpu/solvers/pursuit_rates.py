"""How fast Douglas-Rachford solves basis pursuit in the end, after Demanet and Zhang.

All follows from one angle: the smallest between the operator's null space and the vectors that
have the solution's support. With `|x|**2 / (2 alpha)` added and a scaling `gamma`, the rate also
depends on `c = alpha / (alpha + gamma)`; plain basis pursuit has `c = 1`.
"""

import math

import numpy as np
import scipy

from smre_gpu.arrays import Array, namespace, norm, to_host
from smre_gpu.backend.devices import like_input
from smre_gpu.errors import InputError
from smre_gpu.operators.base import Operator
from smre_gpu.terms.matrices import AffineSet


def principal_angle(matrix: Array, support: Array) -> float:
    """It is found by SVD, from a dense matrix and a mask of the solution's non-zero entries."""
    rows = scipy.linalg.orth(to_host(matrix).conj().T)
    sines = scipy.linalg.svdvals(rows[to_host(support) != 0])
    return (
        math.asin(min(sines.min(), 1)) if len(sines) == np.count_nonzero(to_host(support)) else 0.0
    )


def principal_angle_by_projections(
    operator: Operator | Array, support: Array, iterations: int = 2000
) -> float:
    """The same for a matrix or a tight frame, from how fast alternating projections shrink."""
    x = like_input(np.random.default_rng(0).normal(size=support.shape), support)
    image = operator.apply(x) if isinstance(operator, Operator) else operator @ x
    null_space, shrinkage = AffineSet(operator, namespace(x).zeros_like(image)), 0.0
    for _ in range(iterations):
        x = (support != 0) * null_space.null_part(x / norm(x))
        if (shrinkage := norm(x)) == 0:
            break
    return math.acos(min(math.sqrt(shrinkage), 1))


def pursuit_rate(angle: float, c: float = 1.0, relaxation: float = 1.0) -> float:
    """The factor by which the error shrinks per iteration. With `c < 1` it holds up to 45 degrees.

    >>> round(pursuit_rate(0.3) - math.cos(0.3), 12)
    0.0
    """
    cosine = c * math.cos(2 * angle)
    discriminant = cosine**2 - 2 * c + 1
    if discriminant <= 0:
        return math.sqrt(c * (relaxation * math.sin(angle)) ** 2 - (1 - cosine) * relaxation + 1)
    return (relaxation * (cosine - 1 + math.sqrt(discriminant)) + 2) / 2


def best_pursuit_scaling(angle: float, alpha: float) -> float:
    """The `gamma` that makes `c = 1 / (cos + sin)**2`, the best at any relaxation."""
    if not 0 < angle <= math.pi / 4:
        raise InputError(
            f"the best scaling is known for angles up to 45 degrees, not {angle:g} rad"
        )
    return alpha * math.sin(2 * angle)


def best_pursuit_relaxation(angle: float, c: float) -> float:
    cosine = math.cos(2 * angle)
    return min(2.0, (1 / c - cosine) / (1 - cosine))
