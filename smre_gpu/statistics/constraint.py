"""The confidence region as a term of a problem."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from smre_gpu.backend.kernels import HUGE
from smre_gpu.core.arrays import Array
from smre_gpu.solvers.convolution import Grid
from smre_gpu.solvers.operators import Operator
from smre_gpu.solvers.terms import Constraint, Review, Split
from smre_gpu.statistics.region import Region
from smre_gpu.statistics.working_set import WorkingSet, worst_windows

_NEARLY_MET, _LAST_PULL = 0.25, 10
"""Once `_NEARLY_MET` of the first violation is left, a window may pull with `_LAST_PULL` times the
usual limit. One that needs more is met only by digging a hole with a ring round it."""
_PROGRESS = 0.7
_GROWTH = 1.5
"""The region counts as empty when the violation will not fall to `_PROGRESS` of what it was,
although the strongest window pulls `_GROWTH` times harder than it did."""


@dataclass(frozen=True)
class _Record:
    iteration: int
    violation: NDArray[np.float64]
    force: NDArray[np.float64]


class _State(WorkingSet):
    """A working set with what one solve has learnt about it."""

    records: list[_Record]
    closes_at: NDArray[np.float64]
    """For each image, the iteration from which no window is added."""
    ends_at: NDArray[np.float64]
    """Per image, the iteration at which the compromise for an empty region is taken as it is."""


@dataclass
class RegionConstraint(Constraint):
    """Holds the fitted image inside the region, carrying only windows that have been violated.

    Where the region turns out empty the constraint becomes an exact penalty with a low ceiling, so
    that windows that cannot be met do not tear the picture. With a likelihood beside it,
    that ceiling is the pull of a residual of one sigma.
    """

    region: Region
    grid: Grid
    data: Array
    """The region's data on the grid, NaN outside the frame."""
    blur: Operator | None
    step: float
    roughness: NDArray[np.float64] | None
    """Per image, the objective of a smoothed copy of the data; `None` if there is a likelihood."""
    clip: bool
    """Whether the fit is known to end non-negative, so that dips below zero are ignored."""
    most_force: float = HUGE
    """A window that pulls harder than this and is still not met also means an empty region."""
    gives_up: bool = False
    """Whether an image whose region is empty ends at once, with no compromise."""
    coupled: bool = False
    """Whether the duals step together, which needs a gain of 1. It suits a problem that the windows
    alone shape, and so they are then also reviewed at every check."""

    def __post_init__(self) -> None:
        self.eager = self.coupled

    @property
    def has_likelihood(self) -> bool:
        return self.roughness is None

    def splits(self, point: Array) -> list[Split]:
        state = _State(self.region, self.grid, self.data, self.blur, self.step, self.coupled)
        state.records = []
        state.closes_at, state.ends_at = np.full((2, len(point)), np.inf)
        if self.has_likelihood:
            state.step = 0.0  # An empty list should not slow the other terms.
        return [state]

    def dual_step(self, point: Array, splits: list[Split], relaxation: float) -> None:
        state = _state_of(splits)
        if state.operator.count:
            state.step_duals(point, relaxation)

    def review(
        self, point: Array, splits: list[Split], iteration: int, tol: float, patience: int
    ) -> Review:
        state, xp = _state_of(splits), self.region.backend.xp
        state.download()
        fitted = xp.maximum(self.grid.crop(point), 0) if self.clip else self.grid.crop(point)
        accepting = iteration < state.closes_at
        violation, found = np.zeros(len(point)), {}
        for number, excess, worst in self.region.scan(fitted):
            violation = np.maximum(violation, worst)
            if np.any(accepting & (worst > tol / 4)):
                corners = worst_windows(excess, self.region.sides[number], tol / 4)
                found[number] = corners[accepting[corners // excess[0].size]]
        allowance = 2 * max(iteration, 3 * patience)
        if self.most_force == HUGE:
            patience *= 3  # Any force is allowed, and a great one takes time to build.
        hopeless = self._hopeless(state, iteration, violation, patience) & (violation > tol)
        hopeless &= state.ceilings == HUGE
        if hopeless.any() and self.gives_up:
            state.ceilings[hopeless] = state.records[-1].force[hopeless]
            state.closes_at[hopeless] = state.ends_at[hopeless] = iteration
            state.upload()
        elif hopeless.any():
            self._lower_ceilings(state, hopeless)
            state.closes_at[hopeless] = iteration + (0 if self.has_likelihood else patience)
            state.ends_at[hopeless] = iteration + allowance
        state.edit(found, iteration)
        woken = state.step == 0 and state.operator.count > 0
        if woken:
            state.step = state.first_step
        restarted = bool(hopeless.any()) and not self.gives_up
        late = (iteration >= state.ends_at) & (violation > tol)
        empty = state.ceilings < HUGE
        return Review(violation, empty, woken or restarted, restarted, out_of_time=late)

    def _hopeless(
        self, state: _State, iteration: int, violation: NDArray[np.float64], patience: int
    ) -> NDArray[np.bool_]:
        force = np.zeros(violation.shape)
        np.maximum.at(force, state.images(), state.forces())
        state.records.append(_Record(iteration, violation, force))
        far = violation > (_NEARLY_MET * state.records[0].violation if self.gives_up else -np.inf)
        excessive = force > self.most_force * np.where(far, 1, _LAST_PULL)
        since = iteration - max(patience, iteration // 2)
        older = [k for k, record in enumerate(state.records) if record.iteration <= since]
        if not older:
            return np.asarray(excessive)
        then, *later = state.records[older[-1] :]
        stalled = (
            np.min([record.violation for record in later], axis=0) > _PROGRESS * then.violation
        )
        straining = stalled & (then.violation > 0) & (force > _GROWTH * then.force)
        return np.asarray((far & straining) | excessive)

    def _lower_ceilings(self, state: _State, hopeless: NDArray[np.bool_]) -> None:
        ceilings = np.full(hopeless.shape, max(self.region.thresholds))
        if self.roughness is not None:
            # Where the region is not empty, the forces add up to about the objective.
            pulling = np.bincount(state.images()[state.forces() > 0], minlength=len(hopeless))
            ceilings = 4 * self.roughness / np.maximum(pulling, 1)
        state.ceilings[hopeless] = ceilings[hopeless]
        state.upload()


def _state_of(splits: list[Split]) -> _State:
    (state,) = splits
    assert isinstance(state, _State)
    return state
