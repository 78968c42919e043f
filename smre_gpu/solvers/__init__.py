"""Splitting methods for convex problems, with the operators and functions to state them.

Everything takes NumPy or CuPy arrays. `solve` runs any of the solvers.
"""

from smre_gpu.solvers.admm import ADMM
from smre_gpu.solvers.convolution import Convolution, OpenConvolution
from smre_gpu.solvers.differences import Differences
from smre_gpu.solvers.douglas_rachford import (
    DouglasRachford,
    Spingarn,
    best_pursuit_relaxation,
    best_pursuit_scaling,
    principal_angle,
    principal_angle_by_projections,
    pursuit_rate,
)
from smre_gpu.solvers.driver import Solution, Solver, solve
from smre_gpu.solvers.exact_penalty import MaxPenalty, OuterIteration, SequentialADMM
from smre_gpu.solvers.functions import (
    AffineSet,
    Bounds,
    Function,
    GaussianLogLoss,
    HuberNorm,
    L1Norm,
    Ridged,
    SquaredDistance,
)
from smre_gpu.solvers.multipliers import (
    PMM,
    Block,
    ProxBlock,
    QuadraticBlock,
    TwoBlockADMM,
    TwoBlockProblem,
)
from smre_gpu.solvers.operators import (
    Curvelets,
    FourierSamples,
    Identity,
    Masked,
    Matrix,
    Operator,
    check_adjoint,
)
from smre_gpu.solvers.papc import PAPC, papc_best_step, papc_rate_bound
from smre_gpu.solvers.problem import Problem
from smre_gpu.solvers.terms import Term
from smre_gpu.solvers.windows import WindowSums

__all__ = [
    "ADMM",
    "PAPC",
    "PMM",
    "AffineSet",
    "Block",
    "Bounds",
    "Convolution",
    "Curvelets",
    "Differences",
    "DouglasRachford",
    "FourierSamples",
    "Function",
    "GaussianLogLoss",
    "HuberNorm",
    "Identity",
    "L1Norm",
    "Masked",
    "Matrix",
    "MaxPenalty",
    "OpenConvolution",
    "Operator",
    "OuterIteration",
    "Problem",
    "ProxBlock",
    "QuadraticBlock",
    "Ridged",
    "SequentialADMM",
    "Solution",
    "Solver",
    "Spingarn",
    "SquaredDistance",
    "Term",
    "TwoBlockADMM",
    "TwoBlockProblem",
    "WindowSums",
    "best_pursuit_relaxation",
    "best_pursuit_scaling",
    "check_adjoint",
    "papc_best_step",
    "papc_rate_bound",
    "principal_angle",
    "principal_angle_by_projections",
    "pursuit_rate",
    "solve",
]
