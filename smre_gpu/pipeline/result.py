"""The one result, of a tile as of a whole recording."""

import itertools
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, get_args

import numpy as np

from smre_gpu.core.arrays import Array, Deferred, FromDevice
from smre_gpu.core.errors import InputError
from smre_gpu.core.microscope import Interval
from smre_gpu.core.noise import Flicker, Noise, Validity
from smre_gpu.core.notes import Diagnosis, Note, detail, local_misfit, once, warnings_among
from smre_gpu.core.recording import Recording
from smre_gpu.core.regularizers import Regularizer
from smre_gpu.io.microscope import Microscope
from smre_gpu.physics.tiles import Tile
from smre_gpu.solvers.driver import Progress, StopReason

if TYPE_CHECKING:
    from smre_gpu.pipeline.provenance import Provenance

FAILED_WINDOWS_PER_SIZE = 5
"""Enough to find the worst places, and few enough for a record."""
_WORST_FIRST: tuple[StopReason, ...] = ("callback", "max_iter", "empty region", "converged")


@dataclass(frozen=True)
class FailedWindow:
    """A window in which the result is not consistent with the photon counts.

    Attributes
    ----------
    corner : sequence of int
        The index of its first pixel.
    side : int
        The window size, in pixels.
    excess : float
        How far it lies outside its interval, in half-widths. It is positive where the fit is too
        bright.

    Examples
    --------
    >>> import numpy as np
    >>> import smre_gpu
    >>> counts = np.random.default_rng(0).poisson(5, (48, 48))
    >>> smre_gpu.denoise(counts, background=20).failed_windows[-1].excess > 0
    True
    """

    corner: tuple[int, ...]
    side: int
    excess: float


@dataclass(frozen=True, eq=False)
class Result:
    """A restored image, and how far to trust it.

    With several channels it has the worst channel's figures, and `None` for `psf`, `fwhm`,
    `background` and `strength`; see `channels`. What was used can be given back as a keyword.

    Attributes
    ----------
    image : ndarray
        The specimen, in the input's shape and units.
    fitted : ndarray
        The blurred specimen plus the background, to compare with the input.
    converged : bool
        Whether the run ended by itself with `error_estimate` within `tol`.
    stop_reason : str
        `"converged"`, `"empty region"`, `"max_iter"` or `"callback"`.
    iterations : int
        Those of the final solve.
    error_estimate : float
        The estimated relative Euclidean distance to the exact solution; 1 if none was reached.
    violation : float
        The worst window's excess over its interval, as a share of that interval's half-width.
    consistent : bool
        Whether `fitted` passes the multiscale test, to within `tol`.
    strength : float or None
        The regulariser's weight that was used.
    noise : Poisson or Gaussian
        The noise model that was used.
    device : str
        Where it ran.
    history : sequence of Progress
        One entry for each check of the final solve.
    regularizer : Regularizer
        The one that was used.
    windows : sequence of int
        The window sizes of the test.
    threshold : sequence of float
        Its threshold for each of them, in sigmas.
    validity : str
        Whether the confidence statement is exact, approximate or void for this noise.
    notes : sequence of Note
        What was assumed, changed or noticed. Each is text with a `code` and a `severity`.
    diagnosis : Diagnosis or None
        The likely cause, where no image is consistent with the photon counts.
    failed_windows : sequence of FailedWindow
        Of the windows that are not met, the worst few of each side, smallest side first.
    psf : ndarray or None
        The PSF as it was given or estimated, on the host. It is `None` for `denoise`.
    background : ndarray
        The background as it was given or estimated.
    fwhm : sequence of float or None
        The PSF's width along each axis in pixels, if the user gave no PSF.
    failed_share : float
        The share of the image that failed windows cover.
    weights : str or None
        The SHA-256 of the network's weights, if the prior is the learned one.
    skirt : float or None
        The PSF's halo from 0 to 1, if any of the PSF was left open.
    psf_source : dict or None
        Then also where its `lateral` and `axial` widths and its `skirt` came from.
    flicker : Flicker or None
        Noise along the scan's lines that was found, and allowed for.
    fwhm_estimate : Interval or None
        The likeliest lateral width in pixels and its 90% interval, unless it was given. `fwhm` errs
        on the narrow side of it.
    provenance : Provenance or None
        All that the run decided. The result for a part of an image has none.
    warnings : sequence of Note
        The notes that need a look.
    axes : str
        Those of `image`.
    recording : Recording
        What was restored.
    microscope : Microscope
        The PSFs and the noise that were used.
    crosstalk : ndarray
        The matrix of bleed-through that was allowed for.
    drift : ndarray or None
        For a steadied movie, how many pixels each frame lay off along y and x.
    channels : sequence of Result
        One for each channel.
    methods : str
        A paragraph for a paper.

    Examples
    --------
    >>> import numpy as np
    >>> import smre_gpu
    >>> counts = np.random.default_rng(0).poisson(20, (2, 32, 32))
    >>> result = smre_gpu.denoise(counts, axes="CYX")
    >>> result.consistent, result.channels[1].image.shape
    (True, (32, 32))
    """

    image: Array = field(repr=False)
    fitted: Array = field(repr=False)
    converged: bool
    stop_reason: StopReason
    iterations: int
    error_estimate: float
    violation: float
    consistent: bool
    strength: float | None
    noise: Noise
    device: str
    history: tuple[Progress, ...] = field(repr=False)
    regularizer: Regularizer
    windows: tuple[int, ...]
    threshold: tuple[float, ...]
    validity: Validity
    notes: tuple[Note, ...] = ()
    diagnosis: Diagnosis | None = None
    failed_windows: tuple[FailedWindow, ...] = field(default=(), repr=False)
    psf: Array | None = field(default=None, repr=False)
    background: Array = field(default=0.0, repr=False)
    fwhm: tuple[float, ...] | None = None
    failed_share: float = field(default=0.0, repr=False)
    weights: str | None = field(default=None, repr=False)
    skirt: float | None = field(default=None, repr=False)
    psf_source: Mapping[str, str] | None = field(default=None, repr=False)
    flicker: Flicker | None = field(default=None, repr=False)
    fwhm_estimate: Interval | None = field(default=None, kw_only=True)
    provenance: "Provenance | None" = field(default=None, repr=False)

    @property
    def warnings(self) -> tuple[Note, ...]:
        """Those of the `notes` that say the picture may be wrong."""
        return warnings_among(self.notes)

    @property
    def axes(self) -> str:
        """Those of `image` and `fitted`."""
        return self.source().axes

    @property
    def recording(self) -> Recording:
        """What was restored."""
        recording = self.source().recording
        if isinstance(recording.image, FromDevice):
            return replace(recording, image=recording.image[(...,)])
        return recording

    @property
    def microscope(self) -> Microscope:
        """The PSFs and the noise that were used. Give it back to treat other images alike."""
        return Microscope(self.source().calibrations)

    @property
    def crosstalk(self) -> Array:
        """Row `i` has the share of each of the recording's channels that shows in channel `i`."""
        return self.source().crosstalk.copy()

    @property
    def drift(self) -> Array | None:
        """For a movie that was steadied, how many pixels each frame lay off along y and x."""
        return self.source().drift

    @property
    def channels(self) -> tuple["Result", ...]:
        """One result for each channel, with its own PSF, noise and verdict."""
        source = self.provenance
        if source is None or len(source.channels) == 1:
            return (self,)
        return tuple(source.of_channel(k).result() for k in range(len(source.channels)))

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        output_type: str = "float32",
        overwrite: bool = False,
    ) -> Path:
        """Write what the command would: the calibrated image, and its record beside it.

        `path` ends in `.tif` or `.ome.zarr`. For a recording from `read` it may be a folder.
        Returns the image's path.
        """
        from smre_gpu.pipeline.saving import save

        return save(self.source(), Path(path), output_type, overwrite)

    @property
    def methods(self) -> str:
        """A paragraph for a paper's methods section, or one for each channel."""
        from smre_gpu.pipeline.methods import paragraphs

        return "\n\n".join(paragraphs(self.source()))

    def figure(
        self, path: str | os.PathLike[str] | None = None, *, overwrite: bool = False, **view: Any
    ) -> Any:
        """Raw beside restored, as a Matplotlib figure. `path` ends in `.pdf`, `.svg` or `.png`.

        `view` takes the options of `smre figure`: `plane`, `projection`, `time`, `channel`,
        `view`, `crop`, `colormap`, `gamma`, `name`, `inset`, `line`, `width` and `display`.
        """
        from smre_gpu.report.comparison import View, figure_of_result  # Matplotlib is slow to load.

        return figure_of_result(self.source(), View.of(**view), path, overwrite)

    def _repr_html_(self) -> str | None:
        from smre_gpu.report.page import as_html

        return None if self.provenance is None else as_html(self.provenance)

    def source(self) -> "Provenance":
        if self.provenance is None:
            raise InputError("this result was not made by a run, so it has no recording")
        return self.provenance

    def noted(self, *notes: Note) -> Self:
        return replace(self, notes=(*self.notes, *notes))

    def of_tile(self, tile: Tile, tiles: int) -> "Result":
        """Cut to the tile's kept part, and with its places counted in the whole image."""
        fitted = None if self.fitted is None else self.fitted[tile.kept]
        kept = replace(self, image=self.image[tile.kept], fitted=fitted)
        kept = (
            kept.noted(detail("tiles", f"restored in {tiles} overlapping tiles"))
            if tiles > 1
            else kept
        )
        return relocated(kept, tile.place)


def _fitted_on_demand(result: Result) -> Array:
    """Its array may wait on a GPU until it is first read."""
    if isinstance(value := vars(result)["fitted"], Deferred):
        value = vars(result)["fitted"] = value.made()
    return value


Result.fitted = property(_fitted_on_demand, lambda own, value: vars(own).update(fitted=value))


def worst_of_each_size(windows: Sequence[FailedWindow]) -> tuple[FailedWindow, ...]:
    ordered = sorted(windows, key=lambda window: (window.side, -abs(window.excess)))
    sides = itertools.groupby(ordered, key=lambda window: window.side)
    return tuple(w for _, group in sides for w in itertools.islice(group, FAILED_WINDOWS_PER_SIZE))


def merge(parts: Sequence[Result], sizes: Sequence[int] | None = None) -> Result:
    """One result for an image that was restored in parts: each figure is the worst part's."""
    worst = max(parts, key=lambda part: part.violation)
    slowest = max(parts, key=lambda part: part.iterations)
    return replace(
        worst,
        failed_share=float(np.average([part.failed_share for part in parts], weights=sizes)),
        validity=max((part.validity for part in parts), key=get_args(Validity).index),
        converged=all(part.converged for part in parts),
        stop_reason=min((part.stop_reason for part in parts), key=_WORST_FIRST.index),
        iterations=slowest.iterations,
        history=slowest.history,
        error_estimate=max(part.error_estimate for part in parts),
        device="+".join(dict.fromkeys(part.device for part in parts)),
        notes=once(note for part in parts for note in part.notes),
        failed_windows=worst_of_each_size([w for part in parts for w in part.failed_windows]),
        diagnosis=_common_diagnosis(parts),
    )


def _common_diagnosis(parts: Sequence[Result]) -> Diagnosis | None:
    """The worst part's, but a misfit is local only if it is so in every part."""
    found = [p.diagnosis for p in sorted(parts, key=lambda p: -p.violation) if p.diagnosis]
    general = [diagnosis for diagnosis in found if diagnosis.cause != "local"]
    if general or not found:
        return next(iter(general), None)
    return local_misfit([place for diagnosis in found for place in diagnosis.places])


def relocated(result: Result, place: Callable[[tuple[int, ...]], Sequence[int]]) -> Result:
    """The result with its failed windows and places in a larger image's coordinates."""
    moved = (replace(w, corner=tuple(place(w.corner))) for w in result.failed_windows)
    diagnosis = result.diagnosis
    if diagnosis is not None and diagnosis.places:
        diagnosis = local_misfit([tuple(place(p)) for p in diagnosis.places])
    return replace(result, failed_windows=tuple(moved), diagnosis=diagnosis)
