"""What ADMM and PAPC share: a dual per term, the review of constraints, and balanced steps."""

import math
from abc import abstractmethod
from dataclasses import replace

import numpy as np

from smre_gpu.backend.devices import backend_of
from smre_gpu.core.arrays import Array
from smre_gpu.core.errors import InputError
from smre_gpu.solvers.driver import FIRST_STRIDE, Solver
from smre_gpu.solvers.error import Values
from smre_gpu.solvers.feasibility import Requirement
from smre_gpu.solvers.operators import Identity
from smre_gpu.solvers.problem import Problem
from smre_gpu.solvers.terms import BaseTerm, Constraint, Review, Split

Part = tuple[BaseTerm, list[Split]]

REVIEW_STRIDE = 10
"""A review costs about two iterations, and a rarer one finds new windows late."""
LARGEST_CHANGE = 3.0
STEP_RANGE = (1e-3, 1e6)
"""How far balancing may move a step at once, and in all."""


class PrimalDual(Solver):
    """The state of a primal-dual method on a `Problem`."""

    patience: int
    """Iterations without progress after which, at 1% accuracy, constraints count as impossible."""

    def __init__(self, problem: Problem, adaptive: bool) -> None:
        if problem.start.dtype.kind != "f":
            raise InputError(f"the start must hold real floats, not {problem.start.dtype}")
        self.problem = problem
        self.backend = backend_of(problem.start)
        self.frame = problem.frame
        self.x = self.backend.xp.array(problem.start, order="C")
        self.shape = self.x.shape if self.frame is None else self.x.shape[1:]
        self.direct: list[Part] = [(term, term.splits(self.x)) for term in problem.terms]
        self.blurred: list[Part] = [(term, term.splits(self.x)) for term in problem.blurred_terms]
        for term, splits in self.direct + self.blurred:
            for split in splits:
                split.trusted = problem.trusted_steps and not isinstance(term, Constraint)
        self._direct_sum = self.backend.xp.empty_like(self.x)
        self._blurred_sum = self.backend.xp.empty_like(self.x)
        self._balanced_at = self.x.copy() if adaptive else None
        self._eager = any(isinstance(term, Constraint) and term.eager for term, _ in self.blurred)
        self._stride = FIRST_STRIDE if self._eager else REVIEW_STRIDE
        self._next_balance = 0
        self._reviewed = 0
        self._review: Review | None = None

    @abstractmethod
    def fitted(self) -> Array:
        """`blur x + offset` at the current `x`."""

    @abstractmethod
    def update_metric(self) -> None:
        """Take in changed steps or operators."""

    @abstractmethod
    def primal_travel(self, change: Array) -> dict[Split, float]:
        """The squared length of a change of `x` in each split's share of the metric, per step."""

    def start_over(self) -> None:
        """Duals that strained at an impossible constraint would take long to unwind.

        The steps then grow only slowly, since the duals have ceilings.
        """
        self.x = self.backend.xp.array(self.problem.start, order="C")
        for split in splits_of(self.direct + self.blurred):
            split.dual.fill(0)
            split.step, split.trusted = split.first_step, True

    def blur(self, x: Array) -> Array:
        return self.observed(x if self.problem.blur is None else self.problem.blur.apply(x))

    def observed(self, blurred: Array) -> Array:
        gain, offset = self.problem.gain, self.problem.offset
        blurred = blurred if gain is None else gain * blurred
        return blurred if offset is None else blurred + offset

    def take_up_constraints(self, tol: float) -> None:
        """Review the start, so that its violations are worked on from the first iteration."""
        self._review_constraints(0, np.zeros(len(self.x)), tol, last=False)
        self.update_metric()

    def requirements(self) -> list[Requirement]:
        return self.problem.requirements()

    def answer(self) -> Array:
        return self.backend.xp.maximum(self.x, 0) if self.problem.nonnegative else self.x

    def bounds(self, direct: list[Part]) -> list[tuple[Split, Array]]:
        """Each split of `direct` and of the blurred terms, with its `Split.bound` or `None`."""
        gain = None if self.problem.blur is None else self.problem.blur.fourier_bound(self.x)
        known = self.problem.blur is None or gain is not None
        return [(split, split.bound(self.x, None)) for split in splits_of(direct)] + [
            (split, split.bound(self.x, gain) if known else None)
            for split in splits_of(self.blurred)
        ]

    def direct_adjoint(self, parts: list[Part]) -> Array:
        """The sum of `K' dual` over some direct terms. Callers must not change it."""
        return _adjoint_sum(parts, self._direct_sum)

    def blurred_adjoint(self) -> Array:
        """The same over the blurred terms, before the blur's own adjoint."""
        total = _adjoint_sum(self.blurred, self._blurred_sum)
        return total if self.problem.gain is None else self.problem.gain * total

    def force_parts(self, direct: list[Part]) -> tuple[Array, Array | None]:
        """One or two arrays that add up to `K' dual` over `direct` and the blurred terms."""
        if not self.blurred:
            return self.direct_adjoint(direct), None
        blur, blurred = self.problem.blur, self.blurred_adjoint()
        back = blurred if blur is None else blur.adjoint(blurred)
        return back, self.direct_adjoint(direct) if direct else None

    def review(self, iteration: int, errors: Values, tol: float, last: bool) -> Review:
        review = self._review_constraints(iteration, errors, tol, last)
        if review.ends(errors, tol) or (last and not review.restarted):
            return review
        if review.restarted and not last:
            self.start_over()
        only_violation_left = bool(np.all(errors <= tol))
        slowdown = self._balance(iteration, review.restarted, only_violation_left)
        finishing = only_violation_left and self._eager and not review.restarted
        if finishing:
            self._stiffen_constraints()
            self._stiffen_bounds()
        if slowdown or review.changed or finishing:
            self.update_metric()
        return replace(review, slowdown=max(slowdown, 1))

    def _review_constraints(self, iteration: int, errors: Values, tol: float, last: bool) -> Review:
        settled = last or bool((errors <= tol).all())
        earlier = self._review or replace(
            super().review(iteration, errors, tol, last), violation=np.full(errors.shape, np.inf)
        )
        for term, splits in self.blurred:
            if not isinstance(term, Constraint):
                continue
            if not settled and iteration < self._reviewed + self._stride:
                return replace(earlier, changed=False, restarted=False)
            # A verdict that can end the run must be about the answer, not about the iterate.
            negative = settled and self.problem.nonnegative and float(self.x.min()) < 0
            fitted = self.blur(self.answer()) if negative else self.fitted()
            digits = max(1.0, -math.log10(max(tol, 1e-12)) - 1)
            patience = round(self.patience * digits**2)
            self._reviewed = iteration
            self._review = term.review(fitted, splits, iteration, tol, patience)
            return self._review
        return super().review(iteration, errors, tol, last)

    def _balance(self, iteration: int, restarted: bool, only_violation_left: bool) -> float:
        """Move each step toward the one at which its dual and `x` travel equally far.

        That step minimises the recent path's length in the norm in which the method contracts.
        Changes grow rarer, so that the iteration has time to converge between them. Returns the
        factor by which the metric grew along that path, or 0 if no step was touched.
        """
        if self._balanced_at is None or (iteration < self._next_balance and not restarted):
            return 0
        informative = self._next_balance > 0 and not restarted
        self._next_balance = iteration + max(self._stride, iteration // 5)
        primal = self.primal_travel(self.x - self._balanced_at) if informative else {}
        self._balanced_at[...] = self.x
        before = sum(split.step * length for split, length in primal.items())
        for term, splits in self.direct + self.blurred:
            # Late on, `x` drifts where no constraint sees it, which would talk their steps down.
            held = only_violation_left and isinstance(term, Constraint)
            for split in splits:
                dual = split.travel()
                if primal.get(split, 0) * split.step > 0:
                    step = _balanced(split, math.sqrt(dual / primal[split]), iteration)
                    split.step = max(step, split.step) if held else step
        return before and sum(split.step * length for split, length in primal.items()) / before

    def _stiffen_constraints(self) -> None:
        """Once the picture has settled, longer dual steps bring the last windows in sooner."""
        for split in splits_of(self.blurred):
            if not split.trusted:
                split.step = min(LARGEST_CHANGE * split.step, STEP_RANGE[1] * split.first_step)

    def _stiffen_bounds(self) -> None:
        """A window can be met by a few negative pixels, and is then violated once they are cleared.
        They are too few to raise the step of the bound, so it is brought up to the windows'."""
        if self.problem.nonnegative and float(self.x.min()) < 0:
            most = max(split.step for split in splits_of(self.blurred))
            for split in splits_of(self.direct):
                if isinstance(split.operator, Identity):
                    split.step = max(split.step, min(LARGEST_CHANGE**2 * split.step, most))


def _balanced(split: Split, even: float, iteration: int) -> float:
    """Halfway, in ratio, to a little above the `even` step; a trusted step is held below it."""
    wanted = (0.6 if split.trusted else 1.2) * even
    factor = min(max(math.sqrt(wanted / split.step), 1 / LARGEST_CHANGE), LARGEST_CHANGE)
    least, most = STEP_RANGE
    if split.trusted:
        most = min(most, LARGEST_CHANGE * max(1, iteration / 50) ** 2)
    return min(max(split.step * factor, least * split.first_step), most * split.first_step)


def _adjoint_sum(parts: list[Part], out: Array) -> Array:
    total = None
    for split in splits_of(parts):
        total = split.operator.add_adjoint(split.dual, total, out)
    if total is None:
        out.fill(0)
    return out if total is None else total


def splits_of(parts: list[Part]) -> list[Split]:
    return [split for _, splits in parts for split in splits]
