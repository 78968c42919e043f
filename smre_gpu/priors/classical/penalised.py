"""From data and settings to a problem for the solvers, in photons or in sigmas of noise.

First steps are set near each term's second derivative where the light is, at which ADMM is fastest.
"""

import numpy as np

from smre_gpu.backend.devices import backend_of
from smre_gpu.core.arrays import Array, Shape, to_host, total
from smre_gpu.core.options import Options
from smre_gpu.core.regularizers import Curvature, Steered
from smre_gpu.physics.observation import Fit, Observation
from smre_gpu.priors.classical import penalties
from smre_gpu.priors.classical.steering import steer
from smre_gpu.priors.scales import Scales, local_mean
from smre_gpu.psf.arrays import lateral_width
from smre_gpu.solvers.admm import ADMM
from smre_gpu.solvers.convolution import Grid
from smre_gpu.solvers.differences import Differences
from smre_gpu.solvers.driver import Callback, Progress, Solution, solve
from smre_gpu.solvers.fused import GaussianHessian, KeepTotal, Level, Likelihood, RelativeCurvature
from smre_gpu.solvers.papc import PAPC
from smre_gpu.solvers.primal_dual import PrimalDual
from smre_gpu.solvers.problem import Problem
from smre_gpu.solvers.terms import BaseTerm
from smre_gpu.statistics.constraint import RegionConstraint
from smre_gpu.statistics.region import Region

PILOT_ITERATIONS = 12
"""More would sharpen the pilot, and steer the prior along its noise."""
MARGIN_SPRING = 0.1
"""The weight, relative to a measured pixel, that holds the specimen outside the frame."""
_GENTLE_START = 0.03
"""The windows' step holds back broad shapes. So it starts low, and grows once they are found."""
_MOST_PULL = 150
"""In sigmas of residual. A window that needs more would put a spike into the default picture."""


def grid_for(shape: Shape, psf: Array | None, options: Options, grain: int = 3) -> Grid:
    """With a gap between opposite edges: ADMM's linear step is periodic, and would otherwise
    hold one edge back whenever the other moves."""
    spacing = options.spacing or (1.0,) * len(shape)
    gaps = tuple(
        min(round(2 * grain * min(spacing) / step), length // 4)
        for step, length in zip(spacing, shape, strict=True)
    )
    return Grid(shape, None if psf is None else psf.shape, options.boundary, gaps)


class Penalised:
    """The problem for a batch of 2D or 3D images on a device, on the grid they are restored on."""

    def __init__(self, observation: Observation, scales: Scales, options: Options) -> None:
        data, background, psf = observation.data, observation.background, observation.model.psf
        self.backend, self.scales, self.options = backend_of(data), scales, options
        self.shape = data.shape[1:]
        self.grid = grid_for(self.shape, psf, options, scales.grain)
        on_grid = observation.on(self.grid)
        self.data, self.model = on_grid.data, on_grid.model
        self.differences = Differences(
            self.grid.shape,
            max(options.penalty.order, 1),
            spacing=options.spacing,
            boundary=options.boundary,
            extent=self.grid.extent,
            centred=isinstance(options.penalty, Steered),
        )
        self.nonnegative = options.nonnegative or isinstance(options.penalty, Curvature)
        self.start = self.grid.extend(local_mean(data, scales.grain, 3) - background)
        if self.model.gain is not None:
            self.start /= self.model.gain
        if self.nonnegative:
            self.start = self.backend.xp.maximum(self.start, 0)
        self._sharp = options.estimate == "sharp"
        self._width = 3.0 if psf is None else lateral_width(psf)
        self._offset = self.model.background if np.ndim(background) else background or None
        # In a dim image the dark parts, which want larger steps, carry much of the error.
        self._boost = min(max(1, 6 / scales.variance), 20) ** 0.7 if self.model.poisson else 1.0

    def solver(self, strength: float, region: Region | None) -> PrimalDual:
        """A solver for the estimate. `strength` is in noise units."""
        regularizer, pilot, start = self.options.penalty, None, self.start
        if isinstance(regularizer, Steered):
            pilot = self._pilot(strength)
            start = pilot.answer()
            terms = self._steered_terms(start, strength)
        else:
            anchored = self._sharp and self.grid.extent not in (None, self.shape)
            parabola = self._anchor(start, 0.0) if anchored else None
            level = self._level(strength * penalties.stiffness(regularizer, self.scales), parabola)
            terms = penalties.penalty_terms(
                regularizer, strength, self.scales, self.differences, level
            )
        blurred: list[BaseTerm] = [self._likelihood()] if self._sharp else []
        if self._sharp and isinstance(regularizer, Curvature) and regularizer.keep_total:
            blurred.append(KeepTotal(self.data, 1 / self.scales.variance))
        if region is not None:
            blurred.append(self._constraint(region))
        if self.options.solver == "papc":
            return PAPC(self._problem(terms, blurred, start))
        trusted = self._sharp and isinstance(regularizer, Curvature)
        return ADMM(self._problem(terms, blurred, start, trusted), resume=pilot)

    def effort(self, strength: float) -> float:
        """How many times more iterations a weak curvature penalty needs than a usual one."""
        smoothing = strength * self.scales.variance / self.scales.level
        return float(min(max(0.05 / smoothing, 1), 50) ** 0.3)

    def _problem(
        self, terms: list[BaseTerm], blurred: list[BaseTerm], start: Array, trusted: bool = False
    ) -> Problem:
        frame = self.grid.frame
        return Problem(
            terms,
            start,
            blurred,
            self.model.blur,
            self._offset,
            frame,
            self.nonnegative,
            trusted,
            self.model.gain,
        )

    def _pilot(self, strength: float) -> ADMM:
        stiffness, effort = (
            strength * penalties.stiffness(Curvature(), self.scales),
            self.effort(strength),
        )
        steps = (step * effort**-1.7 for step in (stiffness, self._level(stiffness, None).step))
        curvature = RelativeCurvature(self.differences, strength, *steps)
        pilot = ADMM(self._problem([curvature], [self._likelihood()], self.start), adaptive=False)
        run_briefly(pilot, round(PILOT_ITERATIONS * effort))
        return pilot

    def _steered_terms(self, pilot: Array, strength: float) -> list[BaseTerm]:
        prior = steer(pilot, self.differences, strength, self.scales, self._width)
        step = self._boost * prior.stiffness / self.effort(strength) ** 2
        return [
            self._level(prior.stiffness, self._anchor(pilot, self.grid.crop(prior.tilt))),
            GaussianHessian(self.differences, prior.covariance, step),
        ]

    def _likelihood(self) -> Likelihood:
        return Likelihood(self.data, self.model.poisson, 1.2 * self._boost / self.scales.variance)

    def _level(self, stiffness: float, parabola: Array | None) -> Level:
        step, variance = 0.05 * stiffness, self.scales.variance
        if self._sharp:
            # This step damps every frequency, so it must stay near the objective's least curvature.
            step = 0.08 * self._boost * min(5 * stiffness * variance, 1) ** 0.6 / variance
        return Level(step, self.nonnegative, parabola=parabola)

    def _anchor(self, guess: Array, tilt: Array) -> Array:
        """`tilt` in the frame and, outside it, a weak spring that holds the specimen near `guess`.

        The data hardly see the margin. Left free, it drifts for thousands of iterations and takes
        the picture's edges with it.
        """
        parabola = self.backend.xp.empty((2, *guess.shape), guess.dtype)
        parabola[0] = 0
        specimen = (..., *map(slice, self.grid.extent or self.shape))
        parabola[0][specimen] = MARGIN_SPRING / self.scales.variance
        parabola[1] = parabola[0] * guess
        self.grid.crop(parabola[0])[...] = 0
        self.grid.crop(parabola[1])[...] = tilt
        return parabola

    def _constraint(self, region: Region) -> RegionConstraint:
        stiffness = penalties.stiffness(self.options.penalty, self.scales)
        coupled = not self._sharp and self.model.gain is None
        step = 0.3 / self.scales.variance if self._sharp else 1.2 * stiffness
        if coupled and self.options.solver == "admm":
            step *= _GENTLE_START
        clip = self.model.poisson and (self._sharp or self.nonnegative)
        roughness = None
        if not self._sharp:
            order = self.options.penalty.order
            field = self.differences.apply(self.start) if order else self.start[None]
            squares = self.grid.crop((field * field).sum(axis=0))
            roughness = stiffness * to_host(total(squares, tuple(range(1, squares.ndim))))
        constraint = RegionConstraint(
            region, self.grid, self.data, self.model.blur, step, roughness, clip, coupled=coupled
        )
        if isinstance(self.options.penalty, Steered) and self.model.blur is not None:
            constraint.most_force = _MOST_PULL * max(region.thresholds)
        return constraint


def fit_penalised(
    problem: Penalised, region: Region, strength: float, callback: Callback | None
) -> list[Fit]:
    """`strength` is in noise units."""
    options, solution = problem.options, _flat_solution(problem, region)
    if solution is None:
        solver, limit = problem.solver(strength, region), options.iteration_limit
        if options.estimate == "conservative":
            solver.take_up_constraints(options.tol)  # Otherwise it would first flatten its start.
        solution = solve(solver, tol=options.tol, max_iter=limit, callback=callback)
        del solver
    specimens, fitted = (
        problem.grid.crop(a) for a in (solution.x, problem.model.expected(solution.x))
    )
    return [
        Fit(specimens[k], fitted[k], solution.of_image(k, options.tol)) for k in range(len(fitted))
    ]


def _flat_solution(problem: Penalised, region: Region) -> Solution | None:
    """An even specimen, where it is the exact answer: it has the least roughness there is."""
    xp, options = problem.backend.xp, problem.options
    x = xp.zeros_like(problem.start)
    intensity = region.data - problem.grid.crop(problem.model.expected(x))
    axes = tuple(range(1, x.ndim))
    measured = ~xp.isnan(intensity)
    if options.penalty.order:
        summed = total(xp.where(measured, intensity, 0), axes, keepdims=True)
        mean = summed / xp.maximum(measured.sum(axis=axes, keepdims=True), 1)
        x[...] = xp.maximum(mean, 0) if problem.nonnegative else mean
    if options.estimate == "sharp" and bool((xp.abs(intensity - problem.grid.crop(x)) > 0).any()):
        return None
    violations = region.violation(problem.grid.crop(problem.model.expected(x)))
    if violations.max() > 1e-6:
        return None
    history = (Progress(0, 0.0, 0.0),)
    return Solution(x, True, "converged", 0, np.zeros(len(x)), violations, history)


def run_briefly(solver: PrimalDual, iterations: int) -> None:
    """A fixed number of iterations, with no check, so that a tile's result is the whole image's."""
    for _ in range(iterations - 1):
        solver.step()
    solver.step_before_check()
