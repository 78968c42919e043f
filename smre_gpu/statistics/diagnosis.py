"""Why no specimen explains the data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

Cause = Literal[
    "psf too wide",
    "outliers",
    "excess noise",
    "background too high",
    "local",
    "scan fault",
    "clipped",
    "saturated",
    "rounded",
    "stripes",
    "unknown",
]
Place = tuple[int, ...]

MOST_PLACES = 100
"""More are no local misfit."""
_NAMED_PLACES = 12
"""A line of text holds about this many."""
_SAME_PLACE = 6
"""Places within so many pixels are one, since overlapping tiles find a place twice."""


@dataclass(frozen=True)
class Diagnosis:
    cause: Cause
    advice: str
    places: tuple[Place, ...] = field(default=(), repr=False)
    """For a local misfit, the middle of each place that disagrees, worst first."""

    def __str__(self) -> str:
        return self.advice


def local_misfit(places: Sequence[Place]) -> Diagnosis:
    distinct: list[Place] = []
    for place in places:
        if len(distinct) < MOST_PLACES and all(
            math.dist(place, other) > _SAME_PLACE for other in distinct
        ):
            distinct.append(place)
    named = ", ".join(f"({', '.join(map(str, place))})" for place in distinct[:_NAMED_PLACES])
    axes = ", ".join("zyx"[-len(distinct[0]) :])
    others = " and others" if len(distinct) > _NAMED_PLACES else ""
    subject = "one place disagrees" if len(distinct) == 1 else f"{len(distinct)} places disagree"
    advice = (
        f"{subject} with the result and the rest agrees, as when emitters blink, bleach or move; "
        f"do not rely on it near ({axes}) = {named}{others}"
    )
    return Diagnosis("local", advice, tuple(distinct))
