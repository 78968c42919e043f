"""What the network is shown and asked for, as training goes on.

It first learns to restore. Then it meets traps, the scenes in which a prior is tempted to invent,
with heavy penalties. The last lesson eases those to a balance: too much of the penalty on strands
or on joined spots breaks even lines into beads.
"""

from dataclasses import dataclass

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
)


def lesson_at(step: int) -> Lesson:
    return next(lesson for lesson in reversed(LESSONS) if lesson.first_step <= step)
