"""The recipe: what the network is shown and asked for, and how fast it learns."""

import math
from dataclasses import dataclass, replace
from typing import Any

Shape = tuple[int, int, int]
SMALL, LARGE, WIDE = (1, 64, 64), (1, 88, 88), (1, 104, 104)
STACK, DEEP, TALL = (12, 40, 40), (20, 32, 32), (40, 32, 32)
"""Only the tallest holds the far lobes that a 3D depletion beam leaves."""
SCENES = {SMALL: 6, LARGE: 3, WIDE: 4, STACK: 1, DEEP: 1, TALL: 1}
"""How many scenes of each shape make a batch."""
LANES = (SMALL, LARGE, SMALL, SMALL, WIDE), (STACK, DEEP, SMALL, STACK, TALL)
"""A step learns from one batch of each lane, and a lane takes its shapes in turn."""
REFINING_EVERY = 6, 13
"""In each lane, one step in so many teaches the stage that refines bright images."""
WARM_UP_STEPS = 60


@dataclass(frozen=True)
class Lesson:
    shapes: float = 0.19
    """The share of scenes with separate rods, pairs, discs and the like."""
    pairs: float = 1.5
    """How common pairs and rows of spots are among those, where rods have 3."""
    empty: float = 0.045
    """The share of scenes with an even background and little or nothing on it."""
    glaring: float = 0.045
    grain: float = 0.04
    lines: float = 0.035
    """The shares of three kinds of scene in which a prior is tempted to invent."""
    bright: float = 0.11
    """The share of ordinary scenes with more than 400 photons at their peak."""
    squared: float = 0.68
    """The weight of the squared error, beside the divergence, which counts dark parts more."""
    flux: float = 0.12
    misfit: float = 0.03
    """The weight of the error after blurring, which is what the multiscale test sees."""
    gaps: float = 2.0
    """The weight of a gap that is not in the truth."""
    splits: float = 1 / 1000
    """The weight of such a gap along a separate object, for each of its photons. It would turn one
    object into two, and the brighter the object, the less excuse there is."""
    doubling: float = math.inf
    """An object with so many photons has twice that weight for each."""
    strands: float = 8
    shadows: float = 0.12
    halos: float = 0.04
    """The weights of three other kinds of invention."""
    refinements: tuple[int, ...] = (0,)
    """How often the refining stage runs; one of these is drawn for each batch."""


USUAL = Lesson()
REFINING = Lesson(
    shapes=0.15,
    empty=0,
    glaring=0.12,
    grain=0,
    lines=0,
    bright=1,
    misfit=0.1,
    shadows=0.25,
    halos=0.12,
    gaps=0,
    refinements=(2, 3, 4),
)


@dataclass(frozen=True)
class Round:
    """Steps that share an optimiser and a lesson."""

    steps: int
    rate: float
    steady: float
    """The share of the steps before the rate begins to fall."""
    changes: tuple[tuple[str, float], ...] = ()
    """What differs from the usual lesson."""

    def rate_at(self, step: int) -> float:
        """The learning rate rises, stays, and then falls evenly to zero."""
        falling = (1 - step / self.steps) / (1 - self.steady)
        return self.rate * min((step + 1) / WARM_UP_STEPS, 1, falling)

    def lesson_at(self, step: int, lane: int) -> Lesson:
        changes: dict[str, Any] = dict(self.changes)
        return replace(USUAL if step % REFINING_EVERY[lane] else REFINING, **changes)


FIRST = Round(30_000, 0.007, 0.4)
"""It is left out where training goes on from given weights."""
ROUNDS = (
    Round(15_000, 0.004, 0.37),
    Round(700, 0.0005, 0.1, (("splits", 1 / 6000), ("doubling", 300), ("pairs", 1.8))),
)
"""The second is stricter with bright rods that are split, and more lenient with dim pairs."""
