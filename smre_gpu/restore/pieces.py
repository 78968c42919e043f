"""Reading and restoring one piece of a channel, which any machine can do."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from smre_gpu.arrays import Array, Image, stacked
from smre_gpu.backend.devices import select_backend
from smre_gpu.priors.observation import Observation
from smre_gpu.restore.across_time import pooled_frames
from smre_gpu.restore.engine import Wishes
from smre_gpu.restore.on_device import restore_on_device
from smre_gpu.restore.plan import Piece
from smre_gpu.restore.restoration import Restoration, relocated
from smre_gpu.tiling.images import images_in


def read_piece(volumes: Sequence[Image], piece: Piece) -> Observation:
    """In the image's own units, and where it lies. `volumes` are all time points of its channel."""
    model, box = piece.plan.model, piece.tile.outer
    layout, background, images = model.layout, model.volume_background, model.images(volumes)

    def cut(of: Sequence[Image]) -> Array:
        return stacked([of[k][box] for k in piece.images])

    if np.ndim(background):
        background = cut(images_in([background] * len(volumes), layout))
    gains = model.bleaching.gains(len(volumes), layout.outer)
    gain = None if gains is None else cut(images_in(gains, layout))
    if not piece.plan.pools_frames:
        return Observation(cut(images), background, model.units.poisson, gain)
    device = select_backend(model.settings.device).name
    fields = pooled_frames(images, layout.count, piece.images, box, model, device)
    return Observation(background=background, poisson=model.units.poisson, gain=gain, **fields)


def restore_piece(raw: Observation, piece: Piece, wishes: Wishes) -> list[Restoration]:
    """A result for each image, with the arrays of the kept part and the places of its volume."""
    layout, results = piece.plan.model.layout, []
    for image, result in zip(piece.images, restore_on_device(raw, piece.plan, wishes), strict=True):
        in_volume = partial(layout.corner, image % layout.count)
        results.append(relocated(result.of_tile(piece.tile, piece.tiles), in_volume))
    return results
