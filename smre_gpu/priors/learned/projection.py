"""Moving a proposal into the confidence region. It is first rescaled smoothly round the failed
windows, which gives `p`. Where some still fail, the result `x` is the image in the region that has,
with `d = x - p`, the least

    sum(d**2 / freedom + SMOOTHNESS * |gradient d|**2) / (2 * variance)

`freedom` grows with the brightness, so that a correction lands on the structure that needs it, and
`x` stays above a floor, so that it digs no hole. Places that no such image can meet are left out of
the constraint.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from smre_gpu.backend.devices import backend_of
from smre_gpu.core.arrays import Array, namespace
from smre_gpu.core.options import Options
from smre_gpu.physics.model import ImagingModel
from smre_gpu.physics.observation import Fit, Observation
from smre_gpu.priors.base import Doubt
from smre_gpu.priors.learned import patches
from smre_gpu.priors.learned.patches import Patches
from smre_gpu.priors.learned.rescaling import SPREAD, Rescaling
from smre_gpu.priors.scales import Scales, local_mean
from smre_gpu.psf.arrays import Psf
from smre_gpu.psf.depth import DepthPsf
from smre_gpu.solvers.admm import ADMM
from smre_gpu.solvers.convolution import Grid
from smre_gpu.solvers.differences import Differences
from smre_gpu.solvers.driver import Callback, Progress, Solution, StopReason, solve
from smre_gpu.solvers.fused import Centred, DifferenceNorm, Level
from smre_gpu.solvers.papc import PAPC
from smre_gpu.solvers.problem import Problem
from smre_gpu.statistics.constraint import RegionConstraint
from smre_gpu.statistics.region import Failures, Region

SMOOTHNESS = 0.3
"""More spreads a correction wider, and less makes it grainy."""
DATA_FREEDOM = 0.25
"""The share of the data's local mean in `freedom`, which lets back in what a proposal erased."""
LEAST_FREEDOM = 0.03
"""Relative to the typical level. Less would guard the dark parts better, and converge slower."""
FLOOR = 0.7
"""No pixel falls under this share of the lesser of its own light and the local background."""
_BACKGROUND_SIDE = 9
_MOST_PULL = 250
"""In sigmas, for each half-width to be corrected. More would put a spike into the picture."""
_USUAL_PRECISION = 8
"""Signal over noise. With less noise, a correction of the same size is more sigmas."""
_ROUNDS = 5
"""Correcting one place can fail a window beside it. Few images need a third round."""
_LARGEST_PLACE = 48
"""Failed windows that connect over more than this many pixels each way are not one place."""
_CHANCE_FAILURES = 5
"""So many windows fail now and then even for the truth."""
_MOST_LEFT_OUT = 0.1
"""Past this share of the image the model itself is wrong, and further rounds are wasted."""
_PATCH_TAIL = 0.02
"""A patch reaches as far as all but this share of the PSF's light does."""
_PATCH_TOLERANCE = 2e-3
"""Patches cut off a correction's faint tail, so a tighter `tol` needs the whole image."""
_UNSOLVED = 1.0
"""The error estimate of an image that was given up, and so is no solution of anything."""
_STUBBORN = 0.2
"""When a solve gives up, windows with this share of its worst excess mark the places at fault."""
_NEARLY_MET = 5
"""An excess under so many tolerances is always worth finishing."""
_PATIENCE, _LEAST_PROGRESS = 250, 0.8
"""After so many iterations, a solve is given up unless its second half has cut the worst excess to
this share. The places that still fail are then left out, and the result names them."""
_BUDGETS = {"none": 120, "suspect": 16, "wrong": 0}
"""The work that a projection may take, in iterations over the whole grid, by what is known against
the model. A dozen take as long as the network."""
_OVERHEAD = 200_000
"""Any run has fixed costs, which are worth about so many more voxels."""


def _has_stalled(checks: list[Progress], tol: float) -> bool:
    last = checks[-1]
    if last.iteration < _PATIENCE or last.violation <= _NEARLY_MET * tol:
        return False
    earlier = min(c.violation for c in checks if c.iteration <= last.iteration / 2)
    return min(c.violation for c in checks[-3:]) > _LEAST_PROGRESS * earlier


@dataclass(frozen=True)
class Projection:
    """It moves the proposals for one channel, on one grid, into their confidence regions."""

    grid: Grid
    scales: Scales
    options: Options
    callback: Callback | None = None
    doubt: Callable[[], Doubt] = lambda: "none"
    """Asked before a large correction. Under a wrong model, to meet the windows would only draw
    artefacts."""

    def __call__(
        self, proposal: Array, fitted: Array, observation: Observation, region: Region
    ) -> Fit:
        """The first three are batches of one image on the grid; `region` is in the frame."""
        run = _Run(self, proposal, fitted, observation, region)
        for _ in range(_ROUNDS):
            if not run.correct():
                break
        return run.outcome()

    def patches_for(self, model: ImagingModel, failed: Array, side: int) -> list[Patches]:
        """`side` is that of the largest failed window."""
        if self.options.tol < _PATCH_TOLERANCE:
            return patches.whole(self.grid)
        core = model.core(_PATCH_TAIL)[-failed.ndim :]
        hill = math.ceil(2 * SPREAD * side)
        extras = (max(hill // 2, 1), max(hill, 4), max(hill, 4))[-len(core) :]
        margins = tuple(k // 2 + extra for k, extra in zip(core, extras, strict=True))
        return patches.around(failed, self.grid, margins)

    def missing_intensity(self, observed: Observation) -> Array:
        """Where light may be added although the proposal has none."""
        around = local_mean(observed.data, self.scales.grain, 3) - observed.background
        return DATA_FREEDOM * namespace(around).maximum(around, 0)

    def problem(
        self,
        proposal: Array,
        fitted: Array,
        observed: Observation,
        region: Region,
        grid: Grid,
        worst: float,
    ) -> tuple[Problem, Array]:
        """On a batch of periodic grids. `fitted` is the proposal's, in the whole image.

        Its solution is what the specimen has above the floor, which is returned with it.
        """
        xp, scales, options = namespace(proposal), self.scales, self.options
        freedom = (proposal + self.missing_intensity(observed)) * (1 / scales.level) + LEAST_FREEDOM
        floor = floor_under(proposal, scales.level)
        proposal = proposal - floor
        blur, offset = observed.model.blur, fitted - observed.model.apply(proposal)
        weight, step = 1 / (freedom * scales.variance), 1 / scales.variance
        level = Level(step, options.nonnegative, parabola=xp.stack([weight, weight * proposal]))
        gradient = Differences(grid.shape, spacing=options.spacing, boundary="periodic")
        smooth = Centred(DifferenceNorm(gradient, SMOOTHNESS * step, SMOOTHNESS * step), proposal)
        precision = max(scales.level / math.sqrt(scales.variance) / _USUAL_PRECISION, 1)
        most_force = _MOST_PULL * max(region.thresholds) * (1 + worst) * precision
        constraint = RegionConstraint(
            region,
            grid,
            observed.data,
            blur,
            3 * step,
            None,
            observed.poisson,
            most_force,
            gives_up=True,
        )
        terms, nonnegative = [level, smooth], options.nonnegative
        problem = Problem(
            terms,
            proposal,
            [constraint],
            blur,
            offset,
            grid.frame,
            nonnegative,
            gain=observed.model.gain,
        )
        return problem, floor


def floor_under(proposal: Array, level: float) -> Array:
    """A harmonic mean is near the darkest pixels, and so stands for the local background."""
    inverse = local_mean(1 / (proposal + 1e-4 * level), _BACKGROUND_SIDE, 2)
    return FLOOR * namespace(proposal).minimum(proposal, 1 / inverse)


class _Run:
    """Rounds of testing one image and correcting what fails."""

    def __init__(
        self, projection: Projection, x: Array, fitted: Array, observed: Observation, region: Region
    ) -> None:
        self._projection, self._grid = projection, projection.grid
        self._tol = projection.options.tol
        self._x, self._fitted, self._observed = x, fitted, observed
        self._region = self._whole_region = region
        self._left_out = np.zeros(self._grid.shape, bool)
        self._failures = Failures.of(region, self._grid.crop(fitted), self._tol)
        self._history: list[Progress] = []
        self._error = 0.0
        self._cut_short: StopReason | None = None
        self._work_left = self._budget()

    def _budget(self) -> float:
        """In voxels times iterations. A user's own limit on the iterations takes its place."""
        options, large = self._projection.options, len(self._failures.corners) > _CHANCE_FAILURES
        sweeps = _BUDGETS[self._projection.doubt() if large else "none"]
        if sweeps and options.max_iter is not None:
            return math.inf
        slower = options.iteration_limit / Options().iteration_limit
        return sweeps * slower * (math.prod(self._grid.shape) + _OVERHEAD)

    def correct(self) -> bool:
        """One round; returns whether another may be needed."""
        hopeless = self._left_out.mean() > _MOST_LEFT_OUT or self._work_left <= 0
        if not self._failures.worst or hopeless or self._cut_short:
            return False
        xp, grid, model = namespace(self._x), self._grid, self._observed.model
        failed, x = grid.embed(self._failures.cover(), False), self._x.copy()
        stubborn = np.zeros_like(failed)
        for batch in self._projection.patches_for(model, failed, int(self._failures.sides.max())):
            if self._work_left > 0 and not self._cut_short:
                self._correct_patches(batch, x, stubborn)
        self._x = xp.maximum(x, 0) if self._projection.options.nonnegative else x
        self._fitted = model.expected(self._x)
        if stubborn.any():
            labels, _ = ndimage.label(failed)
            touched = np.unique(labels[stubborn & failed])
            places = touched[np.bincount(labels.ravel())[touched] <= _LARGEST_PLACE**failed.ndim]
            at_fault = np.isin(labels, places) | stubborn
            self._leave_out(ndimage.maximum_filter(at_fault, (1, 5, 5)[-failed.ndim :]))
        self._failures = Failures.of(self._region, grid.crop(self._fitted), self._tol)
        return True

    def outcome(self) -> Fit:
        specimen, fitted = (self._grid.crop(a) for a in (self._x, self._fitted))
        violations = self._whole_region.violation(fitted)
        error = self._error
        if not self._cut_short and (self._failures.worst or self._left_out.mean() > _MOST_LEFT_OUT):
            error = _UNSOLVED
        settled = error <= self._tol and not self._cut_short
        reason = self._cut_short or ("converged" if violations[0] <= self._tol else "empty region")
        errors = np.array([error])
        history = tuple(self._history) or (Progress(0, error, float(violations[0])),)
        solution = Solution(None, settled, reason, self._iterations, errors, violations, history)
        return Fit(specimen[0], fitted[0], solution)

    @property
    def _iterations(self) -> int:
        return self._history[-1].iteration if self._history else 0

    def _correct_patches(self, batch: Patches, x: Array, stubborn: Array) -> None:
        """Add each patch's correction to `x`, or else mark in `stubborn` what prevents one."""
        observed, test = self._observed, self._region
        psf: Psf | DepthPsf | None = observed.model.psf
        if (varying := observed.model.depth_psf) is not None:
            psf = varying.on_planes([np.arange(box[0].start, box[0].stop) for box in batch.boxes])
        model = observed.model.mapped(batch.cut).with_psf(psf, batch.grid.shape)
        observed = Observation(batch.cut_cores(observed.data), model)
        region = test.on(namespace(x).ascontiguousarray(batch.grid.crop(observed.data)))
        projection, before = self._projection, batch.cut(self._x)
        rescaled, fitted = Rescaling(batch.grid, model, region)(
            before, batch.cut(self._fitted), projection.missing_intensity(observed), self._tol
        )
        if (violation := region.violation(batch.grid.crop(fitted)).max()) <= self._tol:
            self._note(Progress(self._iterations + 1, 0.0, float(violation)))
            for k, box in enumerate(batch.boxes):
                x[(0, *box)] += rescaled[k] - before[k]
            return
        worst = self._failures.worst
        problem, floor = projection.problem(rescaled, fitted, observed, region, batch.grid, worst)
        solution, fitted = self._solve(problem)
        for k, box in enumerate(batch.boxes):
            if solution.violations[k] <= self._tol or self._cut_short:
                x[(0, *box)] += floor[k] + solution.x[k] - before[k]
                self._error = max(self._error, float(solution.errors[k]))
            else:
                least = max(_STUBBORN * solution.violations[k], self._tol)
                one = slice(k, k + 1)
                left = Failures.of(region.of_image(k), batch.grid.crop(fitted[one]), least)
                batch.grid.crop(stubborn[box])[...] |= left.cover()

    def _note(self, progress: Progress) -> bool:
        """Whether the caller wants to stop."""
        self._history.append(progress)
        callback = self._projection.callback
        return callback is not None and callback(progress) in (True,)

    def _solve(self, problem: Problem) -> tuple[Solution, Array]:
        options = self._projection.options
        before, checks, stopped = self._iterations, list[Progress](), list[bool]()

        def note(progress: Progress) -> bool:
            checks.append(progress)
            stopped.append(self._note(replace(progress, iteration=before + progress.iteration)))
            spent = progress.iteration * problem.start.size >= self._work_left
            stalled = options.max_iter is None and _has_stalled(checks, self._tol)
            return (
                stopped[-1] or stalled or (spent and progress.violation > _NEARLY_MET * self._tol)
            )

        solver = PAPC(problem) if options.solver == "papc" else ADMM(problem)
        solver.take_up_constraints(self._tol)
        # A limit that the user gave is for the whole image. The default is for each solve.
        limit = max(options.iteration_limit - (0 if options.max_iter is None else before), 1)
        solution = solve(solver, tol=self._tol, max_iter=limit, callback=note)
        self._work_left -= solution.iterations * problem.start.size
        at_the_users_limit = solution.stop_reason == "max_iter" and options.max_iter is not None
        if at_the_users_limit or (solution.stop_reason == "callback" and stopped[-1]):
            self._cut_short = solution.stop_reason
        return solution, solver.blur(solution.x)

    def _leave_out(self, pixels: Array) -> None:
        self._left_out |= pixels
        backend = backend_of(self._x)
        data = backend.xp.where(backend.asarray(self._left_out), math.nan, self._observed.data)
        self._observed = replace(self._observed, data=data)
        self._region = self._region.on(backend.xp.ascontiguousarray(self._grid.crop(data)))
