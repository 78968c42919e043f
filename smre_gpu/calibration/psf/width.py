"""The width of the PSF, from the image alone.

A PSF that is too narrow predicts held-out photons almost as well as the right one, since a wider
specimen makes up for it. One that is too wide does not. So widths are tried from narrow to wide
until the prediction gets worse, and the estimate lies well short of that.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from smre_gpu import progress
from smre_gpu.arrays import Array
from smre_gpu.backend.base import Backend
from smre_gpu.blurs import Profile
from smre_gpu.calibration.psf.held_out import HeldOut
from smre_gpu.calibration.psf.spots import has_finer_detail, spot_width
from smre_gpu.calibration.sampling import Sample
from smre_gpu.priors.learned.binning import SHORTEST_SIDE
from smre_gpu.psf.arrays import Psf
from smre_gpu.psf.profiles import from_fwhm

_LATERAL = 1.7 * 1.3 ** np.arange(9)
_AXIAL = 1.0 * 1.4 ** np.arange(7)
"""The widths that are tried, in pixels and in planes."""
_PIXELS, _VOXELS = 66_000, 100_000
"""More steady the estimate; with these it costs under a 1024 x 1024 run."""
_USUAL_TRIALS = 7
"""For the progress bar alone."""
_DROP, _DROP_SHARE = 5.0, 0.003
"""Worse means by this much log likelihood, plus this share of what the structure explains."""
_SHORT_OF_DROP = 1.4
"""The drop comes at 1.1 times the true width, or later if the specimen is smooth. Too narrow costs
far less than too wide."""
_EARLY_DROP, _SHARE_OF_SPOTS = 0.65, 0.85
"""Emitters that blink, or are smaller than the network draws, bring the drop early. An estimate
under the first share of their mean width becomes the second share, unless finer detail bears it."""
_STRUCTURE = 4.0
"""In sigmas, by which a restoration must predict better than even squares do."""
_HARMLESS = 2.0, 1.0
"""The lateral and axial widths for an image that cannot tell: under any real microscope's."""


@dataclass(frozen=True)
class PsfSearch:
    """Asks for the PSF to be estimated."""

    profile: Profile = "mixed"
    axial: bool = False
    """Whether the image's first axis is the optical one."""

    def psf(self, widths: Sequence[float]) -> Psf:
        """Of one width per axis of an image, in pixels."""
        if self.axial and len(widths) == 2:  # an axial scan sees the PSF summed across it
            return np.asarray(from_fwhm((*widths, widths[1]), profile=self.profile).sum(axis=1))
        return from_fwhm(widths, profile=self.profile)


@dataclass(frozen=True)
class Widths:
    pixels: tuple[float, ...]
    """The FWHM along each axis."""
    doubts: tuple[str, ...] = ()
    """Why a width is a harmless guess and no measurement."""


def estimate_widths(
    sample: Sample, search: PsfSearch, spacing: Sequence[float] | None, backend: Backend
) -> Widths:
    shape = sample.blocks.data.shape[1:]
    has_depth = search.axial or len(shape) == 3
    aspect = (
        1.0 if spacing is None or (has_depth and len(shape) == 2) else spacing[-1] / spacing[-2]
    )

    def widths(lateral: float, axial: float) -> tuple[float, ...]:
        across = round(lateral * min(aspect, 1), 2), round(lateral / max(aspect, 1), 2)
        return (round(axial, 2), *across[3 - len(shape) :]) if has_depth else across

    doubt = "its noise is not that of a raw image" if sample.unreliable else None
    doubt = "it is too small" if min(shape[-2:]) < SHORTEST_SIDE else doubt
    if doubt:
        return Widths(widths(*_HARMLESS), (_doubt("PSF's width", doubt),))
    in_plane = search if len(shape) == 2 else PsfSearch(search.profile)
    seen = sample.planes(_PIXELS)
    planes = HeldOut(seen, sample.scales, backend)
    with progress.portion(0, 0.4 if has_depth else 1):
        lateral, doubt = _short_of_too_wide(
            planes, _LATERAL, lambda w: in_plane.psf(widths(w, _HARMLESS[1])[-2:])
        )
    doubts, axial = [_doubt("PSF's width", doubt)] if doubt else [], _HARMLESS[1]
    lateral = _HARMLESS[0] if doubt else lateral
    spots = None if doubt or has_depth or aspect != 1 else spot_width(seen.data)
    if spots and lateral < _EARLY_DROP * spots:
        finer = has_finer_detail(seen.data, seen.poisson, spots)
        lateral = lateral if finer else _SHARE_OF_SPOTS * spots
    if has_depth:
        crops = (
            planes if len(shape) == 2 else HeldOut(sample.stacks(_VOXELS), sample.scales, backend)
        )
        with progress.portion(0.4, 1):
            axial, doubt = _short_of_too_wide(
                crops, _AXIAL, lambda w: search.psf(widths(lateral, w))
            )
        doubts += [_doubt("PSF's axial width", doubt)] if doubt and not doubts else []
        axial = _HARMLESS[1] if doubt else axial
    return Widths(widths(lateral, axial), tuple(doubts))


def search_work(shape: Sequence[int], voxels: int) -> int:
    """About how many voxels the network sees in the search, for images of `shape`."""
    return _USUAL_TRIALS * (min(voxels, _PIXELS) + min(voxels, _VOXELS) * (len(shape) == 3))


def _doubt(what: str, why: str) -> str:
    return (
        f"the image cannot tell the {what}, as {why}; a narrow one was used, which removes noise "
        "but little blur. Give --fwhm or --psf if you know it"
    )


def _short_of_too_wide(
    held_out: HeldOut, ladder: Array, psf_of: Callable[[float], Psf]
) -> tuple[float, str | None]:
    """A width, and why it cannot be trusted if so."""
    scores: list[float] = []
    for k, width in enumerate(ladder):
        with progress.portion(*(min(n / _USUAL_TRIALS, 1) for n in (k, k + 1))):
            prediction = held_out.prediction(psf_of(width))
        if k == 0:
            narrowest = prediction
            structure = held_out.advantage(prediction, held_out.featureless).sigmas()
            if structure < _STRUCTURE:
                return width, "it shows no structure"
            drop = _DROP + _DROP_SHARE * structure**2 / 2
        scores.append(held_out.advantage(prediction, narrowest).gains.sum())
        if (lost := max(scores) - np.array(scores[-2:]))[-1] > drop:
            # The loss grows about as the square of the excess width.
            at_drop = np.interp(math.sqrt(drop), np.sqrt(lost), np.log(ladder[k - 1 : k + 1]))
            return math.exp(at_drop) / _SHORT_OF_DROP, None
    return ladder[0], "it is too smooth"
