"""The evidence map of a file, channel by channel."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from smre_gpu.backend.arrays import Array, Box
from smre_gpu.batch.recipe import Recipe
from smre_gpu.batch.single import open_series, part_label, written_at_the_end
from smre_gpu.restore.raw_data import Evidence, Prover


def prove_file(raw: Path, recipe: Recipe, output: Path) -> Iterator[tuple[str, Evidence, float]]:
    """For each channel and time point: a label, the evidence, and the share of it that is marked.

    After the last, their maps are written to `output`.
    """
    with ExitStack() as stack:
        series = open_series(stack, raw, recipe.overrides, recipe.series)
        channels = recipe.channels_of(series)
        spool = stack.enter_context(written_at_the_end(output, series, channels, np.uint8))

        def store(time: int, place: int, marked: list[int], box: Box, part: Array) -> None:
            assert spool is not None
            spool.put(time, place, box, part)
            marked.append(int(np.count_nonzero(part)))

        for place, channel in enumerate(channels):
            prover = Prover(series.volumes(channel), recipe.settings_for(series, channel))
            notes = *series.notes, *recipe.blur_for(series, channel)[1]
            for time in range(series.count("T")):
                marked: list[int] = []
                found = prover.of(time, partial(store, time, place, marked))
                found = replace(found, notes=(*notes, *found.notes) if time == 0 else ())
                yield (
                    part_label(raw, series, channel, time),
                    found,
                    sum(marked) / np.prod(series.volume_shape),
                )
