"""Each penalty as the terms of a problem."""

import math
from dataclasses import replace

from smre_gpu.core.regularizers import L2, TV, Curvature, Huber, Penalty, Quadratic
from smre_gpu.priors.scales import Scales
from smre_gpu.solvers.differences import Differences
from smre_gpu.solvers.fused import DifferenceNorm, Level, RelativeCurvature
from smre_gpu.solvers.terms import BaseTerm


def stiffness(penalty: Penalty, scales: Scales) -> float:
    """The typical second derivative of the penalty in its differences, which sets first steps."""
    match penalty:
        case L2() | Quadratic():
            return 1.0
        case Huber():
            return min(1 / _corner(penalty, scales), stiffness(TV(), scales))
        case Curvature():
            return 1.5 / scales.level
    return 3.0**penalty.order / math.sqrt(scales.variance)


def penalty_terms(
    penalty: Penalty, strength: float, scales: Scales, differences: Differences, level: Level
) -> list[BaseTerm]:
    """The terms of `strength` times the penalty, together with the pointwise `level` term."""
    step = strength * stiffness(penalty, scales)
    term: BaseTerm
    match penalty:
        case L2():
            return [replace(level, step=max(level.step, strength), weight=strength)]
        case Quadratic():
            term = DifferenceNorm(differences, strength, stiffness=strength)
        case Huber():
            term = DifferenceNorm(differences, step, strength / _corner(penalty, scales), strength)
        case Curvature():
            term = RelativeCurvature(differences, strength, step, level.step)
            level = replace(level, step=level.step / 4, nonnegative=False)
        case _:
            term = DifferenceNorm(differences, step, slope=strength)
    return [level, term] if level.nonnegative or level.parabola is not None else [term]


def _corner(huber: Huber, scales: Scales) -> float:
    return math.sqrt(scales.variance) if huber.delta is None else huber.delta / scales.unit
