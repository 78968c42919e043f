"""Reading and restoring one piece of a channel, which any machine can do."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from smre_gpu.arrays import Array, Image
from smre_gpu.backend.devices import select_backend
from smre_gpu.priors.observation import Observation
from smre_gpu.restore.across_time import pooled_frames
from smre_gpu.restore.on_device import restore_on_device
from smre_gpu.restore.plan import Piece
from smre_gpu.restore.restoration import Restoration, relocated
from smre_gpu.solvers.driver import Callback
from smre_gpu.tiling.images import images_in


def read_piece(volumes: Sequence[Image], piece: Piece) -> Observation:
    """On the host and in the image's own units. `volumes` are all time points of its channel."""
    model, box = piece.plan.model, piece.tile.outer
    layout, background, images = model.layout, model.volume_background, model.images(volumes)

    def cut(of: Sequence[Image]) -> Array:
        return np.stack([of[k][box] for k in piece.images])

    if np.ndim(background):
        background = cut(images_in([background] * len(volumes), layout))
    gains = model.bleaching.gains(len(volumes), layout.outer)
    gain = None if gains is None else cut(images_in(gains, layout))
    raw = Observation(cut(images), background, model.units.poisson, gain)
    if not piece.plan.pools_frames:
        return raw
    device = select_backend(model.settings.device).name
    return replace(raw, **pooled_frames(images, layout.count, piece.images, box, model, device))


def restore_piece(raw: Observation, piece: Piece, callback: Callback | None) -> list[Restoration]:
    """A result for each image, with the arrays of the kept part and the places of its volume."""
    layout, results = piece.plan.model.layout, []
    for image, result in zip(
        piece.images, restore_on_device(raw, piece.plan, callback), strict=True
    ):
        in_volume = partial(layout.corner, image % layout.count)
        results.append(relocated(result.of_tile(piece.tile, piece.tiles), in_volume))
    return results
