"""What the network is shown and asked for, as training goes on.

It first learns to restore. Then it meets traps, the scenes in which a prior is tempted to invent,
with heavy penalties. The third lesson eases those to a balance: too much of the penalty on strands
or on joined spots breaks even lines into beads. The second round adds the stage for bright images.
"""

from dataclasses import dataclass, replace

Shape = tuple[int, int, int]

SMALL, LARGE, STACK = (1, 64, 64), (1, 88, 88), (12, 40, 40)
SCENES = {SMALL: 7, LARGE: 4, STACK: 2}
"""In one step."""


@dataclass(frozen=True)
class Lesson:
    first_step: int
    cycle: tuple[Shape, ...] = SMALL, LARGE, SMALL, STACK
    traps: tuple[float, float, float, float] = 0, 0, 0, 0
    """The shares of close spots, glaring spots, faint grain and even lines among 2D scenes."""
    dimmest_close_spots: float = 8
    deep: float = 0
    """The share of stacks whose structures are drawn out along z."""
    squared: float = 0.5
    """The weight of the squared error, beside the divergence, which counts dark parts more."""
    strands: float = 3
    shadows: float = 0
    joins: float = 0
    halos: float = 0
    flux: float = 0.1
    misfit: float = 0
    """The weight of the error after blurring, which is what the multiscale test sees."""
    bright: bool = False
    """Whether the scenes are bright, and only the stage that refines such images learns."""
    bright_every: int = 0
    """Every so many steps are given to `BRIGHT`."""


LESSONS = (
    Lesson(0),
    Lesson(2800, traps=(0.09, 0.045, 0.045, 0), strands=6, shadows=0.15, joins=1.5),
    Lesson(
        7200,
        cycle=(SMALL, STACK, LARGE, SMALL, STACK),
        traps=(0.06, 0.035, 0.035, 0.04),
        dimmest_close_spots=20,
        deep=0.45,
        squared=0.68,
        strands=5,
        shadows=0.08,
        joins=0.6,
    ),
    Lesson(
        15_000,
        cycle=(SMALL, STACK, LARGE, SMALL, STACK),
        traps=(0.06, 0.05, 0.045, 0.05),
        dimmest_close_spots=10,
        deep=0.45,
        squared=0.66,
        strands=6.5,
        shadows=0.12,
        joins=0.75,
        halos=0.04,
        flux=0.13,
        misfit=0.02,
        bright_every=4,
    ),
)
BRIGHT = replace(
    LESSONS[-1], traps=(0.05, 0.25, 0, 0), shadows=0.3, halos=0.15, misfit=0.15, bright=True
)


@dataclass(frozen=True)
class Round:
    """Steps that share an optimiser. Its rate rises, stays, and then falls evenly to zero."""

    steps: range
    rate: float
    steady: float
    """The share of the steps before the fall."""

    def rate_at(self, step: int) -> float:
        done = step - self.steps.start
        left = (1 - done / len(self.steps)) / (1 - self.steady)
        return self.rate * min((done + 1) / _WARM_UP_STEPS, 1, left)


_WARM_UP_STEPS = 60
ROUNDS = Round(range(15_000), 0.007, 0.4), Round(range(15_000, 26_000), 0.004, 0.25)


def lesson_at(step: int) -> Lesson:
    lesson = next(lesson for lesson in reversed(LESSONS) if lesson.first_step <= step)
    return BRIGHT if lesson.bright_every and step % lesson.bright_every == 0 else lesson
