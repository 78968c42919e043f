"""The columns and the table that compare the channels of an image."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import special

from smre_gpu.analysis.objects.neighbours import Located, Space
from smre_gpu.analysis.objects.table import Table, of_rows, places_in


def neighbours_in(table: Table, space: Space) -> Table:
    """NaN and -1 stand where no other channel has an object."""
    places, channels = places_in(table), table["channel"]
    distances, owners = np.full(len(places), np.nan), np.full(len(places), -1)
    for time, number in {*zip(table["time"].tolist(), channels.tolist(), strict=True)}:
        own, others = (
            (table["time"] == time) & same for same in (channels == number, channels != number)
        )
        if others.any():
            distances[own], nearest = space.nearest(places[own], places[others])
            owners[own] = channels[others][nearest]
    return {"neighbour": distances, "neighbour_channel": owners}


def associations_in(
    table: Table,
    space: Space,
    within: float,
    times: Sequence[int],
    numbers: Sequence[int],
    confidence: float,
) -> Table:
    """Rows of the kind `other` have no place to speak of, and are left out."""
    errors = np.transpose([table[f"{a}_error"] for a in "zyx"]) / special.ndtri(
        (1 + confidence) / 2
    )
    rows, located = [], Located(places_in(table), errors)
    for time, pair in itertools.product(times, itertools.permutations(numbers, 2)):
        chosen = (table["time"] == time) & (table["kind"] != "other")
        own, others = (located[chosen & (table["channel"] == k)] for k in pair)
        found = space.association(own, others, within)
        lead = {"time": time, "channel": pair[0], "neighbour_channel": pair[1], "within": within}
        # Two channels are asked both ways round, so each way gets half of the chance of an error.
        rows.append(lead | found | {"associated": int(found["p_value"] <= (1 - confidence) / 2)})
    return of_rows(rows)
