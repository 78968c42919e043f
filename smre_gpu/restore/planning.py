"""A channel's restoration in two halves: a plan made once, and pieces that can run anywhere."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from smre_gpu.backend.arrays import Array, Box, Image, Shape
from smre_gpu.backend.devices import select_backend
from smre_gpu.calibration.channel import Calibration, calibrate
from smre_gpu.calibration.sampling import SURVEYED_PIXELS
from smre_gpu.calibration.scan.alignment import Alignment
from smre_gpu.calibration.scan.bleaching import Bleaching, find_bleaching
from smre_gpu.calibration.width import PsfSearch, search_work
from smre_gpu.model.observation import Observation
from smre_gpu.model.regularizers import Learned
from smre_gpu.model.settings import Settings
from smre_gpu.psf.arrays import Psf, normalized
from smre_gpu.psf.given import implausible_widths
from smre_gpu.restore.result import Result, relocated
from smre_gpu.restore.series import restore_series
from smre_gpu.solvers.driver import Callback
from smre_gpu.tiling.images import images_in, locate
from smre_gpu.tiling.layout import Layout
from smre_gpu.tiling.plan import Demand, Tile

_PLAN_OVERHEAD = 15_000
"""In voxels that could be restored meanwhile. It only shapes the time left."""
_USUAL_MARGINS = 4, 28, 28
"""For the same purpose."""
PLANE_BY_PLANE = "the PSF has fewer axes than the image, so it was restored plane by plane"


@dataclass(frozen=True)
class Piece:
    """The same tile of some of a channel's images."""

    images: range
    tile: Tile


@dataclass(frozen=True)
class Plan:
    layout: Layout
    alignment: Alignment
    calibration: Calibration
    bleaching: Bleaching
    psf: Psf | None
    """With the caller's axes."""
    pieces: list[Piece]
    memory: int

    def place(self, image: int, piece: Piece) -> tuple[int, Box]:
        """The time point, and the box of its volume, that a piece gives of one of its images."""
        return locate(self.layout, image, piece.tile.inner)

    def noting(self, *notes: str) -> "Plan":
        """With these before its own notes."""
        return replace(
            self, calibration=replace(self.calibration, notes=(*notes, *self.calibration.notes))
        )


def planning_work(shape: Shape, times: int, blur: object, settings: Settings) -> float:
    """About how many voxels could be restored in the time that a plan takes."""
    voxels = math.prod(shape) * times
    work = _PLAN_OVERHEAD + 0.15 * min(voxels, SURVEYED_PIXELS)
    if isinstance(blur, PsfSearch):
        work += search_work(shape, voxels)
    searched = settings.estimate == "sharp" and settings.strength is None
    return work + min(3 * voxels, SURVEYED_PIXELS) * (
        searched and not isinstance(settings.regularizer, Learned)
    )


def restoring_work(shape: Shape) -> float:
    """The voxels of one volume, with the margins that a usual PSF adds."""
    return float(
        math.prod(
            n + margin for n, margin in zip(shape, _USUAL_MARGINS[-len(shape) :], strict=True)
        )
    )


def planning_share(shape: Shape, times: int, blur: object, settings: Settings) -> float:
    work = planning_work(shape, times, blur, settings)
    return work / (work + restoring_work(shape) * times)


def make_plan(
    volumes: Sequence[Image],
    blur: Array | PsfSearch | None,
    alignment: Alignment,
    has_depth: bool,
    settings: Settings,
    memory: int,
) -> Plan:
    """Calibrate a channel's time points and cut them to `memory`; with `has_depth`, axis 0 is z."""
    given = None if isinstance(blur, PsfSearch) else blur
    layout, volumes = Layout.of(volumes[0].shape, given), alignment.applied(volumes)
    images = images_in(volumes, layout)
    calibration = _calibrate(images, layout, blur, has_depth and 0 in layout.axes, settings)
    dark = calibration.units.specimen(0.0) + float(np.mean(calibration.settings.background))
    bleaching = find_bleaching(volumes, dark, has_depth, settings.correct)
    pieces = _cut(len(images), layout.shape, calibration, memory)
    tiles = sum(piece.images == pieces[0].images for piece in pieces)
    notes = (
        *[PLANE_BY_PLANE] * (layout.count > 1),
        *settings.cautions(),
        *alignment.notes,
        *bleaching.notes,
        *calibration.notes,
        *[f"restored in {tiles} overlapping tiles"] * (tiles > 1),
    )
    calibration = replace(calibration, notes=notes, faults=alignment.remaining)
    psf = layout.outer_psf(calibration.psf) if given is None else normalized(given)
    return Plan(layout, alignment, calibration, bleaching, psf, pieces, memory)


def _calibrate(
    images: Sequence[Image],
    layout: Layout,
    blur: Array | PsfSearch | None,
    deep: bool,
    settings: Settings,
) -> Calibration:
    """With `deep`, the first axis of the images is z."""
    settings, doubts = layout.settings(settings), []
    if isinstance(blur, PsfSearch):
        blur = replace(blur, axial=deep and len(layout.axes) > 1)
    elif blur is not None:
        blur = layout.psf(blur, settings)
        doubts = implausible_widths(blur, settings.spacing, deep)
    calibration = calibrate(images, blur, settings)
    return replace(calibration, notes=(*doubts, *calibration.notes))


def _cut(count: int, shape: Shape, calibration: Calibration, memory: int) -> list[Piece]:
    """Large images go in tiles, and small ones in batches."""
    settings = calibration.settings
    demand = Demand(shape, calibration.psf, settings, calibration.prior.proposer)
    size = demand.batch_size(memory, select_backend(settings.device).name)
    tiles, batches = (
        demand.tiles(memory),
        (range(count)[k : k + size] for k in range(0, count, size)),
    )
    return [Piece(images, tile) for images in batches for tile in tiles]


def read_piece(volumes: Sequence[Image], plan: Plan, piece: Piece) -> Observation:
    """On the host and in the image's own units."""
    layout, background = plan.layout, plan.calibration.settings.background

    def cut(of: Sequence[Image]) -> Array:
        images = images_in(of, layout)
        return np.stack([images[k][piece.tile.outer] for k in piece.images])

    if np.ndim(background):
        background = cut([background.reshape(layout.outer)] * len(volumes))
    gains: list[Array] = [plan.bleaching.gain(time, layout.outer) for time in range(len(volumes))]
    gain = None if gains[0] is None else cut(gains)
    return Observation(
        cut(plan.alignment.applied(volumes)), background, plan.calibration.units.poisson, gain
    )


def restore_piece(
    raw: Observation, plan: Plan, piece: Piece, callback: Callback | None
) -> list[Result]:
    """A result for each image, with the arrays of the kept part and the places of its volume."""
    results, layout, kept = [], plan.layout, piece.tile.kept
    background = plan.calibration.settings.background
    used = {
        "psf": plan.psf,
        "background": background.reshape(layout.outer) if np.ndim(background) else background,
        "fwhm": plan.calibration.fwhm and layout.outer_widths(plan.calibration.fwhm),
    }
    for image, result in zip(
        piece.images, restore_series(raw, plan.calibration, plan.memory, callback), strict=True
    ):
        result = replace(result, image=result.image[kept], fitted=result.fitted[kept], **used)
        in_image = relocated(result, piece.tile.place)
        results.append(relocated(in_image, partial(layout.corner, image % layout.count)))
    return results
